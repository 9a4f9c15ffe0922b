"""Calls to one storage node, which may be slow, broken or lying.

Every call has a total deadline and a limit on the reply's size, and follows no redirect.
"""

import asyncio
import contextlib
import secrets
import ssl
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from http import HTTPStatus
from typing import NamedTuple, Protocol, TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ValidationError

from nacre_core.buffers import KIB, MIB, Buffer
from nacre_core.format import proof
from nacre_core.format.entry import VOLUME_BYTES_MAX
from nacre_core.format.segment import KeyIds, Segment
from nacre_core.nodes.steps import Step
from nacre_core.runtime.http.client import BadReplyError, ConnectError, Peer, Reply
from nacre_core.runtime.process.batching import Batcher
from nacre_core.wire import node as wire
from nacre_core.wire.api import Problem
from nacre_core.wire.names import AwayKind, printable
from nacre_core.wire.node import FragmentName

Model = TypeVar("Model", bound=BaseModel)
Records = dict[int, memoryview]  # by stripe

# A call's deadline is the base deadline, plus the time that its work takes a slow disk or link.
_SLOW_BYTES_PER_S = 4 * MIB
_SLOW_FILE_S = 0.02
_RELAYED_S_MAX = 900
_DOCUMENT_BYTES_MAX = 16 * MIB
# Below this, a call costs more than its bytes, so reads that come together share one.
_BATCHED_READ_BYTES_MAX = 132 * KIB
# A node is not trusted to end its own inventory.
_INVENTORY_PAGES_MAX = 100_000
_NO_DISK = "has no disk: its directory is gone, or is another node's"
_STRANGER = "is not at its address: the process there has another node's directory"


class NodeError(Exception):
    """The node gave no usable answer. That proves nothing about its data."""

    def __init__(
        self,
        kind: AwayKind,
        detail: str,
        *,
        was_asked: bool = True,
        status: int | None = None,
        nobody_listens: bool = False,
    ) -> None:
        super().__init__(detail)
        self.kind: AwayKind = kind
        self.detail = detail
        self.was_asked = was_asked  # whether the node may have seen the request
        self.status = status  # if it answered, and refused
        self.nobody_listens = nobody_listens  # its machine said so

    @property
    def is_refusal(self) -> bool:
        """The node is there, but its disk would not take a write."""
        return self.status == HTTPStatus.SERVICE_UNAVAILABLE

    def kept(self) -> "NodeError":
        """A copy to hold on to. The original's traceback keeps a whole transfer's buffers alive."""
        copy = NodeError(self.kind, self.detail)
        vars(copy).update(vars(self))
        return copy


class FragmentMissingError(Exception):
    """The node admits that it has no such fragment."""


@dataclass
class Meter:
    bytes_transferred: int = 0


_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextlib.contextmanager
def metered(meter: Meter) -> Iterator[None]:
    """Counts the bodies of all calls made by this task, and by the tasks that it starts."""
    token = _meter.set(meter)
    try:
        yield
    finally:
        _meter.reset(token)


class Read(NamedTuple):
    name: FragmentName
    segment: Segment
    stripes: Sequence[int]

    @property
    def length(self) -> int:
        return len(self.stripes) * self.segment.record_bytes


class Challenged(NamedTuple):
    answers: list[wire.FragmentAnswer]
    proofs: dict[KeyIds, bytes]


class Caller(Protocol):
    """A pool of connections to the nodes, or a gateway that relays the calls."""

    async def call(
        self,
        peer: Peer,
        line: str,
        headers: Mapping[str, str],
        body: Sequence[Buffer],
        limit_bytes: int,
    ) -> Reply: ...


