"""The blocking client."""

import contextlib
import io
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Self

import httpx

from nacre.sdk import calls, discovery
from nacre.sdk.calls import Call, Model
from nacre.sdk.edits import Edit, EditRequest
from nacre.sdk.files import RawFile
from nacre.sdk.receiving import Receiving
from nacre.sdk.sending import Sending, Source
from nacre_core.wire import api
from nacre_core.wire.access_keys import AccessKey, NewAccessKey
from nacre_core.wire.edits import MonitorState, Patching
from nacre_core.wire.errors import UnavailableError
from nacre_core.wire.grants import Grant, GrantInfo, Revocation
from nacre_core.wire.names import Grouping
from nacre_core.wire.operations import Identity, Job, Snapshot
from nacre_core.wire.reports import AuditSummary, Report

_FILE_BUFFER_BYTES = 1 << 20


class Download:
    """An object's `info`, the `length` that will come, and by iteration the bytes."""

    def __init__(self, info: api.ObjectInfo, length: int, chunks: Iterator[bytes]) -> None:
        self.info = info
        self.length = length
        self._chunks = chunks

    def __iter__(self) -> Iterator[bytes]:
        return self._chunks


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
        timeout_s: float = calls.DEFAULT_TIMEOUT_S,
        transport: httpx.BaseTransport | None = None,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        address = discovery.find(url, token, ca_file)
        self.url = address.url
        self._http = httpx.Client(transport=transport, **calls.http_options(address, timeout_s))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def status(self) -> api.Status:
        return self._send(calls.status())

    def create_bucket(
        self, name: str, *, profile: str | None = None, grouping: Grouping | None = None
    ) -> api.Bucket:
        """No error if the bucket exists with these settings."""
        return self._send(calls.set_bucket("PUT", name, profile, grouping))

    def change_bucket(
        self, name: str, *, profile: str | None = None, grouping: Grouping | None = None
    ) -> api.Bucket:
        """For later writes. Stored objects keep their settings."""
        return self._send(calls.set_bucket("PATCH", name, profile, grouping))

    def bucket(self, name: str) -> api.Bucket:
        return self._send(calls.bucket(name))

    def delete_bucket(self, name: str) -> None:
        self._send(calls.delete_bucket(name))

    def buckets(self) -> Iterator[api.Bucket]:
        after: str | None = ""
        while after is not None:
            page = self._send(calls.buckets(after))
            yield from page.buckets
            after = page.next

    def list_page(
        self,
        bucket: str,
        *,
        prefix: str = "",
        delimiter: str = "",
        after: str = "",
        limit: int = api.PAGE_ENTRIES_MAX,
    ) -> api.ObjectPage:
        return self._send(calls.objects(bucket, prefix, delimiter, after, limit))

    def objects(self, bucket: str, *, prefix: str = "") -> Iterator[api.ObjectInfo]:
        """Every object whose key begins with `prefix`, in order."""
        after: str | None = ""
        while after is not None:
            page = self.list_page(bucket, prefix=prefix, after=after)
            yield from page.objects
            after = page.next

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
    ) -> api.ObjectInfo:
        """Stores bytes, a binary file or an iterable of chunks, and returns once it is durable."""
        path, body = calls.object_path(bucket, key), Sending(data, length)
        headers = body.headers | calls.conditions(if_match, if_none_match)
        call = calls.put(path, body.chunks(), headers, content_type, metadata)
        return body.verified(self._send(call))

    def get(
        self,
        bucket: str,
        key: str,
        *,
        offset: int = 0,
        length: int | None = None,
        if_match: str | None = None,
    ) -> bytes:
        with self.stream(bucket, key, offset=offset, length=length, if_match=if_match) as download:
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
    ) -> Iterator[Download]:
        """One revision's bytes, resumed if the connection breaks. It ends whole, or raises."""
        state = Receiving(bucket, key, offset, length, if_match)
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

    def open(self, bucket: str, key: str) -> io.BufferedReader:
        """The object as it is now. After a change, reads raise `PreconditionFailedError`."""
        info = self.stat(bucket, key)

        def fetch(offset: int, length: int) -> bytes:
            return self.get(bucket, key, offset=offset, length=length, if_match=info.etag)

        return io.BufferedReader(RawFile(info, fetch), _FILE_BUFFER_BYTES)

    def stat(self, bucket: str, key: str) -> api.ObjectDetail:
        return self._send(calls.stat(bucket, key))

    def delete(self, bucket: str, key: str, *, if_match: str | None = None) -> None:
        self._send(calls.delete(bucket, key, if_match))

    def audit(
        self,
        bucket: str | None = None,
        key: str | None = None,
        *,
        coverage: float = 1.0,
        repair: bool = True,
        wait: bool = True,
    ) -> Report:
        """Without `wait`, the report has no verdict yet: follow it with `report`."""
        return self._send(calls.audit(bucket, key, coverage, repair, wait))

    def report(self, report_id: str) -> Report:
        return self._send(calls.report(report_id))

    def reports(self) -> Iterator[AuditSummary]:
        """Newest first."""
        after: str | None = ""
        while after is not None:
            page = self._send(calls.reports(after))
            yield from page.reports
            after = page.next

    def public_key(self) -> str:
        """In hex. It verifies the cluster's reports."""
        return self._send(calls.public_key()).public_key

    def create_grant(self, bucket: str, *, days: float = 30, label: str = "") -> Grant:
        """Its JSON is the file for `nacre audit --grant`, and a secret."""
        return self._send(calls.create_grant(bucket, days, label))

    def grants(self) -> Iterator[GrantInfo]:
        after: str | None = ""
        while after is not None:
            page = self._send(calls.grants(after))
            yield from page.grants
            after = page.next

    def revoke_grant(self, grant_id: str) -> Revocation:
        return self._send(calls.revoke_grant(grant_id))

    def create_key(
        self, *, read_only: bool = False, buckets: Iterable[str] | None = None, label: str = ""
    ) -> NewAccessKey:
        """For all buckets, or those named. Only this reply has the key's secrets."""
        return self._send(calls.create_key(read_only, buckets, label))

    def keys(self) -> Iterator[AccessKey]:
        after: str | None = ""
        while after is not None:
            page = self._send(calls.keys(after))
            yield from page.keys
            after = page.next

    def revoke_key(self, access_key: str) -> AccessKey:
        return self._send(calls.revoke_key(access_key))

    def collect(
        self,
        *,
        accept_catalog: bool = False,
        delete_unknown: bool = False,
        drop_snapshot: bool = False,
    ) -> api.Collection:
        """Frees all space that can safely be freed."""
        forced = {"delete_unknown": delete_unknown, "drop_snapshot": drop_snapshot}
        return self._send(calls.collect(accept_catalog=accept_catalog, **forced))

    def snapshot(self) -> Snapshot:
        """Copies the catalog to the nodes now."""
        return self._send(calls.snapshot())

    def nodes(self) -> list[api.NodeInfo]:
        return (self._send(calls.nodes())).nodes

    def add_node(self, name: str, url: str, *, zone: str | None = None) -> Identity:
        """Its JSON is the node.json for the node's directory, and a secret."""
        return self._send(calls.add_node(name, url, zone))

    def change_node(
        self,
        name: str,
        *,
        url: str | None = None,
        zone: str | None = None,
        draining: bool | None = None,
    ) -> api.NodeInfo:
        return self._send(calls.change_node(name, url, zone, draining))

    def replace_node(
        self, name: str, *, url: str | None = None, zone: str | None = None
    ) -> Identity:
        """Like `add_node`. What the old node held is moved or rebuilt."""
        return self._send(calls.replace_node(name, url, zone))

    def remove_node(self, name: str) -> None:
        self._send(calls.remove_node(name))

    def jobs(self) -> list[Job]:
        return (self._send(calls.jobs())).jobs

    def rebalance(self) -> Job:
        return self._send(calls.start_job("rebalance"))

    def recode(self, bucket: str) -> Job:
        """Begins to write anew whatever the bucket holds under an earlier profile."""
        return self._send(calls.start_job("recode", bucket))

    def monitor(self) -> MonitorState:
        return self._send(calls.monitor())

    def pin_monitor(
        self, *, period_s: float | None = None, threshold_bytes: int | None = None
    ) -> MonitorState:
        """Fixes α and β. One that is not given adapts."""
        return self._send(calls.pin_monitor(period_s, threshold_bytes))

    def patch(self) -> Patching:
        """Patches all pending pages in now."""
        return self._send(calls.patch())

    def _send(self, call: Call[Model]) -> Model:
        with calls.reaching(self.url):
            return call.result(self._http.send(call.request(self._http)))

    def _open(self, call: Call[Model]) -> httpx.Response:
        with calls.reaching(self.url):
            response = self._http.send(call.request(self._http), stream=True)
            if not response.is_success:
                response.read()
        calls.raise_for_problem(response)
        return response


def fetch_public_key() -> str:
    """From NACRE_URL or a local cluster. The route is open, so no token is needed or sent."""
    with Client(token="none") as client:  # noqa: S106
        return client.public_key()
