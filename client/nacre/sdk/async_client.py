"""The client for asyncio."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Self

import httpx

from nacre.sdk import calls, discovery
from nacre.sdk.calls import Call, Model
from nacre.sdk.edits import Edit, EditRequest
from nacre.sdk.files import AsyncFile
from nacre.sdk.receiving import Receiving
from nacre.sdk.sending import AsyncSource, Sending
from nacre_core.wire import api
from nacre_core.wire.access_keys import AccessKey, NewAccessKey
from nacre_core.wire.edits import MonitorState, Patching
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.grants import Grant, GrantInfo, Revocation
from nacre_core.wire.names import Grouping
from nacre_core.wire.operations import Identity, Job, Snapshot
from nacre_core.wire.reports import AuditSummary, Report


class AsyncDownload:
    """An object's `info`, the `length` that will come, and by iteration the bytes."""

    def __init__(self, info: api.ObjectInfo, length: int, chunks: AsyncIterator[bytes]) -> None:
        self.info = info
        self.length = length
        self._chunks = chunks

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self._chunks


class AsyncClient:
    """`Client` for asyncio. The methods are the same, and are documented there."""

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        timeout_s: float = calls.DEFAULT_TIMEOUT_S,
        transport: httpx.AsyncBaseTransport | None = None,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        address = discovery.find(url, token, ca_file)
        self.url = address.url
        self._http = httpx.AsyncClient(
            transport=transport, **calls.http_options(address, timeout_s)
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_error: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.aclose()

    async def status(self) -> api.Status:
        return await self._send(calls.status())

    async def create_bucket(
        self, name: str, *, profile: str | None = None, grouping: Grouping | None = None
    ) -> api.Bucket:
        return await self._send(calls.set_bucket("PUT", name, profile, grouping))

    async def change_bucket(
        self, name: str, *, profile: str | None = None, grouping: Grouping | None = None
    ) -> api.Bucket:
        return await self._send(calls.set_bucket("PATCH", name, profile, grouping))

    async def bucket(self, name: str) -> api.Bucket:
        return await self._send(calls.bucket(name))

    async def delete_bucket(self, name: str) -> None:
        await self._send(calls.delete_bucket(name))

    async def buckets(self) -> AsyncIterator[api.Bucket]:
        after: str | None = ""
        while after is not None:
            page = await self._send(calls.buckets(after))
            for item in page.buckets:
                yield item
            after = page.next

    async def list_page(
        self,
        bucket: str,
        *,
        prefix: str = "",
        delimiter: str = "",
        after: str = "",
        limit: int = api.PAGE_ENTRIES_MAX,
    ) -> api.ObjectPage:
        return await self._send(calls.objects(bucket, prefix, delimiter, after, limit))

    async def objects(self, bucket: str, *, prefix: str = "") -> AsyncIterator[api.ObjectInfo]:
        after: str | None = ""
        while after is not None:
            page = await self.list_page(bucket, prefix=prefix, after=after)
            for item in page.objects:
                yield item
            after = page.next

    async def put(
        self,
        bucket: str,
        key: str,
        data: AsyncSource,
        *,
        length: int | None = None,
        content_type: str | None = None,
        metadata: Mapping[str, str] | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
    ) -> api.ObjectInfo:
        path, body = calls.object_path(bucket, key), Sending(data, length)
        headers = body.headers | calls.conditions(if_match, if_none_match)
        call = calls.put(path, body.async_chunks(), headers, content_type, metadata)
        return body.verified(await self._send(call))

    async def get(
        self,
        bucket: str,
        key: str,
        *,
        offset: int = 0,
        length: int | None = None,
        if_match: str | None = None,
    ) -> bytes:
        async with self.stream(
            bucket, key, offset=offset, length=length, if_match=if_match
        ) as download:
            return b"".join([chunk async for chunk in download])

    @contextlib.asynccontextmanager
    async def stream(
        self,
        bucket: str,
        key: str,
        *,
        offset: int = 0,
        length: int | None = None,
        if_match: str | None = None,
    ) -> AsyncIterator[AsyncDownload]:
        state = Receiving(bucket, key, offset, length, if_match)
        response = await self._open(state.call())

        async def chunks() -> AsyncIterator[bytes]:
            nonlocal response
            while True:
                with contextlib.suppress(httpx.TransportError):
                    async for chunk in response.aiter_bytes():
                        yield state.take(chunk)
                if not state.remaining:
                    return
                state.require_resumable()
                response = await self._open(state.call())
                state.begin(response)

        try:
            yield AsyncDownload(state.begin(response), state.remaining, chunks())
        finally:
            await response.aclose()

    async def edit(
        self,
        bucket: str,
        key: str,
        *edits: Edit,
        if_match: str | None = None,
        idempotency_key: str | None = None,
    ) -> api.ObjectInfo:
        request = EditRequest(calls.object_path(bucket, key), edits, if_match, idempotency_key)
        while True:
            try:
                return await self._send(request.call(Sending.async_chunks))
            except UnavailableError as error:
                await asyncio.sleep(request.wait_s(error))

    async def open(self, bucket: str, key: str) -> AsyncFile:
        info = await self.stat(bucket, key)

        async def fetch(offset: int, length: int) -> bytes:
            return await self.get(bucket, key, offset=offset, length=length, if_match=info.etag)

        return AsyncFile(info, fetch)

    async def stat(self, bucket: str, key: str) -> api.ObjectDetail:
        return await self._send(calls.stat(bucket, key))

    async def delete(self, bucket: str, key: str, *, if_match: str | None = None) -> None:
        await self._send(calls.delete(bucket, key, if_match))

    async def audit(
        self,
        bucket: str | None = None,
        key: str | None = None,
        *,
        coverage: float = 1.0,
        repair: bool = True,
        wait: bool = True,
    ) -> Report:
        return await self._send(calls.audit(bucket, key, coverage, repair, wait))

    async def report(self, report_id: str) -> Report:
        return await self._send(calls.report(report_id))

    async def reports(self) -> AsyncIterator[AuditSummary]:
        after: str | None = ""
        while after is not None:
            page = await self._send(calls.reports(after))
            for item in page.reports:
                yield item
            after = page.next

    async def public_key(self) -> str:
        return (await self._send(calls.public_key())).public_key

    async def create_grant(self, bucket: str, *, days: float = 30, label: str = "") -> Grant:
        return await self._send(calls.create_grant(bucket, days, label))

    async def grants(self) -> AsyncIterator[GrantInfo]:
        after: str | None = ""
        while after is not None:
            page = await self._send(calls.grants(after))
            for item in page.grants:
                yield item
            after = page.next

    async def revoke_grant(self, grant_id: str) -> Revocation:
        return await self._send(calls.revoke_grant(grant_id))

    async def create_key(
        self, *, read_only: bool = False, buckets: Iterable[str] | None = None, label: str = ""
    ) -> NewAccessKey:
        return await self._send(calls.create_key(read_only, buckets, label))

    async def keys(self) -> AsyncIterator[AccessKey]:
        after: str | None = ""
        while after is not None:
            page = await self._send(calls.keys(after))
            for item in page.keys:
                yield item
            after = page.next

    async def revoke_key(self, access_key: str) -> AccessKey:
        return await self._send(calls.revoke_key(access_key))

    async def collect(
        self,
        *,
        accept_catalog: bool = False,
        delete_unknown: bool = False,
        drop_snapshot: bool = False,
    ) -> api.Collection:
        forced = {"delete_unknown": delete_unknown, "drop_snapshot": drop_snapshot}
        return await self._send(calls.collect(accept_catalog=accept_catalog, **forced))

    async def snapshot(self) -> Snapshot:
        return await self._send(calls.snapshot())

    async def nodes(self) -> list[api.NodeInfo]:
        return (await self._send(calls.nodes())).nodes

    async def add_node(self, name: str, url: str, *, zone: str | None = None) -> Identity:
        return await self._send(calls.add_node(name, url, zone))

    async def change_node(
        self,
        name: str,
        *,
        url: str | None = None,
        zone: str | None = None,
        draining: bool | None = None,
    ) -> api.NodeInfo:
        return await self._send(calls.change_node(name, url, zone, draining))

    async def replace_node(
        self, name: str, *, url: str | None = None, zone: str | None = None
    ) -> Identity:
        return await self._send(calls.replace_node(name, url, zone))

    async def remove_node(self, name: str) -> None:
        await self._send(calls.remove_node(name))

    async def jobs(self) -> list[Job]:
        return (await self._send(calls.jobs())).jobs

    async def rebalance(self) -> Job:
        return await self._send(calls.start_job("rebalance"))

    async def recode(self, bucket: str) -> Job:
        return await self._send(calls.start_job("recode", bucket))

    async def monitor(self) -> MonitorState:
        return await self._send(calls.monitor())

    async def pin_monitor(
        self, *, period_s: float | None = None, threshold_bytes: int | None = None
    ) -> MonitorState:
        return await self._send(calls.pin_monitor(period_s, threshold_bytes))

    async def patch(self) -> Patching:
        return await self._send(calls.patch())

    async def _send(self, call: Call[Model]) -> Model:
        with calls.reaching(self.url):
            return call.result(await self._http.send(call.request(self._http)))

    async def _open(self, call: Call[Model]) -> httpx.Response:
        with calls.reaching(self.url):
            response = await self._http.send(call.request(self._http), stream=True)
            if not response.is_success:
                await response.aread()
        calls.raise_for_problem(response)
        return response
