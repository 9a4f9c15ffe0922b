"""A private PostgreSQL server, on a socket in a temporary directory."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest


@contextlib.contextmanager
def server():
    """Yields a function from a database's name to its URL."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if not found:
        pytest.skip("needs a PostgreSQL server's programs")
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root

    with tempfile.TemporaryDirectory() as home:

        def run(program, *arguments):
            command = [Path(found).with_name(program), "-D", f"{home}/data", *arguments]
            subprocess.run(command, user=user, cwd=home, check=True, stdout=subprocess.DEVNULL)

        if user:
            shutil.chown(home, user)
        run("initdb", "--username=nacre", "--auth=trust", "--no-sync", "--encoding=UTF8")
        run("pg_ctl", "start", "-l", f"{home}/log", "-o", f"-k {home} -h '' -F")
        try:
            yield lambda name: f"postgresql://nacre@/{name}?host={home}"
        finally:
            run("pg_ctl", "stop", "-m", "immediate")
