"""Syncing and verifying folders."""

import contextlib
import hashlib
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.harness import BUCKET, KIB, MIB, cluster, judge, peak_bytes, seconds, show
from benchmarks.seeding import seed_names
from nacre_core.wire.words import size


def sync():
    """syncing 10,000 mixed files against rclone, and again with nothing changed"""
    if not shutil.which("rclone"):
        show("skipped", "it needs rclone")
        return
    with tempfile.TemporaryDirectory() as root:
        show("the folder", size(_fill(Path(root))))
        took = {"nacre": [], "rclone": [], "again": []}
        for tool in ("nacre", "rclone", "rclone", "nacre"):
            with cluster() as (local, client):
                if tool == "rclone":
                    took[tool].append(seconds(partial(_rclone, local, client.create_key(), root)))
                else:
                    for name in (tool, "again"):
                        took[name].append(
                            seconds(partial(_nacre, local, "sync", root, f"s3://{BUCKET}"))
                        )
                assert client.bucket(BUCKET).object_count == 10_000
    for name, times in took.items():
        show(name, ", ".join(f"{it:.1f} s" for it in times))
    judge(
        "the first sync's time, against rclone's",
        sum(took["nacre"]) / sum(took["rclone"]),
        at_most=1,
    )
    judge(
        "the first sync's time, against the second's",
        sum(took["nacre"]) / sum(took["again"]),
        at_least=20,
    )


def verify():
    """verifying 100,000 files against a list, against 10,000"""
    took, peak = {}, {}
    for count in (10_000, 100_000):
        with cluster() as (local, _), tempfile.NamedTemporaryFile("w") as listed:
            seed_names(local.layout, BUCKET, _names(count), sha256=True)
            listed.writelines(f"{hashlib.sha256().hexdigest()}  {it}\n" for it in _names(count))
            listed.flush()
            began = time.perf_counter()
            printed, peak[count] = _nacre(
                local, "verify", BUCKET, "--manifest", listed.name, "--json"
            )
            took[count], found = time.perf_counter() - began, json.loads(printed)
        assert found["counts"] == {"matching": count}
        show(
            f"{count:,} files",
            f"{took[count]:.1f} s, {size(peak[count])}, {found['files_read']} read",
        )
    judge("time", took[100_000] / took[10_000], at_most=12)
    judge("the command's peak memory", peak[100_000] / peak[10_000], at_most=1.3)


def _names(count):
    return (f"{at // 100:04}/{at}.tif" for at in range(count))


def _fill(root):
    """Most are of 1 to 256 KiB, evenly on a logarithmic scale. One in 200 has 4 MiB, and two 64."""
    rng, total = random.Random(1), 0
    for at, name in enumerate(_names(10_000)):
        length = 4 * MIB if at % 200 == 0 else int(KIB * 2 ** rng.uniform(0, 8))
        (root / name).parent.mkdir(exist_ok=True)
        total += (root / name).write_bytes(rng.randbytes(64 * MIB if at in (1, 5001) else length))
    return total


def _nacre(local, *arguments):
    """What it prints, and its peak memory."""
    env, peak = os.environ | {"NACRE_URL": local.url, "NACRE_TOKEN": local.token}, 0
    command = [sys.executable, "-m", "nacre", *arguments]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            with contextlib.suppress(IndexError, OSError):  # it has just ended
                peak = peak_bytes(process.pid)
            time.sleep(0.05)
        assert process.returncode == 0
        return process.stdout.read(), peak


def _rclone(local, key, root):
    """On its default settings."""
    remote = {
        "TYPE": "s3",
        "PROVIDER": "Other",
        "ENDPOINT": local.url,
        "ACCESS_KEY_ID": key.access_key,
        "SECRET_ACCESS_KEY": key.secret_key,
    }
    env = {f"RCLONE_CONFIG_N_{name}": it for name, it in remote.items()}
    env |= {
        "PATH": os.environ["PATH"],
        "RCLONE_CONFIG": os.devnull,
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    subprocess.run(["rclone", "sync", root, f"n:{BUCKET}"], env=env, check=True)
