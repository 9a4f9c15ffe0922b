"""`nacre extract`: gets the files out of dead disks, with the master key alone."""

import contextlib
import filecmp
import os
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import count
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import Connection

from nacre_core.format.segment import Segment, parse_header
from nacre_core.wire.errors import DataLostError, NacreError, NotFoundError
from nacre_store.catalog import schema
from nacre_store.catalog.admin import cluster, nodes
from nacre_store.catalog.engine import outbox, rows
from nacre_store.catalog.namespace import buckets, listing, objects
from nacre_store.catalog.namespace.records import ObjectRecord
from nacre_store.catalog.storage import bodies
from nacre_store.catalog.storage.packs import COPIED_BYTES_MAX
from nacre_store.journal import old_packs, rebuilding
from nacre_store.journal import replica as replicas
from nacre_store.journal.replica import Replica
from nacre_store.journal.sources import Sources
from nacre_store.objects.revision import pieces_of

# No bucket can have this name.
RENAMED = "_renamed"

_PAGE = 1000
_NAME_LENGTH_MAX = 200

# Given the total of bytes, it yields a function that counts them.
Progress = Callable[[int], contextlib.AbstractContextManager[Callable[[int], None]]]


@dataclass
class Extracted:
    as_of: datetime
    file_count: int = 0
    size: int = 0
    failure_count: int = 0
    missing: list[str] = field(default_factory=list)  # from the catalog itself
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # why the files may be out of date


@dataclass(frozen=True)
class Extraction:
    out: Path
    bucket: str | None
    prefix: str
    progress: Progress
    failed: Callable[[str, str], None]  # told each name, and why
    renamed: Callable[[str, Path], None]

    async def run(self, sources: Sources) -> Extracted:
        async with replicas.opened(sources) as replica:
            await rebuilding.load_newest(replica)
            if replica.base:
                sources.cluster_id = bytes.fromhex(replica.base.index.cluster_id)
            async with rebuilding.temporary(replica) as (catalog, rebuilt):
                done = Extracted(schema.moment(replica.ended_at), missing=rebuilt.missing)
                with catalog.transaction(writing=False) as db:
                    await self._copy_all(db, replica, done)
                    done.notes, done.doubts = sources.notes, await _doubts(db, replica)
                    for name in rebuilt.objects_lost:
                        is_asked = self.bucket in (None, name.bucket) and name.key.startswith(
                            self.prefix
                        )
                        if is_asked and not (
                            name.version or objects.find(db, name.bucket, name.key)
                        ):
                            self._fail(done, f"{name.bucket}/{name.key}", "Its bucket is missing.")
        return done

    async def _copy_all(self, db: Connection, replica: Replica, done: Extracted) -> None:
        total = sum(size for _, _, size in self._names(db))
        with self.progress(total) as advance:
            if self.prefix and not next(self._names(db), None):
                raise NotFoundError(
                    f"No key in {self.bucket} begins with {self.prefix!r}. Leave it out to get all."
                )
            for bucket in self._buckets(db):
                with contextlib.suppress(FileExistsError):  # then its files are renamed
                    (self.out / bucket).mkdir(parents=True)
            for bucket, key, size in self._names(db):
                try:
                    await self._copy(db, replica, objects.get(db, bucket, key), advance)
                except NacreError as error:
                    self._fail(done, f"{bucket}/{key}", error.detail)
                else:
                    done.file_count, done.size = done.file_count + 1, done.size + size
        os.sync()

    def _buckets(self, db: Connection) -> Iterator[str]:
        if self.bucket is not None:
            if not (found := buckets.find(db, self.bucket)) or found.info.deleted_at:
                raise NotFoundError(
                    f"These disks hold no bucket {self.bucket}. Leave it out to get all."
                )
            yield self.bucket
            return
        after = ""
        while page := buckets.page(db, after, _PAGE):
            yield from (it.info.name for it in page)
            after = page[-1].info.name

    def _names(self, db: Connection) -> Iterator[tuple[str, str, int]]:
        for bucket in self._buckets(db):
            after: str | None = ""
            while after is not None:
                page = listing.of_objects(db, bucket, listing.Query(self.prefix, "", after, _PAGE))
                yield from ((bucket, info.key, info.size) for info, *_ in page.entries)
                after = page.next

    async def _copy(
        self, db: Connection, replica: Replica, record: ObjectRecord, advance: Callable[[int], None]
    ) -> None:
        """A file gets its name only when it is whole, and never takes another's place."""
        info, partial = record.info, self.out / f".nacre-{secrets.token_hex(6)}.partial"
        try:
            with partial.open("xb") as file:
                for segment, span in _spans(db, record):
                    advance(file.write(await replica.search.read(segment, span)))
            os.utime(partial, (info.modified_at.timestamp(),) * 2)
            # Before rows had MACs, only this would have shown a rotten offset in a pack.
            if info.size <= COPIED_BYTES_MAX and old_packs.contradicts(
                info.etag, partial.read_bytes()
            ):
                raise DataLostError(f"It cannot be read, since {old_packs.MISMATCH}.")
            self._name(partial, info.bucket, info.key)
        finally:
            partial.unlink(missing_ok=True)

    def _name(self, partial: Path, bucket: str, key: str) -> None:
        *folders, last = key.split("/")
        if not {*folders, last or "-"} & {"", ".", ".."}:
            with contextlib.suppress(OSError, UnicodeError):
                folder = self.out.joinpath(bucket, *folders)
                if folder.resolve().is_relative_to(self.out.resolve()):
                    folder.mkdir(parents=True, exist_ok=True)
                    # An empty object whose key ends in a slash stands for a folder.
                    if _settle(partial, folder / last) if last else not partial.stat().st_size:
                        return
        name = quote(key, safe="")[-_NAME_LENGTH_MAX:]
        (folder := self.out / RENAMED / bucket).mkdir(parents=True, exist_ok=True)
        number = next(it for it in count(1) if _settle(partial, folder / f"{it}-{name}"))
        self.renamed(f"{bucket}/{key}", folder / f"{number}-{name}")

    def _fail(self, done: Extracted, name: str, why: str) -> None:
        done.failure_count += 1
        self.failed(name, why)


def _spans(db: Connection, record: ObjectRecord) -> Iterator[tuple[Segment, range]]:
    for piece in pieces_of(db, record, range(record.info.size)):
        for extent in (it.within(piece) for it in bodies.covering(db, record.body_id, piece)):
            header = rows.get(db, schema.segments, id=extent.segment_id).header
            yield parse_header(header)[0], range(extent.offset, extent.offset + extent.length)


def _settle(partial: Path, path: Path) -> bool:
    """Whether `path` now has these bytes, as it may from an earlier run."""
    if os.path.lexists(path):
        return (
            not path.is_symlink() and path.is_file() and filecmp.cmp(partial, path, shallow=False)
        )
    partial.rename(path)
    return True


async def _doubts(db: Connection, replica: Replica) -> list[str]:
    doubts, absent = [], len(nodes.active(db)) - len(replica.sources.answering)
    if absent >= outbox.copies_wanted(db):
        doubts.append(
            f"The disks of {absent} nodes were not given. Later changes may be on those, so these "
            "files may be out of date. With more disks, extract again into an empty folder."
        )
    if await replica.scratch.run(
        replica.spool.other_tips, replica.position, cluster.get(db).settled
    ):
        doubts.append("The disks hold two histories of the catalog. These files are of the longer.")
    return doubts
