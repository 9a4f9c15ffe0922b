"""`nacre sync`, both ways."""

import contextlib
import fcntl
import json
import os
import stat

import pytest

from nacre import Edit
from nacre.cli.folders.attributes import Attributes
from support.cluster import query, run_nacre
from support.data import KIB, MIB, payload
from support.folders import Relay, held_in, lay_out, sha256, stored_in, succeeded
from support.s3 import Endpoint
from support.s3_tools import rclone_for

FILES = {
    "a": b"a",
    "empty/": b"",
    "nothing": b"",
    "sub/é %": payload(20 * KIB),
    "sub/large": payload(MIB + 1),
}
THEN_NS = 1_234_567_890_123_456_789


@pytest.fixture
def sync(cluster):
    def run(*arguments, status=0):
        done = cluster.run("sync", *arguments, "--json")
        assert done.returncode == status, done.err
        return {it["path"]: it["action"] for it in json.loads(done.out)["changes"]}

    return run


@pytest.fixture
def tree(tmp_path):
    root = lay_out(tmp_path / "tree", FILES)
    os.utime(root / "a", ns=(THEN_NS, THEN_NS))
    (root / "a").chmod(0o750)
    return root


def attributes(root):
    files = (it for it in root.rglob("*") if it.is_file())
    return {str(it.relative_to(root)): (it.stat().st_mtime_ns, it.stat().st_mode) for it in files}


def test_it_moves_only_what_differs_and_keeps_times_modes_and_empty_folders(
    client, bucket, sync, tree, tmp_path
):
    place, back = f"s3://{bucket}/in", tmp_path / "back"
    assert (sync(tree, place, "--dry-run").keys(), stored_in(client, bucket)) == (FILES.keys(), {})
    assert sync(tree, place).keys() == sync(place, back).keys() == FILES.keys()
    assert (held_in(back), attributes(back)) == (FILES, attributes(tree))
    assert sync(tree, place) == sync(place, back) == {}

    os.utime(tree / "sub/large")
    (tree / "nothing").chmod(0o600)
    (tree / "sub/é %").write_bytes(payload(20 * KIB, 1))
    (tree / "a").write_bytes(b"b")  # which neither its size nor its time shows
    os.utime(tree / "a", ns=(THEN_NS, THEN_NS))
    changed = {"sub/large": "updated", "nothing": "updated", "sub/é %": "copied"}
    assert sync(tree, place) == sync(place, back) == changed
    assert sync(tree, place, "--checksum") == sync(place, back, "--checksum") == {"a": "copied"}
    assert (held_in(back), attributes(back)) == (held_in(tree), attributes(tree))

    client.edit(bucket, "in/a", Edit.replace(0, b"c"))
    assert (sync(place, back), sync(place, back), (back / "a").read_bytes()) == (
        {"a": "copied"},
        {},
        b"c",
    )


def test_delete_spares_what_is_excluded_and_waits_for_success(
    cluster, client, bucket, sync, tree, tmp_path
):
    place = f"s3://{bucket}/in"
    for key in ("in/old", "in/cache/x", "in/x.tmp", "in-other"):
        client.put(bucket, key, b"x")
    flags = "--delete", "--exclude", "*.tmp", "--exclude", "cache/"
    (tree / "broken").symlink_to("nowhere")
    assert "old" not in sync(tree, place, *flags, status=1)
    (tree / "broken").unlink()
    assert sync(tree, place, *flags, "--dry-run") == sync(tree, place, *flags) == {"old": "deleted"}
    assert stored_in(client, bucket, "in/").keys() == {*FILES, "cache/x", "x.tmp"}

    back = lay_out(
        tmp_path / "back",
        {"old/deep/x": b"", "old/y.tmp": b"", "a/was a folder": b"", "sub": b"was a file"},
    )
    sync(place, back, *flags)
    assert held_in(back) == FILES | {"old/y.tmp": b""}
    assert sync(place, tmp_path / "some", "--include", "sub/l*").keys() == {"sub/large"}
    assert sync(f"{place}/sub/large", tmp_path / "one") == {"large": "copied"}
    assert sync(tree / "a", f"s3://{bucket}/one", "--delete") == {"a": "copied"}

    unmounted = lay_out(tmp_path / "unmounted", {"lost+found/": b""})
    for source, target in (
        (unmounted, place),
        (f"{place}-typo", back),
        (f"{place}/empty", back),
        (tree, back),
    ):
        assert cluster.run("sync", source, target, "--delete").returncode in (1, 2)
    (tree / "sub").rename(tmp_path / "moved")
    (tree / "sub").symlink_to(tmp_path / "moved")
    assert sync(tree, place, "--delete", "--include", "a", "--include", "large", status=1) == {}
    assert held_in(back).keys() > FILES.keys() < stored_in(client, bucket, "in/").keys()
    assert sync(f"{place}/empty", back, "--delete", "--allow-empty") and held_in(back) == {}


def test_a_download_takes_no_link_for_a_folder_and_spares_another_s_partial_file(
    client, bucket, sync, tmp_path
):
    root = lay_out(tmp_path / "root", {"2023/a": b"old", ".nacre-0123456789ab.partial": b"busy"})
    (root / "latest").symlink_to("2023")
    client.put(bucket, "latest/a", b"new")
    with (root / ".nacre-0123456789ab.partial").open("rb") as busy:
        fcntl.flock(busy, fcntl.LOCK_EX)
        assert sync(f"s3://{bucket}", root, status=1) == {}
        assert ((root / "2023/a").read_bytes(), len([*root.glob(".nacre-*")])) == (b"old", 1)
    changes = {"2023/a": "deleted", "2023/": "deleted", "latest": "deleted", "latest/a": "copied"}
    assert sync(f"s3://{bucket}", root, "--delete").items() <= changes.items()
    assert held_in(root) == {"latest/a": b"new"}


