import json
import shutil

import pytest

from nacre_core.crypto import key_file
from support.cluster import Cluster, run_nacre
from support.data import MIB, flip_block, payload
from support.tampering import destroy, read_all, store_every_kind

ODD = {
    "../up": b"1",
    "/root": b"2",
    "file": b"3",
    "file/below": b"4",
    "x" * 300: b"5",
    "slash/": b"6",
}


@pytest.fixture(scope="module")
def dead(tmp_path_factory, private_environment):
    """Four disks, and what their cluster held when it was killed."""
    with Cluster(
        tmp_path_factory.mktemp("dead") / "data", "--nodes", "4", "--profile", "rs:2+2"
    ) as own:
        store_every_kind(own.client)
        own.client.snapshot()
        own.client.put("bkt", "long", payload(17 * MIB))
        own.client.delete("bkt", "small/0")
        own.stored = read_all(own.client)
        own.client.create_bucket("odd")
        for key, content in (ODD | {"folder/": b""}).items():
            own.client.put("odd", key, content)
        own.large = own.fragments("bkt", "large")
    destroy(own.layout.catalog)
    return own


def extract(dead, out, *more, disks=None, key=None):
    given = [f"--node-dir={it}" for it in disks or dead.layout.nodes.iterdir()]
    return run_nacre("extract", out, *more, "--master-key", key or dead.layout.master_key, *given)


def files_in(folder):
    return {
        str(it.relative_to(folder)): it.read_bytes() for it in folder.rglob("*") if it.is_file()
    }


def test_every_file_comes_out_of_half_the_disks_which_stay_as_they_are(dead, tmp_path):
    disks = [
        shutil.copytree(dead.layout.nodes / it, tmp_path / "disks" / it) for it in dead.nodes[1:3]
    ]
    for disk in disks:
        (disk / "node.json").unlink()
    before = {it: it.stat().st_mtime_ns for it in (tmp_path / "disks").rglob("*")}
    for _ in ("once", "and again, which adds nothing"):
        done = extract(dead, out := tmp_path / "out", disks=[*disks, tmp_path / "unmounted"])
        assert done.returncode == 0 and "unmounted holds nothing" in done.out, done.err
        assert files_in(out / "bkt") == {
            key: content for (_, key), (_, content) in dead.stored.items()
        }
        assert sorted((files_in(out / "odd") | files_in(out / "_renamed/odd")).values()) == [
            *ODD.values()
        ]
    assert (out / "odd/folder").is_dir() and done.err.count("is saved as") == len(ODD) - 1
    assert (out / "bkt/long").stat().st_mtime == pytest.approx(
        dead.stored["bkt", "long"][0].modified_at.timestamp(), abs=0.001
    )
    assert {it: it.stat().st_mtime_ns for it in (tmp_path / "disks").rglob("*")} == before
    assert sorted(it.name for it in tmp_path.iterdir()) == ["disks", "out"]


def test_it_takes_a_prefix_and_replaces_no_file(dead, tmp_path):
    (tmp_path / "bkt/small").mkdir(parents=True)
    (tmp_path / "bkt/small/1").write_bytes(b"mine")
    done = json.loads(extract(dead, tmp_path, "bkt/small/", "--json").out)
    assert (done["file_count"], [it["name"] for it in done["renamed"]]) == (7, ["bkt/small/1"])
    assert (len(files_in(tmp_path)), (tmp_path / "bkt/small/1").read_bytes()) == (8, b"mine")


def test_what_is_beyond_repair_is_listed_and_not_written(dead, tmp_path):
    for fragment in dead.large[:3]:
        flip_block(fragment)
    try:
        done = extract(dead, tmp_path, "bkt", "--json")
    finally:
        for fragment in dead.large[:3]:
            flip_block(fragment)
    assert (done.returncode, [it["name"] for it in json.loads(done.out)["failed"]]) == (
        1,
        ["bkt/copy", "bkt/large"],
    )
    assert files_in(tmp_path).keys() == {"/".join(it) for it in dead.stored} - {
        "bkt/copy",
        "bkt/large",
    }


def test_mistakes_are_named(dead, tmp_path):
    key_file.create(other := tmp_path / "other.key")
    out = tmp_path / "out"
    for done, why in [
        (extract(dead, out, key=other), "not the one that wrote"),
        (extract(dead, out, disks=[dead.layout.nodes]), "not a node's directory"),
        (extract(dead, dead.layout.nodes / "node-1/out"), "another disk"),
        (extract(dead, out, "absent"), "no bucket absent"),
    ]:
        assert done.returncode and why in done.err, done.err
    assert not out.exists()


def test_too_few_disks_are_no_success_even_if_every_file_comes(start_cluster, tmp_path):
    cluster = start_cluster("--nodes", "3", "--profile", "copies:2")
    cluster.client.create_bucket("bkt")
    cluster.stop()
    key, disks = cluster.layout.master_key, sorted(cluster.layout.nodes.glob("*/journal/0*"))
    done = run_nacre(
        "extract", tmp_path / "out", "--master-key", key, "--node-dir", disks[0].parents[1]
    )
    assert done.returncode == 1 and "may be out of date" in done.out
