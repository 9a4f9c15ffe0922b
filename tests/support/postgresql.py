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
    def __init__(self, home, durable, port=None, primary=None):
        """With `port`, it listens on loopback too. With `primary`, it is that one's standby."""
        self._home = home
        self.port = port or 5432
        self._options = (
            f"-k {home} -p {self.port} -h '{'127.0.0.1' * bool(port)}' {'' if durable else '-F'}"
        )
        self._numbers = itertools.count()
        self._user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        self.socket = f"{home}/.s.PGSQL.{self.port}"
        if self._user:
            shutil.chown(home, self._user)
        if primary:
            self._run(
                "pg_basebackup", "-d", primary.url("postgres"), "-R", "-c", "fast", "--no-sync"
            )
        else:
            self._run("initdb", "--username=nacre", "--auth=trust", "--no-sync", "--encoding=UTF8")

    def start(self):
        self._run("pg_ctl", "start", "-l", f"{self._home}/log", "-o", self._options)

    def crash(self):
        if Path(self._home, "data/postmaster.pid").exists():
            self._run("pg_ctl", "stop", "-m", "immediate")

    def promote(self):
        self._run("pg_ctl", "promote")

    def new_database(self):
        """Its URL."""
        self.command(f"CREATE DATABASE {(name := f'test{next(self._numbers)}')}")
        return self.url(name)

    def copy_of(self, url):
        """As from a backup, which may be taken while the database is in use."""
        dumped = subprocess.run([programs() / "pg_dump", url], check=True, capture_output=True)
        restoring = [programs() / "psql", "-qX", copy := self.new_database()]
        subprocess.run(restoring, input=dumped.stdout, check=True, capture_output=True)
        return copy

    def command(self, *statements):
        with psycopg.connect(self.url("postgres"), autocommit=True) as admin:
            found = [admin.execute(statement) for statement in statements][-1]
            return found.fetchall() if found.description else None

    def url(self, name):
        return f"postgresql://nacre@/{name}?host={self._home}&port={self.port}"

    def _run(self, program, *arguments):
        command = [programs() / program, "-D", f"{self._home}/data", *arguments]
        subprocess.run(
            command, user=self._user, cwd=self._home, check=True, stdout=subprocess.DEVNULL
        )


@contextlib.contextmanager
def server(*, durable=False, **options):
    with tempfile.TemporaryDirectory() as home:
        (running := Server(home, durable, **options)).start()
        try:
            yield running
        finally:
            running.crash()
