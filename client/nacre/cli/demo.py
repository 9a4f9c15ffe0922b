"""The demo: one file's bad day on a real cluster. Every claim that it prints is checked."""

import asyncio
import contextlib
import hashlib
import os
import random
import shutil
import signal
import tempfile
import textwrap
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from nacre.cli import output
from nacre.cli.output import counted, size
from nacre.local import wear
from nacre.local.up import LocalCluster, Options, running
from nacre.sdk.client import Client
from nacre.sdk.discovery import CLUSTER_FILE
from nacre.sdk.edits import Edit
from nacre_auditor.outside.route import Route
from nacre_auditor.witness.plan import Plan
from nacre_auditor.witness.service import once
from nacre_core.buffers import MIB
from nacre_core.coding.geometry import STAGGERED_BYTES_MIN
from nacre_core.wire.errors import IntegrityError, InvalidRequestError, SetupError
from nacre_core.wire.names import CONSOLE_PATH, Verdict
from nacre_core.wire.reports import Report

_BUCKET = "demo"
_SAMPLE_MIB = 128
_LINE = b"A new first line.\n"


def tell(file: Path | None, *, stay: bool = False) -> None:
    if file is not None and not (file.is_file() and file.stat().st_size):
        raise InvalidRequestError(f"{file} is not a file with bytes in it. Name another, or none.")
    needed = 2 * (file.stat().st_size if file else _SAMPLE_MIB * MIB)
    if shutil.disk_usage(tempfile.gettempdir()).free < needed:
        raise SetupError(f"The demo needs {size(needed)} of room. Set TMPDIR to a larger disk.")
    heading("1. Start a cluster")
    with (
        tempfile.TemporaryDirectory(prefix="nacre-demo-") as directory,
        Path(directory, "log").open("wb") as log,
        running(Options(Path(directory), 0, manual=True, log=log, discoverable=False)) as cluster,
        Client(cluster.url, cluster.token) as client,
    ):
        Story(_Processes(cluster), client, file).tell()
        if stay:
            output.say(
                "",
                f"Open {cluster.url}{CONSOLE_PATH} and sign in with the token in "
                f"{cluster.layout.root / CLUSTER_FILE}. Ctrl-C ends the demo.",
            )
            with contextlib.suppress(KeyboardInterrupt):
                signal.pause()
    output.say("", "The demo's cluster is stopped and removed. Start your own with `nacre up`.")


class Stage(Protocol):
    unit: str  # what each service runs in

    def on_node(self, name: str, action: Callable[[Path], str]) -> str: ...

    def take_away(self, first: str, second: str) -> str:
        """Says how."""

    def witness(self, client: Client, bucket: str) -> Report:
        """Gives a new witness a grant, and returns its first report."""


class _Processes:
    unit = "process"

    def __init__(self, cluster: LocalCluster) -> None:
        self._cluster = cluster

    def on_node(self, name: str, action: Callable[[Path], str]) -> str:
        return action(self._cluster.layout.nodes / name)

    def take_away(self, first: str, second: str) -> str:
        for name in (first, second):
            self._cluster.children[name].process.kill()
            self._cluster.children[name].process.join()
        return f"We kill {first} and {second}."

    def witness(self, client: Client, bucket: str) -> Report:
        grant, own = client.create_grant(bucket, label="The demo"), self._cluster.layout.root
        plan = Plan(grant, Route(grant.url, False, is_direct=False), 3600, 1024 * MIB, 0.1, None)
        return asyncio.run(once(plan, own / "witness"))


