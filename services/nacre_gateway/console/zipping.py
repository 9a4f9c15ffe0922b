"""Files as one zip, which is sent while it is made."""

import asyncio
import contextlib
import re
import zipfile
from collections.abc import AsyncIterable, Awaitable, Callable

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from nacre_core.buffers import Buffer
from nacre_core.runtime.http import requests
from nacre_core.wire.errors import ObjectNotFoundError
from nacre_gateway import content
from nacre_store.api import Store, Wanted

# What some system would read as a separator, a drive or a way upwards; and the escape itself.
_UNSAFE = re.compile(r"[\x00-\x1f\\:]|%(?=[0-9A-F]{2}|$)|[. ]$")
_FIRST_DAY, _LAST_DAY = (1980, 1, 1, 0, 0, 0), (2107, 12, 31, 0, 0, 0)
# A zip's list of files is in memory until its end, so long ones take turns.
_SMALL_FILES_MAX = 1000
_large_zips = asyncio.Semaphore(2)


def safe_path(key: str) -> str:
    """It stays below its folder wherever it is unpacked, and no other key shares it."""
    return "/".join(_UNSAFE.sub(_escaped, part) or "%" for part in key.split("/"))


def _escaped(match: re.Match[str]) -> str:
    return f"%{ord(match[0]):02X}"


class _Sink:
    """Without `seek` and `tell`, so that zipfile puts sizes and checksums after the data."""

    def __init__(self) -> None:
        self._pieces: list[Buffer] = []

    def write(self, data: Buffer) -> int:
        self._pieces.append(data)
        return len(data)

    def flush(self) -> None:
        pass

    def close(self) -> None:
        pass

    def take(self) -> list[Buffer]:
        taken, self._pieces = self._pieces, []
        return taken


class Zip(Response):
    """If a file cannot be read, the reply is cut, so that the browser reports a failure."""

    def __init__(
        self, store: Store, bucket: str, prefix: str, keys: AsyncIterable[str], count: int
    ) -> None:
        super().__init__()
        self._turn = _large_zips if count > _SMALL_FILES_MAX else contextlib.nullcontext()
        self._store = store
        self._bucket = bucket
        self._prefix = prefix
        self._keys = keys
        self._root = safe_path(prefix.removesuffix("/").rpartition("/")[2] or bucket)
        self._sink = _Sink()

    async def __call__(self, scope: Scope, _receive: Receive, send: Send) -> None:
        own = content.as_attachment(f"{self._root}.zip") | {"content-type": "application/zip"}
        raw = [(name.encode(), value.encode()) for name, value in own.items()]
        await send({"type": "http.response.start", "status": 200, "headers": raw})
        await requests.while_connected(scope, self._stream_in_turn(send))
        await send({"type": "http.response.body"})

    async def _stream_in_turn(self, send: Send) -> None:
        async with self._turn:
            await self._stream(send)

    async def _stream(self, send: Send) -> None:
        async def drain() -> None:
            for piece in self._sink.take():
                await send({"type": "http.response.body", "body": bytes(piece), "more_body": True})

        with zipfile.ZipFile(self._sink, "w") as archive:
            async for key in self._keys:
                with contextlib.suppress(ObjectNotFoundError):  # deleted since it was listed
                    await self._add(archive, key, drain)
        await drain()

    async def _add(
        self, archive: zipfile.ZipFile, key: str, drain: Callable[[], Awaitable[None]]
    ) -> None:
        wanted = Wanted(self._bucket, key, lambda stored, _part: range(stored.info.size))
        async with self._store.read(wanted) as (stored, _, chunks):
            rest, size = f"/{key.removeprefix(self._prefix)}", stored.info.size
            is_folder = rest.endswith("/") and not size
            parts = rest[1:-1] if is_folder else rest[1:]
            name = self._root + (f"/{safe_path(parts)}" if rest != "/" or size else "")
            at = min(max(stored.info.modified_at.timetuple()[:6], _FIRST_DAY), _LAST_DAY)
            entry = zipfile.ZipInfo(name + "/" * is_folder, at)
            entry.file_size, entry.external_attr = size, (0o40755 if is_folder else 0o100644) << 16
            with archive.open(entry, "w") as file:
                async for chunk in chunks:
                    file.write(chunk)
                    await drain()
        await drain()
