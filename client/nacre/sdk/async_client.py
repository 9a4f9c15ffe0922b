"""The client for asyncio."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from datetime import datetime
from functools import partial
from typing import Any, Concatenate, ParamSpec, Self

import httpx

from nacre.sdk import calls, discovery, exchange, file_calls, methods, sharing_calls
from nacre.sdk.edits import Edit, EditRequest
from nacre.sdk.exchange import Call, Item, Page, Result
from nacre.sdk.files import AsyncFile
from nacre.sdk.receiving import Receiving
from nacre.sdk.sending import AsyncSource, Attested, Sending
from nacre_core.wire import api
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.versions import Restoration

P = ParamSpec("P")


class AsyncDownload:
    """An object's `info`, the `length` that will come, and by iteration the bytes."""

    def __init__(self, info: api.ObjectInfo, length: int, chunks: AsyncIterator[bytes]) -> None:
        self.info = info
        self.length = length
        self._chunks = chunks

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self._chunks


def _method(
    function: Callable[P, Call[Result]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, Result]]:
    @methods.like(function, "AsyncClient")
    async def method(self: "AsyncClient", *args: P.args, **kwargs: P.kwargs) -> Result:
        return await self._send(function(*args, **kwargs))

    return method


def _listing(
    function: Callable[P, Call[Page[Item]]],
) -> Callable[Concatenate["AsyncClient", P], AsyncIterator[Item]]:
    @methods.like(function, "AsyncClient", AsyncIterator)
    async def method(self: "AsyncClient", *args: P.args, **kwargs: P.kwargs) -> AsyncIterator[Item]:
        call = function(*args, **kwargs)
        after: str | None = ""
        while after is not None:
            page = await self._send(call.after(after))
            for item in page.items:
                yield item
            after = page.next

    return method


class AsyncClient:
    """`Client` for asyncio. The methods are the same, and are documented there."""

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        timeout_s: float = exchange.DEFAULT_TIMEOUT_S,
        transport: httpx.AsyncBaseTransport | None = None,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        address = discovery.find(url, token, ca_file)
        self.url = address.url
        self._http = httpx.AsyncClient(
            transport=transport, **exchange.http_options(address, timeout_s)
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_error: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.aclose()

    create_bucket = _method(calls.create_bucket)
    change_bucket = _method(calls.change_bucket)
    bucket = _method(calls.bucket)
    buckets = _listing(calls.buckets)
    delete_bucket = _method(calls.delete_bucket)

    stat = _method(calls.stat)
    delete = _method(calls.delete)
    list_page = _method(calls.list_page)
    versions = _listing(calls.versions)
    version_page = _method(calls.version_page)
    restore_step = _method(calls.restore_step)

    files = _listing(file_calls.files)
    digest = _method(file_calls.digest)
    set_metadata = _method(file_calls.set_metadata)
    create_deposit = _method(file_calls.create_deposit)
    deposits = _listing(file_calls.deposits)
    deposited_files = _listing(file_calls.deposited_files)
    check_deposit = _method(file_calls.check_deposit)
    restore_deposit = _method(file_calls.restore_deposit)
    accept_deposit = _method(file_calls.accept_deposit)
    end_deposit = _method(file_calls.end_deposit)
    certificate = _method(file_calls.certificate)
    log = _listing(file_calls.log)
    log_page = _method(file_calls.log_page)

    share = _method(sharing_calls.share)
    public = _method(sharing_calls.public)
    open_public = _method(sharing_calls.open_public)
    close_public = _method(sharing_calls.close_public)
    block_public = _method(sharing_calls.block_public)

    audit = _method(calls.audit)
    report = _method(calls.report)
    report_json = _method(calls.report_json)
    reports = _listing(calls.reports)
    public_key = _method(calls.public_key)
    create_grant = _method(calls.create_grant)
    grants = _listing(calls.grants)
    revoke_grant = _method(calls.revoke_grant)

    create_key = _method(calls.create_key)
    keys = _listing(calls.keys)
    revoke_key = _method(calls.revoke_key)
    rotate_token = _method(calls.rotate_token)
    admin_secrets = _method(calls.admin_secrets)

    status = _method(calls.status)
    collect = _method(calls.collect)
    monitor = _method(calls.monitor)
    pin_monitor = _method(calls.pin_monitor)
    patch = _method(calls.patch)
    snapshot = _method(calls.snapshot)
    histories = _method(calls.histories)

    nodes = _method(calls.nodes)
    add_node = _method(calls.add_node)
    change_node = _method(calls.change_node)
    replace_node = _method(calls.replace_node)
    may_stop_node = _method(calls.may_stop_node)
    remove_node = _method(calls.remove_node)
    jobs = _method(calls.jobs)
    rebalance = _method(calls.rebalance)
    recode = _method(calls.recode)

    async def objects(self, bucket: str, *, prefix: str = "") -> AsyncIterator[api.ObjectInfo]:
        after: str | None = ""
        while after is not None:
            page = await self.list_page(bucket, prefix=prefix, after=after)
            for item in page.objects:
                yield item
            after = page.next

    async def restore(
        self,
        bucket: str,
        path: str = "",
        *,
        as_of: datetime | None = None,
        version: str | None = None,
        delete_later: bool = False,
        dry_run: bool = False,
    ) -> Restoration:
        """Puts a file, a folder or a whole bucket back as it was. It moves no data."""
        call = partial(
            self.restore_step,
            bucket,
            path,
            as_of=as_of,
            version=version,
            delete_later=delete_later,
            dry_run=dry_run,
        )
        done = Restoration.of(step := await call())
        while step.next is not None:
            done = done.then(step := await call(after=step.next))
        return done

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
        sha256: str | None = None,
    ) -> api.ObjectInfo:
        path, body = calls.object_path(bucket, key), Attested(data, length, sha256)
        headers = body.headers | calls.conditions(if_match, if_none_match)
        call = calls.put(path, body.async_chunks(), headers, content_type, metadata, body.query)
        return body.verified(await self._send(call))

    async def get(
        self,
        bucket: str,
        key: str,
        *,
        offset: int = 0,
        length: int | None = None,
        if_match: str | None = None,
        version: str | None = None,
    ) -> bytes:
        async with self.stream(
            bucket, key, offset=offset, length=length, if_match=if_match, version=version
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
        version: str | None = None,
    ) -> AsyncIterator[AsyncDownload]:
        state = Receiving(bucket, key, offset, length, if_match, version)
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

    async def open(self, bucket: str, key: str, *, version: str | None = None) -> AsyncFile:
        info = await self.stat(bucket, key, version=version)

        async def fetch(offset: int, length: int) -> bytes:
            return await self.get(
                bucket, key, offset=offset, length=length, if_match=info.etag, version=version
            )

        return AsyncFile(info, fetch)

    async def _send(self, call: Call[Result]) -> Result:
        with exchange.reaching(self.url):
            return call.result(await self._http.send(call.request(self._http)))

    async def _open(self, call: Call[None]) -> httpx.Response:
        with exchange.reaching(self.url):
            response = await self._http.send(call.request(self._http), stream=True)
            if not response.is_success:
                await response.aread()
        exchange.raise_for_problem(response)
        return response