class NodeClient:
    def __init__(
        self,
        pool: Caller,
        url: str,
        authorization: str,
        *,
        sequence: Callable[[], int],
        deadline_s: float,
        tls_name: str,
        tickets: Mapping[bytes, bytes] | None = None,
    ) -> None:
        self.url = url
        self._pool = pool
        self._peer = Peer(url, tls_name)
        self._authorization = authorization
        self._tickets = {} if tickets is None else tickets
        self._sequence = sequence
        self._deadline_s = deadline_s
        self._unanswered: Read | None = None
        self._small_reads = Batcher(self._read)

    async def status(self, deadline_s: float) -> wire.NodeStatus:
        """A node that left a call for data unanswered counts as well only once it serves data."""
        status = _parse(await self._call("GET", "/v1/status", deadline_s), wire.NodeStatus)
        if read := self._unanswered:
            try:
                async with asyncio.timeout(deadline_s):
                    await self.challenge(secrets.token_bytes(8), [read])
                    await self._read([read])
            except TimeoutError:
                raise NodeError("stalled", "answers probes, but not calls for data") from None
            self._unanswered = None
        return status

    async def introduction(self, nonce: str) -> wire.Introduction:
        reply = await self._call("GET", f"{wire.INTRODUCTION_PATH}?{nonce}", self._deadline(0))
        return _parse(reply, wire.Introduction)

    async def headers(self, name: FragmentName) -> tuple[bytes, bytes]:
        """Unverified."""
        reply = await self._post("/v1/headers", wire.Names(names=[str(name)]), self._deadline(0))
        _require_count(found := _parse(reply, wire.Headers).headers, [name])
        return found[0]

    async def put(self, name: FragmentName, content: Buffer, *, in_reserve: bool = False) -> None:
        """Returns once the node has made the whole file durable."""
        path = f"/v1/fragments/{name}{'?reserve' * in_reserve}"
        _require_success(await self._call("PUT", path, self._deadline(len(content)), [content]))

    async def mend(
        self,
        name: FragmentName,
        segment: Segment,
        records: Sequence[Buffer],
        *,
        holes: bool = False,
    ) -> None:
        """Replaces these records, the header and the footer, and creates the file if need be."""
        body = [segment.header(name.number), *records]
        deadline_s = self._deadline(2 * segment.fragment_bytes)
        _require_success(
            await self._call("PATCH", f"/v1/fragments/{name}{'?holes' * holes}", deadline_s, body)
        )

    def records(
        self, name: FragmentName, segment: Segment, stripes: Sequence[int]
    ) -> asyncio.Future[Records]:
        """Unverified. What the node cannot read comes as zeros."""
        read = Read(name, segment, stripes)
        if read.length <= _BATCHED_READ_BYTES_MAX:
            return self._small_reads.do(read, kind=id(_meter.get()))
        return asyncio.create_task(self._read_alone(read))

    async def _read_alone(self, read: Read) -> Records:
        [found] = await self._read([read])
        if isinstance(found, FragmentMissingError):
            raise found
        return found

    async def _read(self, reads: list[Read]) -> list[Records | FragmentMissingError]:
        length = len(reads) + sum(read.length for read in reads)
        body = [wire.Reads(fragments=self._selections(reads)).model_dump_json().encode()]
        deadline_s = self._deadline(length, len(reads))
        with self._noting_silence(reads):
            reply = await self._call("POST", wire.READS_PATH, deadline_s, body, length)
        _require_success(reply)
        found: list[Records | FragmentMissingError] = []
        position = len(reads)
        if len(reply.body) < len(reads):
            raise NodeError("stalled", "sent a malformed reply")
        for (name, segment, stripes), exists in zip(reads, reply.body, strict=False):
            records: Records = {}
            for run in segment.runs(name.number, stripes) if exists else ():
                for stripe in run:
                    records[stripe] = reply.body[position : position + segment.record_bytes]
                    position += segment.record_bytes
            found.append(records if exists else FragmentMissingError(name))
        if position != len(reply.body):
            raise NodeError("stalled", "sent a malformed reply")
        return found

    async def challenge(self, alpha: bytes, asked: Sequence[Read], seed: bytes = b"") -> Challenged:
        """With `seed`, the node proves the blocks too."""
        challenge = wire.Challenge(alpha=alpha, seed=seed, fragments=self._selections(asked))
        deadline_s = self._deadline(sum(read.length for read in asked), len(asked))
        lengths = proof.lengths(read.segment for read in asked) if seed else {}
        limit = sum(lengths.values()) + sum(128 + 48 * len(read.stripes) for read in asked) + KIB
        body = [challenge.model_dump_json(exclude_defaults=True).encode()]
        with self._noting_silence(asked):
            reply = await self._call("POST", wire.CHALLENGES_PATH, deadline_s, body, limit)
        _require_success(reply)
        text, _, rest = bytes(reply.body).partition(b"\n")
        answers = _parse(reply._replace(body=memoryview(text)), wire.Answers).fragments
        _require_count(answers, asked)
        if len(rest) != sum(lengths.values()):
            raise NodeError("stalled", "sent a malformed proof")
        return Challenged(answers, proof.split(rest, lengths))

    async def step(self, step: Step, asked: Sequence[Read], reply_bytes: int) -> bytes | None:
        """Sends `step` with these fragments. None if the node has lost the job."""
        challenge = step.challenge.model_copy(update={"fragments": self._selections(asked)})
        body = [step._replace(challenge=challenge).pack()]
        deadline_s = self._deadline(reply_bytes + sum(read.length for read in asked), len(asked))
        with self._noting_silence(asked):
            reply = await self._call("POST", wire.PROOFS_PATH, deadline_s, body, reply_bytes)
        if reply.status == HTTPStatus.NOT_FOUND:
            return None
        _require_success(reply)
        if len(reply.body) != reply_bytes:
            raise NodeError("stalled", "sent a malformed proof")
        return bytes(reply.body)

    async def relay(self, path: str, body: Buffer, limit_bytes: int) -> Reply:
        """An outsider's call, as it came. The outsider has the deadline that counts."""
        return await self._call("POST", path, _RELAYED_S_MAX, [body], limit_bytes)

    async def maps(self, asked: Sequence[Read]) -> list[bytes]:
        """See `wire.Maps`."""
        document = wire.Reads(fragments=self._selections(asked))
        deadline_s = self._deadline(sum(read.length for read in asked), len(asked))
        signatures = _parse(
            await self._post("/v1/maps", document, deadline_s), wire.Maps
        ).signatures
        _require_count(signatures, asked)
        return signatures

    async def take_scrub_findings(self) -> list[str]:
        reply = await self._call("POST", "/v1/scrub-findings", self._deadline(0))
        return _parse(reply, wire.Names).names

    async def revoke(self, grant_ids: list[str], deadline_s: float) -> None:
        document = wire.Revocations(grant_ids=grant_ids)
        _require_success(await self._post("/v1/revocations", document, deadline_s))

    async def sizes(self, names: Sequence[FragmentName]) -> list[int | None]:
        return await self._for_each("/v1/sizes", names)

    async def copies(self, segment_id: bytes, deadline_s: float) -> list[FragmentName]:
        """The files that it says it has of this segment."""
        reply = await self._post("/v1/copies", wire.SegmentName(id=segment_id), deadline_s)
        names = FragmentName.among(_parse(reply, wire.Names).names)
        return [name for name in names if name.segment_id == segment_id]

    async def delete(self, names: Sequence[FragmentName]) -> dict[FragmentName, int]:
        """The bytes freed, for each fragment that is now gone."""
        freed = zip(names, await self._for_each("/v1/deletions", names), strict=True)
        return {name: size for name, size in freed if size is not None}

    async def inventory(self) -> AsyncIterator[list[str]]:
        """The names of all its files, a page at a time."""
        deadline_s, after = self._deadline(0, wire.BATCH_FRAGMENTS_MAX), ""
        for _ in range(_INVENTORY_PAGES_MAX):
            reply = await self._call("GET", f"/v1/inventory?after={quote(after)}", deadline_s)
            page = _parse(reply, wire.Inventory)
            yield page.names
            if page.next is None or page.next <= after:
                return
            after = page.next

    async def append(self, entries: Sequence[bytes]) -> None:
        """Returns once the node has made them durable."""
        body = b"".join(entries)
        deadline_s = self._deadline(len(body))
        _require_success(await self._call("POST", wire.JOURNAL_PATH, deadline_s, [body]))

    async def volumes(self) -> list[int]:
        reply = await self._call("GET", wire.JOURNAL_PATH, self._deadline(0))
        return _parse(reply, wire.Volumes).numbers

    async def volume(self, number: int) -> bytes:
        """Unverified."""
        path, deadline_s = f"{wire.JOURNAL_PATH}/volume?{number}", self._deadline(16 * MIB)
        reply = await self._call("GET", path, deadline_s, limit_bytes=VOLUME_BYTES_MAX)
        _require_success(reply)
        return bytes(reply.body)

    async def trim(self, first_volume: int) -> None:
        asked, deadline_s = wire.Trim(first_volume=first_volume), self._deadline(0, 1000)
        _require_success(await self._post(f"{wire.JOURNAL_PATH}/trim", asked, deadline_s))

    @contextlib.contextmanager
    def _noting_silence(self, reads: Sequence[Read]) -> Iterator[None]:
        try:
            yield
        except NodeError:
            if reads:
                self._unanswered = reads[0]._replace(stripes=reads[0].stripes[:1])
            raise

    def _selections(self, reads: Iterable[Read]) -> list[wire.Selection]:
        return [
            wire.Selection(
                name=str(name),
                header=segment.header(name.number),
                ranges=wire.ranges_of(stripes),
                ticket=self._tickets.get(segment.id)
                or self._tickets.get(segment.key_ids.grant, b""),
            )
            for name, segment, stripes in reads
        ]

    def _deadline(self, size: int, file_count: int = 1) -> float:
        return self._deadline_s + size / _SLOW_BYTES_PER_S + file_count * _SLOW_FILE_S

    async def _for_each(self, path: str, names: Sequence[FragmentName]) -> list[int | None]:
        document = wire.Names(names=[str(name) for name in names])
        reply = await self._post(path, document, self._deadline(0, len(names)))
        sizes = _parse(reply, wire.Sizes).sizes
        _require_count(sizes, names)
        return sizes

    async def _post(self, path: str, document: BaseModel, deadline_s: float) -> Reply:
        body = document.model_dump_json(exclude_defaults=True).encode()
        return await self._call("POST", path, deadline_s, [body])

    async def _call(
        self,
        method: str,
        path: str,
        deadline_s: float,
        body: Sequence[Buffer] = (),
        limit_bytes: int = _DOCUMENT_BYTES_MAX,
    ) -> Reply:
        headers = {
            "Authorization": self._authorization,
            wire.SEQUENCE_HEADER: str(self._sequence()),
        }
        try:
            async with asyncio.timeout(deadline_s):
                line = f"{method} {path}"
                reply = await self._pool.call(self._peer, line, headers, body, limit_bytes)
        except TimeoutError:
            raise NodeError("stalled", f"gave no answer within {deadline_s:.0f} s") from None
        except ConnectError as error:
            raise NodeError(
                "offline",
                self._why_unreachable(error),
                was_asked=False,
                nobody_listens=isinstance(error.__cause__, ConnectionRefusedError),
            ) from None
        except BadReplyError as error:
            raise NodeError("stalled", str(error)) from None
        except OSError:
            raise NodeError("offline", "broke off the call") from None
        if meter := _meter.get():
            meter.bytes_transferred += sum(map(len, body)) + len(reply.body)
        return reply

    def _why_unreachable(self, error: ConnectError) -> str:
        if isinstance(error.__cause__, ssl.SSLCertVerificationError):
            return _STRANGER
        if isinstance(error.__cause__, ssl.SSLError):
            return f"speaks no TLS at {self.url}"
        return f"takes no connection at {self.url}"


