"""Files as their owners compare them: with digests, and by names that only look alike."""

import base64

from sqlalchemy import Connection

from nacre_core.wire import names, words
from nacre_core.wire.errors import NacreError, ObjectNotFoundError
from nacre_core.wire.files import DigestName, DigestRequest, FileInfo, FilePage
from nacre_store.catalog.namespace import buckets, folders, usage
from nacre_store.catalog.namespace.extras import Algorithm
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.namespace.listing import Query
from nacre_store.catalog.namespace.records import Stored
from nacre_store.errors import NoSuchKeyError
from nacre_store.objects import digesting
from nacre_store.objects.view import View

_ALGORITHMS: dict[DigestName, Algorithm] = {
    "md5": "MD5",
    "sha1": "SHA1",
    "sha256": "SHA256",
    "sha512": "SHA512",
}


class FileView(View):
    async def file_page(self, bucket: str, query: Query) -> FilePage:
        keys = KeyRange(*self._narrowed(bucket, query).bounds(query.after.encode() + b"\0"))

        def read(db: Connection) -> FilePage:
            found = folders.page(db, buckets.get(db, bucket), keys, query.limit + 1)
            shown, lost = found[: query.limit], usage.lost_among(db, found)
            return FilePage(
                files=[_described(it.stored, is_lost=it.body_id in lost) for it in shown],
                next=shown[-1].info.key if len(found) > len(shown) else None,
            )

        return await self._catalog.read(read)

    async def digest(self, bucket: str, key: str, asked: DigestRequest) -> FileInfo:
        self._may_read(bucket, key, asked.version)
        named = digesting.Named(bucket, key, asked.version, self.access.viewer)
        algorithms = [_ALGORITHMS[name] for name in asked.algorithms]
        stored = await digesting.compute(self._cluster, named, algorithms, reread=asked.reread)
        return _described(stored, is_lost=False)

    async def similar(self, bucket: str, name: str, *, is_prefix: bool) -> str | None:
        """What the caller may have meant, if accents are all that differs."""
        self._may_read(bucket)
        if name.isascii() or len(name) > names.KEY_BYTES_MAX:
            return None
        found = await self._catalog.read(
            lambda db: folders.similar(db, buckets.get(db, bucket).id, name, is_prefix=is_prefix)
        )
        return found if found and found.startswith(self.access.prefix) else None

    async def explained(self, error: NacreError) -> NacreError:
        if isinstance(error, NoSuchKeyError) and (
            key := await self.similar(error.bucket, error.key, is_prefix=False)
        ):
            hint = words.did_you_mean(f"{error.bucket}/{key}")
            return ObjectNotFoundError(f"Bucket {error.bucket} has no object {error.key!r}. {hint}")
        return error


def _described(stored: Stored, *, is_lost: bool) -> FileInfo:
    known = stored.digests
    digests = {
        str(name): base64.b64decode(known[it]).hex()
        for name, it in _ALGORITHMS.items()
        if it in known
    }
    return FileInfo(**dict(stored.info), digests=digests, is_lost=is_lost)