class Story:
    def __init__(self, stage: Stage, client: Client, file: Path | None) -> None:
        self._stage = stage
        self._client = client
        self._file = file
        self._key = os.fsencode(file.name).decode(errors="replace") if file else "sample.bin"
        self._expected = hashlib.sha256()
        self._edited = hashlib.sha256(_LINE)
        self._upload_s = 0.0
        self._size = 0
        self._originals: list[str] = []
        self._holders: list[str] = []

    def tell(self) -> None:
        status = self._client.status()
        _tell(
            f"{len(status.nodes)} storage nodes, a gateway and an auditor are running, each in its "
            f"own {self._stage.unit}. Coding runs on the {status.kernel} kernel. The console is at "
            f"{self._client.url}{CONSOLE_PATH}"
        )
        chapters = {
            "Upload": self.upload,
            "One disk rots": self.rot,
            "The auditor finds it": self.find,
            "Repair": self.repair,
            "A power cut tears the ends off files": self.cut_tails,
            "Insert a line": self.edit,
            "Everything is deleted, and comes back": self.undo,
            "An outsider checks for themselves": self.witness,
            "Two nodes are gone": self.kill,
            "Download, and compare": self.compare,
        }
        for number, (title, chapter) in enumerate(chapters.items(), start=2):
            heading(f"{number}. {title}")
            chapter()

    def upload(self) -> None:
        self._client.create_bucket(_BUCKET)
        started = time.monotonic()
        self._size = self._client.put(_BUCKET, self._key, self._chunks()).size
        self._upload_s = seconds = time.monotonic() - started
        stored = self._client.stat(_BUCKET, self._key)
        self._holders = stored.nodes
        self._originals = self._fingerprint()
        _tell(
            f"{self._key} ({size(self._size)}) was stored in {seconds:.1f} s: encrypted, given "
            f"parity, and spread over {len(stored.nodes)} nodes "
            f"({size(stored.stored_bytes)}). No node can read it, and any two may fail."
        )

    def rot(self) -> None:
        self._stage.on_node(self._holders[0], wear.rot)
        _tell(f"We flip a single bit in one file on {self._holders[0]}, and tell nobody.")

    def find(self) -> None:
        _tell(
            "The auditor has each node compute short signatures of everything it holds, with a "
            "fresh random number. Honest answers fit together, as the data and its parity do. "
            "Each node also proves by itself that it still has every byte."
        )
        report = self._audit("damaged", repair=False)
        named = [finding.node for finding in report.findings]
        _require(named == self._holders[:1], f"the audit named {named}")
        _tell(
            f"It checked {size(report.bytes_covered)} by moving {size(report.bytes_transferred)}, "
            f"and names {named[0]} alone: {report.findings[0].kind}. Verdict: {report.verdict}."
        )

    def repair(self) -> None:
        report = self._audit("repaired")
        _tell(
            "The bad block is rebuilt from the other nodes, written back, and challenged again. "
            f"Verdict: {report.verdict}. A further audit says: {self._audit('intact').verdict}."
        )

    def cut_tails(self) -> None:
        if self._size >= STAGGERED_BYTES_MIN:
            victims = self._holders
            _tell(
                "We cut the last quarter off every file on every node. Each node keeps its blocks "
                "in a different order, so the holes fall on different parts of the data."
            )
        else:
            victims = self._holders[:2]
            _tell(
                "We cut the last quarter off the files on two nodes. (An object of 1 MiB or more "
                "would survive this on every node at once: try the demo with one.)"
            )
        for victim in victims:
            self._stage.on_node(victim, wear.cut_tails)
        self._download()
        report = self._audit("repaired")
        _require(self._fingerprint() == self._originals, "the mended files are not as they were")
        _tell(
            f"The object still reads. The audit mends {counted(report.finding_count, 'file')}, "
            f"and every byte on disk is again what it was. Verdict: {report.verdict}."
        )

    def edit(self) -> None:
        before, started = self._client.stat(_BUCKET, self._key), time.monotonic()
        self._client.edit(_BUCKET, self._key, Edit.insert(0, _LINE))
        seconds = time.monotonic() - started
        written = self._client.stat(_BUCKET, self._key).stored_bytes - before.stored_bytes
        self._expected = self._edited
        _tell(
            f"We insert {len(_LINE)} bytes at the very start. They are stored as a small page, as "
            f"safe as the rest: {size(written)} written, in {seconds * 1000:.0f} ms. Uploading "
            f"again would write {size(before.stored_bytes)}, in {self._upload_s * 1000:,.0f} ms."
        )

    def undo(self) -> None:
        before = self._client.version_page(_BUCKET, limit=1).at
        self._client.delete(_BUCKET, self._key)
        self._client.delete_bucket(_BUCKET)
        _require(_BUCKET not in (it.name for it in self._client.buckets()), "the bucket is there")
        started = time.monotonic()
        done = self._client.restore(_BUCKET, as_of=before)
        seconds = time.monotonic() - started
        _require(done.bucket_restored and done.counts == {"restored": 1}, "it did not come back")
        _tell(
            "We delete the file, and then its bucket. For seven days, `nacre restore` can undo "
            f"that. Both are back in {seconds * 1000:.0f} ms, since no data moves."
        )

    def witness(self) -> None:
        report = self._stage.witness(self._client, _BUCKET)
        own = report.witness.bytes_by_own_hashes if report.witness else 0
        _require(report.verdict == "intact" and own > 0, f"the witness said {report.verdict}")
        _tell(
            "A witness gets a grant and the cluster's public key, and cannot read the file. It "
            f"fetches the encrypted blocks once, and checks {size(own)} against hashes of its own. "
            f"Now not even the owner could change a byte unseen. Its verdict: {report.verdict}."
        )

    def kill(self) -> None:
        how = self._stage.take_away(*self._holders[:2])
        online = [node.name for node in self._client.status().nodes if node.online]
        _require(not {*online} & {*self._holders[:2]}, "a node that is gone still answers")
        _tell(f"{how} Both hold part of the file. {len(online)} nodes are left.")

    def compare(self) -> None:
        started = time.monotonic()
        received = self._download()
        _tell(f"The download took {time.monotonic() - started:.1f} s, with parity filling in.")
        output.say(
            f"   expected  SHA-256 {self._expected.hexdigest()}", f"   received  SHA-256 {received}"
        )
        _tell("The bytes are identical.")

    def _chunks(self) -> Iterator[bytes]:
        for chunk in _read(self._file) if self._file else _sample():
            self._expected.update(chunk)
            self._edited.update(chunk)
            yield chunk

    def _download(self) -> str:
        received = hashlib.sha256()
        with self._client.stream(_BUCKET, self._key) as download:
            for chunk in download:
                received.update(chunk)
        _require(
            received.digest() == self._expected.digest(), "the download differs from the upload"
        )
        return received.hexdigest()

    def _audit(self, expected: Verdict, *, repair: bool = True) -> Report:
        report = self._client.audit(repair=repair)
        _require(report.verdict == expected, f"the verdict is {report.verdict}, not {expected}")
        return report

    def _fingerprint(self) -> list[str]:
        return [self._stage.on_node(name, wear.fingerprint) for name in self._holders]


def _read(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(MIB):
            yield chunk


def _sample() -> Iterator[bytes]:
    return (random.randbytes(MIB) for _ in range(_SAMPLE_MIB))  # noqa: S311


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise IntegrityError(f"The demo failed: {otherwise}. Please report this as a bug.")


def heading(text: str) -> None:
    output.say("", text)


def _tell(text: str) -> None:
    output.say(*textwrap.wrap(text, 88, initial_indent="   ", subsequent_indent="   "))
