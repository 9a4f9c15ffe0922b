"""All that a witness remembers, in one directory. docs/witness.md describes it."""

import contextlib
import hashlib
import json
import os
import secrets
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nacre_core import signing
from nacre_core.crypto import key_file
from nacre_core.runtime.process import files
from nacre_core.wire.errors import NotFoundError, SetupError
from nacre_core.wire.grants import Grant
from nacre_core.wire.reports import ChainHead, Report

VERSION = 1
KEY_FILE, STATE_FILE, REPORTS = "signing.key", "state.db", "reports"

_SCHEMA = f"""
PRAGMA page_size = 1024; -- or a segment's hashes would leave a quarter of their pages empty
PRAGMA auto_vacuum = FULL;
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE segments (
    id BLOB PRIMARY KEY, entry TEXT NOT NULL,
    used INTEGER NOT NULL,              -- by its entry
    seen INTEGER NOT NULL DEFAULT 0,    -- that, as of the round's audit
    counted INTEGER NOT NULL DEFAULT 0, -- the part that was reported as added, or as a replacement
    is_proved INTEGER NOT NULL DEFAULT 0,
    promise TEXT NOT NULL DEFAULT '[]'  -- locks that its entry no longer gives
) WITHOUT ROWID;
CREATE TABLE hashes (id BLOB NOT NULL UNIQUE, words BLOB NOT NULL);
CREATE TABLE losses (
    id BLOB PRIMARY KEY, size INTEGER NOT NULL, locks TEXT NOT NULL, rounds INTEGER NOT NULL
);
CREATE TABLE altered (id BLOB PRIMARY KEY);
CREATE TABLE alerts (number INTEGER PRIMARY KEY, document TEXT NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_CHECK_BYTES = 16


class State:
    def __init__(self, directory: Path, grant: Grant) -> None:
        """A renewed grant for the same bucket goes on with the same state."""
        if directory.exists() and not directory.is_dir():
            raise SetupError(f"{directory} is a file. Give --data a directory, which may be new.")
        files.make_directories(directory / REPORTS)
        self._lock_file = files.lock(directory / "lock", "`nacre witness`")
        self._directory = directory
        self._turn = threading.RLock()  # proofs are checked on other threads
        is_new = not (directory / STATE_FILE).exists() and not self.report_numbers()
        if is_new and not (directory / KEY_FILE).exists():
            key_file.create_signing_key(directory / KEY_FILE)
        self.key = key_file.load_signing_key(directory / KEY_FILE)
        os.close(os.open(directory / STATE_FILE, os.O_CREAT | os.O_RDWR, 0o600))
        self._db = sqlite3.connect(
            directory / STATE_FILE, isolation_level=None, check_same_thread=False
        )
        self._open(f"bucket {grant.bucket} of the cluster with key {grant.signer}")
        self.secret = bytes.fromhex(self.fact("secret"))
        self.publish()

    def close(self) -> None:
        self._db.close()
        os.close(self._lock_file)

    def run(self, statement: str, *values: object) -> list[Any]:
        with self._turn, self._explained():
            return self._db.execute(statement, values).fetchall()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Nothing in it may await."""
        with self._turn, self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def fact(self, name: str, default: object = None) -> Any:
        found = self.run("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(found[0][0]) if found else default

    def set_fact(self, name: str, value: object) -> None:
        self.run("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, json.dumps(value))

    def hashes(self, segment_id: bytes) -> bytes | None:
        """None too if they have rotted, since they would then blame an honest node."""
        for (stored,) in self.run("SELECT words FROM hashes WHERE id = ?", segment_id):
            if (
                isinstance(stored, bytes)
                and self._checked(segment_id, stored[:-_CHECK_BYTES]) == stored
            ):
                return stored[:-_CHECK_BYTES]
        return None

    def save_hashes(self, segment_id: bytes, words: bytes) -> None:
        stored = self._checked(segment_id, words)
        self.run("INSERT OR REPLACE INTO hashes VALUES (?, ?)", segment_id, stored)

    @property
    def last_report(self) -> Report | None:
        return Report.model_validate(found) if (found := self.fact("report")) else None

    @property
    def noted_head(self) -> ChainHead | None:
        return last.witness.head if (last := self.last_report) and last.witness else None

    def publish(self) -> None:
        """The last report goes to its file only after its commit, so no number is signed twice."""
        if (last := self.last_report) and not (path := self._path(last.number or 0)).exists():
            files.write_durably(path, last.model_dump_json().encode() + b"\n")

    def report_numbers(self) -> list[int]:
        names = (it.stem for it in (self._directory / REPORTS).glob("*.json"))
        return sorted(int(it) for it in names if it.isascii() and it.isdigit())

    def report_text(self, number: int) -> str:
        try:
            return self._path(number).read_text()
        except FileNotFoundError:
            raise NotFoundError(f"There is no report {number}. See /v1/audits.") from None

    def _open(self, subject: str) -> None:
        [(version,)] = self.run("PRAGMA user_version")
        if version > VERSION:
            raise SetupError(f"{self._directory} is from a newer Nacre. Upgrade to use it.")
        if not version:
            with self._explained():
                self._db.executescript(_SCHEMA)
        with self.transaction():
            if self.fact("subject") is None:
                self.set_fact("subject", subject)
                self.set_fact("secret", secrets.token_hex(32))
                self.set_fact("began_anew", bool(self.report_numbers()))
            if (own := self.fact("subject")) != subject:
                raise SetupError(
                    f"{self._directory} is the witness of {own}. Give each bucket its own --data."
                )
            # The state may be lost, or an old copy. The chain goes on from its last file.
            newest, last = max(self.report_numbers(), default=0), self.last_report
            if newest > (last.number or 0 if last else 0):
                self.set_fact(
                    "report", signing.load(self._path(newest).read_bytes(), str(self._path(newest)))
                )

    def _path(self, number: int) -> Path:
        return self._directory / REPORTS / f"{number:08}.json"

    def _checked(self, segment_id: bytes, words: bytes) -> bytes:
        check = hashlib.blake2b(self.secret + segment_id + words, digest_size=_CHECK_BYTES)
        return words + check.digest()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            raise SetupError(
                f"The witness cannot use {self._directory / STATE_FILE}: {error}. Check its disk. "
                "If the file is damaged, move it away, and the witness takes everything in anew."
            ) from None
