"""Downloading and deleting a folder, or several files and folders that were ticked."""

from collections.abc import AsyncIterator

from starlette.responses import Response

from nacre_core.runtime.http import requests
from nacre_core.wire.api import PAGE_ENTRIES_MAX
from nacre_core.wire.errors import (
    ConflictError,
    DataLostError,
    InvalidRequestError,
    NacreError,
    ObjectNotFoundError,
    TooLargeError,
)
from nacre_gateway.console.visit import Visit, redirect
from nacre_gateway.console.zipping import Zip
from nacre_store.api import Conditions, Query, Target

# A zip ends with a list of its files, which is in memory until then.
FILES_MAX = 100_000


class _Selection:
    """A ticked file is in a field `file-N`, and a folder in `folder-N`."""

    def __init__(self, visit: Visit, *, whole: bool = False) -> None:
        self._store = visit.store
        self.bucket, self.prefix = visit.text("bucket"), visit.folder()
        self.files, self.folders = (
            [
                requests.decoded(it, "A name")
                for name, it in visit.values.items()
                if name.startswith(kind)
            ]
            for kind in ("file-", "folder-")
        )
        self.folders += [self.prefix] * whole
        if not (self.files or self.folders):
            raise InvalidRequestError("Nothing is selected. Tick some files or folders first.")
        if not all(it.startswith(self.prefix) for it in (*self.files, *self.folders)):
            raise InvalidRequestError("A selected name lies outside this folder. Load it again.")

    def has(self, key: str) -> bool:
        return key in self.files or key.startswith(tuple(self.folders))

    async def count(self) -> int:
        inside = [(await self._store.totals(self.bucket, it)).file_count for it in self.folders]
        if (count := len(self.files) + sum(inside)) > FILES_MAX:
            raise TooLargeError(
                f"The console takes {FILES_MAX:,} files at once, and these are {count:,}. Use "
                "`nacre sync` or `nacre rm`."
            )
        return count

    async def pages(self) -> AsyncIterator[list[str]]:
        yield self.files
        for folder in self.folders:
            after: str | None = ""
            while after is not None:
                query = Query(folder, "", after, PAGE_ENTRIES_MAX)
                found = await self._store.list_objects(self.bucket, query)
                yield [it.info.key for it in found.entries]
                after = found.next


async def folder_as_zip(visit: Visit) -> Response:
    return await _zip(visit, _Selection(visit, whole=True))


async def as_zip(visit: Visit) -> Response:
    return await _zip(visit, _Selection(visit))


async def confirm_delete(visit: Visit) -> Response:
    chosen = _Selection(visit)
    own = await visit.store.bucket(chosen.bucket)
    return await visit.page("selection", bucket=own.info, chosen=chosen, count=await chosen.count())


async def delete(visit: Visit) -> Response:
    chosen, refusals = _Selection(visit), list[NacreError]()
    await chosen.count()
    async for keys in chosen.pages():
        targets = [Target(chosen.bucket, key, Conditions()) for key in keys]
        for outcome in await visit.store.delete_many(chosen.bucket, targets, bypass=False):
            if isinstance(outcome, NacreError) and not isinstance(outcome, ObjectNotFoundError):
                refusals = refusals or [outcome]
    if refusals:
        raise ConflictError(f"Not all were deleted. {refusals[0].detail}")
    return redirect("bucket", bucket=chosen.bucket, prefix=chosen.prefix)


async def _zip(visit: Visit, chosen: _Selection) -> Response:
    count = await chosen.count()
    troubles = await visit.store.troubled_files(chosen.bucket, chosen.prefix)
    if lost := [key for key, it in troubles.names.items() if it == "lost" and chosen.has(key)]:
        raise DataLostError(f"No zip was made, since {lost[0]} is lost. Select the others.")

    async def keys() -> AsyncIterator[str]:
        async for page in chosen.pages():
            for key in page:
                yield key

    return Zip(visit.store, chosen.bucket, chosen.prefix, keys(), count)
