"""A private PostgreSQL server, on a socket in a temporary directory."""

import contextlib
import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg


def programs():
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return found and Path(found).resolve().parent


class Server:
    def __init__(self, home, durable):
        self._home = home
        self._options = f"-k {home} -h '' {'' if durable else '-F'}"
        self._numbers = itertools.count()
        self._user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        self.socket = f"{home}/.s.PGSQL.5432"
        if self._user:
            shutil.chown(home, self._user)
        self._run("initdb", "--username=nacre", "--auth=trust", "--no-sync", "--encoding=UTF8")

    def start(self):
        self._run("pg_ctl", "start", "-l", f"{self._home}/log", "-o", self._options)

    def crash(self):
        self._run("pg_ctl", "stop", "-m", "immediate")

    def new_database(self):
        """Its URL."""
        name = f"test{next(self._numbers)}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as admin:
            admin.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def _url(self, name):
        return f"postgresql://nacre@/{name}?host={self._home}"

    def _run(self, program, *arguments):
        command = [programs() / program, "-D", f"{self._home}/data", *arguments]
        subprocess.run(
            command, user=self._user, cwd=self._home, check=True, stdout=subprocess.DEVNULL
        )


@contextlib.contextmanager
def server(*, durable=False):
    with tempfile.TemporaryDirectory() as home:
        (running := Server(home, durable)).start()
        try:
            yield running
        finally:
            running.crash()
