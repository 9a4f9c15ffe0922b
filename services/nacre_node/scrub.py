"""The node's own check of its disk, against the signature and identity beside each block.

Rot in data that nobody reads would otherwise wait for the auditor's pass, and could hide from it
beneath a cached page. What it finds is only a hint, which the auditor collects and examines.
"""

import asyncio
import contextlib
import time
from pathlib import Path

from pydantic import BaseModel, ValidationError

from nacre_core.buffers import KIB, MIB
from nacre_core.format.segment import HEADER_BYTES, FormatError, Segment, parse_header
from nacre_core.runtime.process.files import write_durably
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import every
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.node import BATCH_FRAGMENTS_MAX, FragmentName
from nacre_node import answering
from nacre_node.disk import Disk
from nacre_node.fragment_file import FragmentFile

_BYTES_PER_S_MIN = MIB
_FILE_COST_BYTES = 64 * KIB
_PASS_GAP_S_MAX = 600.0
_SAVE_PERIOD_S = 60.0


class _Place(BaseModel):
    version: int = 1
    after: str | None = None  # the last file done; None between passes
    started_at: float = 0.0
    finished_at: float | None = None


class Scrub:
    def __init__(self, directory: Path, disk: Disk, period_s: float) -> None:
        self._path = directory / "scrub.json"
        self._disk = disk
        self._period_s = period_s
        self.findings: set[str] = set()
        self._place = _Place()
        with contextlib.suppress(OSError, ValidationError):  # then it begins anew
            self._place = _Place.model_validate_json(self._path.read_bytes())

    @property
    def finished_at(self) -> float | None:
        return self._place.finished_at

    def take_findings(self) -> list[str]:
        """From any thread."""
        self.findings.difference_update(taken := sorted(self.findings))
        return taken

    async def run(self) -> None:
        await every(1, self._pass_if_due, "scrub")

    async def _pass_if_due(self) -> None:
        place = self._place
        if place.after is None:
            if 0 <= time.time() - place.started_at < min(self._period_s / 2, _PASS_GAP_S_MAX):
                return
            place.after, place.started_at = "", time.time()
        free, total, _ = await asyncio.to_thread(self._disk.space)
        # Paced to end in half the period, which leaves room for stops.
        bytes_per_s = max(2 * (total - free) / self._period_s, 1)
        saved_at = time.monotonic()
        try:
            while names := (await asyncio.to_thread(self._disk.inventory, place.after)).names:
                for text in names:
                    began = time.monotonic()
                    size = await self._check(text)
                    place.after = text
                    if began - saved_at > _SAVE_PERIOD_S:
                        saved_at = await self._save()
                    gentle_s = (size + _FILE_COST_BYTES) / _BYTES_PER_S_MIN
                    await asyncio.sleep(
                        began + min(gentle_s, size / bytes_per_s) - time.monotonic()
                    )
            place.after, place.finished_at = None, time.time()
        finally:
            await self._save()

    async def _check(self, text: str) -> int:
        try:
            name = FragmentName.parse(text)
        except InvalidRequestError:
            return 0
        size, sound = await asyncio.to_thread(self._read_back, name)
        if not sound:
            log.warning("scrub met damage", fragment=text)
            while len(self.findings) >= BATCH_FRAGMENTS_MAX:  # noqa: ASYNC110  (rare, and slow)
                await asyncio.sleep(1)
            self.findings.add(text)
        return size

    def _read_back(self, name: FragmentName) -> tuple[int, bool]:
        with self._disk.open(name) as file:
            if file is None:  # deleted meanwhile
                return 0, True
            segment = _segment_in(file, name)
            sound = segment is not None and answering.is_sound(file, segment, name.number)
            if not sound:
                file.evict()  # so that the auditor's challenge meets what is on the disk
            return file.size, sound

    async def _save(self) -> float:
        with contextlib.suppress(OSError):  # a full disk is still worth scrubbing
            if self._disk.is_mounted():
                await asyncio.to_thread(
                    write_durably, self._path, self._place.model_dump_json().encode()
                )
        return time.monotonic()


def _segment_in(file: FragmentFile, name: FragmentName) -> Segment | None:
    try:
        segment, number = parse_header(file.read(0, HEADER_BYTES))
    except FormatError:
        return None
    return segment if (segment.id, number) == (name.segment_id, name.number) else None
