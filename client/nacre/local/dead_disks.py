"""Reads the directories of nodes that no longer run. It writes nothing there."""

import asyncio
import contextlib
import os
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Sequence
from pathlib import Path

from nacre_core.crypto.keys import MasterKey
from nacre_core.format.entry import header_of
from nacre_core.format.segment import HEADER_BYTES, Segment
from nacre_core.nodes.client import FragmentMissingError, Records
from nacre_core.wire.errors import InvalidRequestError, SetupError
from nacre_core.wire.node import FragmentName
from nacre_node import identity
from nacre_node.disk import fragment_path
from nacre_node.fragment_file import FragmentFile
from nacre_node.journal import Volumes
from nacre_store.journal.sources import Source, Sources


class DeadDisk:
    """What cannot be read counts as absent, so that one bad file costs no other."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._journal = Volumes(directory)

    async def inventory(self) -> AsyncIterator[list[str]]:
        for shard in range(256):
            with contextlib.suppress(OSError):
                yield await asyncio.to_thread(
                    os.listdir, self._directory / f"fragments/{shard:02x}"
                )

    async def headers(self, name: FragmentName) -> tuple[bytes, bytes]:
        with contextlib.suppress(FragmentMissingError), self._open(name) as file:
            last = max(file.size - HEADER_BYTES, 0)
            return bytes(file.read(0, HEADER_BYTES)), bytes(file.read(last, HEADER_BYTES))
        return b"", b""

    async def records(
        self, name: FragmentName, segment: Segment, stripes: Sequence[int]
    ) -> Records:
        def read() -> Records:
            with self._open(name) as file:
                return {it: memoryview(file.records(segment, name.number, [it])) for it in stripes}

        return await asyncio.to_thread(read)

    async def volumes(self) -> list[int]:
        with contextlib.suppress(OSError):
            return self._journal.numbers()
        return []

    async def volume(self, number: int) -> bytes:
        with contextlib.suppress(OSError):
            return b"".join(await asyncio.to_thread(self._journal.entries, number))
        return b""

    def writer(self, master: MasterKey) -> bytes | None:
        """The cluster whose disk it is, if that has this master key."""
        with contextlib.suppress(SetupError):
            own = identity.load(self._directory)
            cluster_id = bytes.fromhex(own.cluster_id)
            if own.secret == master.node_secret(cluster_id, bytes.fromhex(own.node_id)):
                return cluster_id
        with contextlib.suppress(OSError):
            for number in reversed(self._journal.numbers()):
                for header in map(header_of, self._journal.entries(number)):
                    return header.cluster_id if header.master_key_id == master.id else None
        return None

    @contextlib.contextmanager
    def _open(self, name: FragmentName) -> Iterator[FragmentFile]:
        try:
            descriptor = os.open(fragment_path(self._directory, name), os.O_RDONLY | os.O_NONBLOCK)
        except OSError:
            raise FragmentMissingError(name) from None
        try:
            yield FragmentFile(descriptor)
        finally:
            os.close(descriptor)


def sources_in(directories: Sequence[Path], master: MasterKey) -> Sources:
    disks = {path: DeadDisk(path) for path in dict.fromkeys(it.resolve() for it in directories)}
    empty = [
        path
        for path in disks
        if not any(map(os.path.isdir, (path / "fragments", path / "journal")))
    ]
    if len(empty) == len(disks):
        raise InvalidRequestError(
            f"{empty[0]} is not a node's directory. Give --node-dir once for each directory that "
            "holds a `fragments` folder."
        )
    writers = Counter(filter(None, (disk.writer(master) for disk in disks.values())))
    if len(writers) > 1:
        raise InvalidRequestError("These directories are of several clusters. Give those of one.")
    if not writers and any((path / identity.FILE_NAME).exists() for path in disks):
        raise SetupError(
            "This master key is not the one that wrote these disks. Check --master-key."
        )
    found = (Source(os.fsencode(it), str(it), disks[it]) for it in disks if it not in empty)
    sources = Sources(master, next(iter(writers), b""), found)
    sources.notes += [f"{path} holds nothing of a node, or cannot be read." for path in empty]
    return sources