def test_a_download_stays_in_its_folder(client, bucket, sync, tmp_path):
    root = lay_out(tmp_path / "root", {"in/": b"", "outside/": b""})
    (root / "in/link").symlink_to(root / "outside")
    for key in ("../escaped", "link/escaped", "/absolute", "a//b"):
        client.put(bucket, key, b"x")
    client.put(bucket, "good", b"x", metadata={"mode": "104755", "mtime": "never"})
    assert sync(f"s3://{bucket}", root / "in", status=1) == {"good": "copied"}
    assert held_in(root).keys() == {"in/good", "in/link/", "outside/"}
    assert stat.S_IMODE((root / "in/good").stat().st_mode) == 0o755


def test_a_lost_file_is_sent_again_and_replaces_no_local_copy(cluster, client, bucket, sync, tree):
    sync(tree, place := f"s3://{bucket}")
    for fragment in cluster.fragments(bucket, "sub/large"):
        fragment.path.unlink()
    client.audit(bucket)
    (tree / "sub/large").write_bytes(b"newer")
    sync(place, tree, status=1)
    assert held_in(tree) == FILES | {"sub/large": b"newer"}
    lay_out(tree, FILES)
    assert sync(tree, place)["sub/large"] == "copied"


def test_it_resumes_within_a_large_file_and_leaves_nothing_behind(
    cluster, client, bucket, tmp_path
):
    def relayed(*arguments, limit=float("inf")):
        with contextlib.closing(Relay(cluster.url, limit)) as relay:
            done = run_nacre(
                "sync", *arguments, env={"NACRE_URL": relay.url, "NACRE_TOKEN": cluster.token}
            )
        assert done.returncode == (relay.passed >= limit), done.err
        return relay.passed / MIB

    files, place, back = {"large": payload(33 * MIB)}, f"s3://{bucket}", tmp_path / "back"
    root = lay_out(tmp_path / "tree", {"large": payload(33 * MIB, "older")})
    relayed(root, place, limit=MIB)
    relayed(lay_out(root, files), place, limit=20 * MIB)
    assert [*client.objects(bucket)] == []
    assert 17 < relayed(root, place) < 18
    assert (client.stat(bucket, "large").sha256, query(cluster, "SELECT * FROM uploads")) == (
        sha256(files["large"]),
        [],
    )

    lay_out(back, {"gone/.nacre-0123456789ab.partial": b"of an earlier run"})
    relayed(place, back, limit=25 * MIB)
    assert "large" not in held_in(back)
    assert relayed(place, back) < 12
    assert held_in(back) == files | {"gone/": b""}

    (back / "large").unlink()
    relayed(place, back, limit=2 * MIB)
    next(back.glob(".nacre-*")).write_bytes(bytes(MIB))  # as after a power cut
    relayed(place, back)
    assert held_in(back) == files | {"gone/": b""}


def test_rclone_and_nacre_read_what_the_other_wrote(cluster, bucket, sync, tree, tmp_path):
    rclone = rclone_for(Endpoint.of(cluster), tmp_path)
    sync(tree, f"s3://{bucket}/ours")
    assert "nothing to transfer" in rclone("sync", "-v", tree, f"n:{bucket}/ours")
    rclone("copy", "--metadata", f"n:{bucket}/ours", tmp_path / "by rclone")
    rclone("copy", "--metadata", tree, f"n:{bucket}/theirs")
    assert sync(tree, f"s3://{bucket}/theirs") == {"empty/": "made"}
    sync(f"s3://{bucket}/theirs", tmp_path / "by nacre")
    assert (
        attributes(tmp_path / "by rclone") == attributes(tmp_path / "by nacre") == attributes(tree)
    )


def test_with_a_flag_it_ends_in_a_receipt(cluster, client, bucket, tree, tmp_path):
    succeeded(cluster.run("put", "-r", tree, f"{bucket}/in"))
    files = cluster.files()
    succeeded(cluster.run("sync", tree, f"s3://{bucket}/in", "--receipt", tmp_path / "receipt"))
    listed = json.loads((tmp_path / "receipt").read_text())["files"]
    assert {it["path"]: it["sha256"] for it in listed} == {
        name: sha256(it) for name, it in FILES.items() if name != "empty/"
    }
    assert (cluster.files(), client.audit(bucket).deposit_count) == (files, 1)
    succeeded(cluster.run("sync", lay_out(tree, {"more": b"x"}), f"s3://{bucket}/in", "--deposit"))
    done = cluster.run("sync", lay_out(tree, {"a": b"b"}), f"s3://{bucket}/in", "--deposit")
    assert (done.returncode, client.get(bucket, "in/a")) == (1, b"a")
    assert "is a deposit" in cluster.run("sync", tree, f"s3://{bucket}/in").err


@pytest.mark.parametrize(
    ("text", "nanoseconds"),
    [
        ("1234567890.123456789", THEN_NS),
        ("2009-02-14T00:31:30.123456789+01:00", THEN_NS),
        ("-0.5", -500_000_000),
        ("100", 100 * 10**9),
        ("1e99", None),
        ("", None),
    ],
)
def test_times_are_exact(text, nanoseconds):
    own = Attributes.in_metadata({"mtime": text, "mode": "100644"})
    assert own == (nanoseconds, 0o100644)
    assert nanoseconds is None or Attributes.in_metadata(own.as_metadata()) == own
