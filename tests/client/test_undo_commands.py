"""Deleting, looking back and restoring, from a terminal."""

import contextlib
import json
import os
import pty
import re
import shlex
import subprocess
import time
from datetime import UTC, datetime

import pytest

import nacre
from nacre.cli import quantities
from support.launcher import NACRE
from support.s3 import Endpoint

NOW = datetime(2030, 7, 2, 12, 0, tzinfo=UTC)


def on_a_terminal(cluster, answer, *arguments):
    ours, theirs = pty.openpty()
    env, shown = os.environ | {"NACRE_URL": cluster.url, "NACRE_TOKEN": cluster.token}, b""
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen([*NACRE, *arguments], env=env, **streams) as process:
        os.close(theirs)
        os.write(ours, answer + b"\n")
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 65536):
                shown += chunk
    os.close(ours)
    return process.returncode, shown.decode()


def follow_advice(cluster, text):
    done = cluster.run(*shlex.split(text.partition(": nacre ")[2]))
    assert done.returncode == 0, done.err
    return done.out


def test_rm_asks_and_says_how_to_undo_it(cluster, client, bucket):
    keys = ["it's/a", "it's/b/c"]
    for key in keys:
        client.put(bucket, key, b"data")
    status, shown = on_a_terminal(cluster, b"", "rm", "-r", f"{bucket}/it's")
    assert (status, "Delete 2 objects" in shown, client.bucket(bucket).object_count) == (1, True, 2)
    status, advice = on_a_terminal(cluster, b"y", "rm", "-r", f"{bucket}/it's")
    assert (status, "within 7 days" in advice, client.bucket(bucket).object_count) == (0, True, 0)
    assert [
        it.split()[-1] for it in cluster.run("ls", "--deleted", f"{bucket}/it's/").out.splitlines()
    ] == ["it's/a", "it's/b/"]
    status, shown = on_a_terminal(cluster, b"n", "gc")
    assert (status, "2 deleted or replaced versions (at most 8 B in all)" in shown) == (1, True)
    assert cluster.run("gc", "--keep-undo").returncode == cluster.run("rb", bucket).returncode == 0
    assert bucket in cluster.run("ls", "--deleted").out

    command = shlex.split(advice.partition(": nacre ")[2])
    assert "Nothing was changed" in cluster.run(*command, "--dry-run").out
    status, shown = on_a_terminal(cluster, b"no", *command)
    assert (status, "it's/b/c: put back" in shown, [*client.buckets()]) == (1, True, [])
    restored = follow_advice(cluster, advice)
    assert [it.key for it in client.objects(bucket)] == keys
    follow_advice(cluster, restored)
    assert [*client.objects(bucket)] == []


def test_versions_are_listed_fetched_restored_and_removed(cluster, client):
    flags = "--versioning --undo 36h --quota 1.5G --old-days 30 --old-kept 2"
    assert cluster.run("mb", "bkt", *flags.split()).returncode == 0
    assert cluster.run("mb", "bkt", *flags.split()).returncode == 0
    assert (
        cluster.run(
            "mb", "bkt", "--change", "--expire-days", 400, "--lock", "governance", "--lock-days", 1
        ).returncode
        == 0
    )
    shown = cluster.run("stat", "bkt").out
    for text in (
        "36 hours",
        "1.5 GiB",
        "enabled",
        "governance mode for 1 day",
        "after 400 days",
        "after 30 days and beyond the newest 2",
    ):
        assert text in shown
    old = client.put("bkt", "k", b"old").version
    client.put("bkt", "k", b"new")
    assert [it["state"] for it in json.loads(cluster.run("versions", "bkt/k", "--json").out)] == [
        "current",
        "old",
    ]
    assert cluster.run("versions", "bkt/k").out.splitlines()[1].startswith(old)
    assert cluster.run("get", "bkt/k", "-", "--version", old).out == "old"
    shown = cluster.run("stat", "bkt/k").out
    assert "governance lock until" in shown and "by the rule nacre-mb" in shown
    assert cluster.run("restore", "bkt/k", "--version", old).returncode == 0
    assert client.get("bkt", "k") == b"old"
    assert "--all-versions" in cluster.run("rm", "bkt/k").out + cluster.run("rb", "bkt").err
    assert cluster.run("rm", "-r", "--all-versions", "--bypass-governance", "bkt").returncode == 0
    assert cluster.run("mb", "bkt", "--change", "--quota", "0").returncode == 0
    assert cluster.run("rb", "bkt").returncode == 0
    for arguments in (
        ["restore", "bkt"],
        ["restore", "bkt", "--as-of", "5"],
        ["mb", "other", "--lock", "compliance"],
    ):
        assert cluster.run(*arguments).returncode == 2


@pytest.fixture
def in_berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.usefixtures("in_berlin")
@pytest.mark.parametrize(
    ("typed", "in_utc"),
    [
        ("2030-07-01T10:00:00.25Z", "07-01 10:00:00.250"),
        ("2030-07-01t10:00:00-04:00", "07-01 14:00"),
        (" 2030-07-01 10:00:00 +0100", "07-01 09:00"),
        ("2030-07-01 10:00 UTC", "07-01 10:00"),
        ("2030-07-01 9:05", "07-01 07:05"),
        ("2030-01-05", "01-04 23:00"),
        ("yesterday", "06-30 22:00"),
        ("Yesterday at 6pm", "07-01 16:00"),
        ("12:30 am", "07-01 22:30"),
        ("an hour ago", "07-02 11:00"),
        ("1h 30m", "07-02 10:30"),
        ("1.5 days ago", "07-01 00:00"),
    ],
)
def test_times_as_people_type_them(typed, in_utc):
    assert quantities.past_time(typed, NOW) == datetime.fromisoformat(f"2030-{in_utc}Z")


@pytest.mark.parametrize(
    "typed",
    ["", "0", "5", "01/02/2030", "25:00", "13pm", "2 months ago", "999999 years", "2030-02-30"],
)
def test_a_time_that_is_unclear_is_refused(typed):
    with pytest.raises(nacre.InvalidRequestError, match="is not a time"):
        quantities.past_time(typed, NOW)


def test_sizes_as_people_type_them():
    typed = ["0", "10", "2k", "1.5 GiB", "3TB"]
    assert [*map(quantities.size_bytes, typed)] == [0, 10, 2048, 3 << 29, 3 * 10**12]
    with pytest.raises(nacre.InvalidRequestError):
        quantities.size_bytes("1,5G")


def test_rm_tells_all_that_it_has_done_before_it_stops(start_cluster):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1")
    own.client.create_bucket("bkt", object_lock=nacre.ObjectLock())
    Endpoint.of(own).boto.put_object(Bucket="bkt", Key="a", ObjectLockLegalHoldStatus="ON")
    for key in "bcdef":
        own.client.put("bkt", key, b"x")
    done = own.run("rm", "-r", "--all-versions", "bkt")
    gone = [it.key for it in own.client.versions("bkt") if it.state == "undo"]
    assert (done.returncode, re.findall(r"Deleted bkt/(.)", done.out)) == (1, gone)
    assert gone and "restore --version" in done.out


def test_rm_asks_before_it_ends_undo_for_a_version(cluster, client, bucket):
    client.put(bucket, "in/k", b"x")
    client.put(bucket, "in/k", b"y")
    assert cluster.run("ls", "--deleted", bucket).out == ""
    old = [*client.versions(bucket)][-1].version
    status, shown = on_a_terminal(cluster, b"n", "rm", f"{bucket}/in/k", "--version", old)
    assert (status, "for good" in shown, client.get(bucket, "in/k", version=old)) == (1, True, b"x")
