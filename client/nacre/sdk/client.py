"""The blocking client."""

import contextlib
import io
import os
import time
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from functools import partial
from typing import Concatenate, ParamSpec, Self

import httpx

from nacre.sdk import calls, discovery, exchange, file_calls, methods, sharing_calls
from nacre.sdk.edits import Edit, EditRequest
from nacre.sdk.exchange import Call, Item, Page, Result
from nacre.sdk.files import RawFile
from nacre.sdk.receiving import Receiving
from nacre.sdk.sending import Attested, Sending, Source
from nacre_core.wire import api
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.versions import Restoration

P = ParamSpec("P")

_FILE_BUFFER_BYTES = 1 << 20


class Download:
    """An object's `info`, the `length` that will come, and by iteration the bytes."""

    def __init__(self, info: api.ObjectInfo, length: int, chunks: Iterator[bytes]) -> None:
        self.info = info
        self.length = length
        self._chunks = chunks

    def __iter__(self) -> Iterator[bytes]:
        return self._chunks


def _method(function: Callable[P, Call[Result]]) -> Callable[Concatenate["Client", P], Result]:
    @methods.like(function, "Client")
    def method(self: "Client", *args: P.args, **kwargs: P.kwargs) -> Result:
        return self._send(function(*args, **kwargs))

    return method


def _listing(
    function: Callable[P, Call[Page[Item]]],
) -> Callable[Concatenate["Client", P], Iterator[Item]]:
    @methods.like(function, "Client", Iterator)
    def method(self: "Client", *args: P.args, **kwargs: P.kwargs) -> Iterator[Item]:
        call = function(*args, **kwargs)
        after: str | None = ""
        while after is not None:
            page = self._send(call.after(after))
            yield from page.items
            after = page.next

    return method


class Client:
    """Safe to share between threads. Every failure is a `NacreError`.

    Without `url` and `token` it uses NACRE_URL and NACRE_TOKEN, or else a local `nacre up`.
    `timeout_s` limits silence on a connection, not the length of a transfer. `ca_file`, or
    NACRE_CA_FILE, has the certificates to trust for HTTPS, in place of the usual ones.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        timeout_s: float = exchange.DEFAULT_TIMEOUT_S,
        transport: httpx.BaseTransport | None = None,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        address = discovery.find(url, token, ca_file)
        self.url = address.url
        self._http = httpx.Client(transport=transport, **exchange.http_options(address, timeout_s))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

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

    def objects(self, bucket: str, *, prefix: str = "") -> Iterator[api.ObjectInfo]:
        """Every object whose key begins with `prefix`, in order."""
        after: str | None = ""
        while after is not None:
            page = self.list_page(bucket, prefix=prefix, after=after)
            yield from page.objects
            after = page.next

    def restore(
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
        done = Restoration.of(step := call())
        while step.next is not None:
            done = done.then(step := call(after=step.next))
        return done

    def put(
        self,
        bucket: str,
        key: str,
        data: Source,
        *,
        length: int | None = None,
        content_type: str | None = None,
        metadata: Mapping[str, str] | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        sha256: str | None = None,
    ) -> api.ObjectInfo:
        """Stores bytes, a binary file or an iterable of chunks, and returns once it is durable.

        The cluster verifies its SHA-256: the one that you give in hex, or else that of `data`.
        """
        path, body = calls.object_path(bucket, key), Attested(data, length, sha256)
        headers = body.headers | calls.conditions(if_match, if_none_match)
        call = calls.put(path, body.chunks(), headers, content_type, metadata, body.query)
        return body.verified(self._send(call))

    def get(
        self,
        bucket: str,
        key: str,
        *,
        offset: int = 0,
        length: int | None = None,
        if_match: str | None = None,
        version: str | None = None,
    ) -> bytes:
        with self.stream(
            bucket, key, offset=offset, length=length, if_match=if_match, version=version
        ) as download:
            return b"".join(download)

    @contextlib.contextmanager
    def stream(
        self,
        bucket: str,
        key: str,
        *,
        offset: int = 0,
        length: int | None = None,
        if_match: str | None = None,
        version: str | None = None,
    ) -> Iterator[Download]:
        """One revision's bytes, resumed if the connection breaks. It ends whole, or raises."""
        state = Receiving(bucket, key, offset, length, if_match, version)
        response = self._open(state.call())

        def chunks() -> Iterator[bytes]:
            nonlocal response
            while True:
                with contextlib.suppress(httpx.TransportError):
                    yield from map(state.take, response.iter_bytes())
                if not state.remaining:
                    return
                state.require_resumable()
                response = self._open(state.call())
                state.begin(response)

        try:
            yield Download(state.begin(response), state.remaining, chunks())
        finally:
            response.close()

    def edit(
        self,
        bucket: str,
        key: str,
        *edits: Edit,
        if_match: str | None = None,
        idempotency_key: str | None = None,
    ) -> api.ObjectInfo:
        """Makes all the edits or none. Every offset counts in the object as it was before them.

        If the data is bytes, a failure that may pass is retried for a few seconds.
        """
        request = EditRequest(calls.object_path(bucket, key), edits, if_match, idempotency_key)
        while True:
            try:
                return self._send(request.call(Sending.chunks))
            except UnavailableError as error:
                time.sleep(request.wait_s(error))

    def open(self, bucket: str, key: str, *, version: str | None = None) -> io.BufferedReader:
        """The object as it is now. After a change, reads raise `PreconditionFailedError`."""
        info = self.stat(bucket, key, version=version)

        def fetch(offset: int, length: int) -> bytes:
            return self.get(
                bucket, key, offset=offset, length=length, if_match=info.etag, version=version
            )

        return io.BufferedReader(RawFile(info, fetch), _FILE_BUFFER_BYTES)

    def _send(self, call: Call[Result]) -> Result:
        with exchange.reaching(self.url):
            return call.result(self._http.send(call.request(self._http)))

    def _open(self, call: Call[None]) -> httpx.Response:
        with exchange.reaching(self.url):
            response = self._http.send(call.request(self._http), stream=True)
            if not response.is_success:
                response.read()
        exchange.raise_for_problem(response)
        return response


def send(client: Client, call: Call[Result]) -> Result:
    """For the command line's own calls, which are no part of the SDK."""
    return client._send(call)


def fetch_public_key() -> str:
    """From NACRE_URL or a local cluster. The route is open, so no token is needed or sent."""
    with Client(token="none") as client:  # noqa: S106
        return client.public_key()