def _require_success(reply: Reply) -> None:
    if reply.status in (HTTPStatus.OK, HTTPStatus.NO_CONTENT):
        return
    if reply.status == HTTPStatus.UNAUTHORIZED:
        raise NodeError("offline", _STRANGER)
    try:
        problem = Problem.model_validate_json(bytes(reply.body))
        reason, code = printable(problem.detail)[:200], problem.code
    except ValidationError:
        reason, code = "no reason given", ""
    if code == wire.DiskAwayError.code:
        raise NodeError("offline", _NO_DISK, status=reply.status)
    if code == wire.NodeAwayError.code:
        raise NodeError("offline", "cannot be reached through the gateway")
    what = "the grant" if reply.status == HTTPStatus.FORBIDDEN else f"the call with {reply.status}"
    raise NodeError("stalled", f"refused {what}: {reason.rstrip('.')}", status=reply.status)


def _parse(reply: Reply, model: type[Model]) -> Model:
    _require_success(reply)
    try:
        return model.model_validate_json(bytes(reply.body))
    except ValidationError:
        raise NodeError("stalled", "sent a malformed reply") from None


def _require_count(answered: Sequence[object], asked: Sequence[object]) -> None:
    if len(answered) != len(asked):
        raise NodeError("stalled", f"answered for {len(answered)} of {len(asked)} fragments")
