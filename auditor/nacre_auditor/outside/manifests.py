"""Where an outsider learns what a bucket holds: from its gateway, or from the grant's own list."""

import asyncio
import secrets
from bisect import bisect_right
from collections.abc import AsyncIterator, Sequence
from http import HTTPStatus
from typing import Any, NamedTuple, Protocol

from pydantic import BaseModel, ValidationError

from nacre_auditor.outside.access import GrantAccess, malformed, segment_of
from nacre_core import signing
from nacre_core.buffers import MIB
from nacre_core.format.segment import FormatError, parse_header
from nacre_core.nodes import rights
from nacre_core.nodes.client import Caller
from nacre_core.runtime.http.client import BadReplyError, ConnectError, Peer
from nacre_core.wire.api import Problem
from nacre_core.wire.errors import ForbiddenError, IntegrityError, UnreachableError
from nacre_core.wire.grants import Grant, GrantedSegment, WitnessVerdict
from nacre_core.wire.manifests import (
    LOOK_UPS_MAX,
    MANIFEST_PATH,
    PAGE_SEGMENTS_MAX,
    VERDICT_PATH,
    ListedSegment,
    Manifest,
    ManifestRequest,
)
from nacre_core.wire.names import printable

_DEADLINE_S = 120
_REPLY_BYTES_MAX = 32 * MIB

Entries = dict[bytes, ListedSegment]  # by segment id


class Changes(NamedTuple):
    """In a stretch of segment ids."""

    listed: Entries  # new, or not as they were known
    gone: list[bytes]
    until: bytes | None  # its last id, or None if it runs to the end


class Fates(NamedTuple):
    listed: Entries
    successors: dict[bytes, tuple[int, set[bytes]]]  # the bytes that moved, and where to


class Source(Protocol):
    first: Manifest | None  # the first stretch that was given
    bytes_transferred: int

    async def changes(self, after: bytes, until: bytes | None, known: Entries) -> Changes: ...

    async def look_up(self, ids: Sequence[bytes], *, with_successors: bool = False) -> Fates | None:
        """As they are now, or None if that cannot be asked."""

    async def tell(self, said: WitnessVerdict) -> None: ...


async def pages(source: Source) -> AsyncIterator[list[ListedSegment]]:
    after: bytes | None = b""
    while after is not None:
        listed, _, after = await source.changes(after, None, {})
        yield list(listed.values())


class GatewaySource:
    def __init__(
        self, grant: Grant, access: GrantAccess, caller: Caller, url: str, report_number: int = 0
    ) -> None:
        """The grant's signer must be the key that the outsider trusts."""
        self._grant = grant
        self._access = access
        self._caller = caller
        self._url = url
        self._report_number = report_number
        self.first: Manifest | None = None
        self.bytes_transferred = 0

    async def changes(self, after: bytes, until: bytes | None, known: Entries) -> Changes:
        found = await self._ask(
            after=after.hex(),
            until=until.hex() if until else None,
            known=b"".join(it.fingerprint for it in known.values()).hex(),
            report_number=self._report_number,
        )
        listed, end = _by_id(found.segments), bytes.fromhex(found.until) if found.until else None
        is_inside = end is None or (len(end) == 16 and after < end)
        if not is_inside or (until and not (end and end <= until)):
            raise malformed("does not cover what was asked for")
        if not all(after < it and (end is None or it <= end) for it in listed):
            raise malformed("has an entry out of its place")
        unmatched = set(found.unmatched)
        matched = (it for at, it in enumerate(known) if at not in unmatched)
        if end and end != until and end not in listed and end not in matched:
            raise malformed("stops where it has no entry")
        self.first = self.first or found
        absent = (it for at, it in enumerate(known) if at in unmatched and it not in listed)
        return Changes(listed, [it for it in absent if end is None or it <= end], end)

    async def look_up(self, ids: Sequence[bytes], *, with_successors: bool = False) -> Fates:
        fates = Fates({}, {})
        for first in range(0, len(ids), LOOK_UPS_MAX):
            some = [it.hex() for it in ids[first : first + LOOK_UPS_MAX]]
            found = await self._ask(ids=some, with_successors=with_successors)
            fates.listed.update(_by_id(found.segments))
            for old, heirs in found.successors.items():
                fates.successors[bytes.fromhex(old)] = (
                    heirs.size,
                    set(map(bytes.fromhex, heirs.ids)),
                )
        return fates

    async def tell(self, said: WitnessVerdict) -> None:
        await self._post(VERDICT_PATH, said)

    async def _ask(self, **fields: Any) -> Manifest:
        asked = ManifestRequest(nonce=secrets.token_hex(16), **fields)
        document = signing.load(await self._post(MANIFEST_PATH, asked), "The owner's manifest")
        key = bytes.fromhex(self._grant.signer)
        if not (isinstance(document, dict) and signing.is_signed(key, "manifest", document)):
            raise IntegrityError(
                f"The manifest from {self._url} is not signed with the cluster's key. Check the "
                "address, and tell the owner."
            )
        try:
            found = Manifest.model_validate(document)
        except ValidationError:
            raise malformed("is not one that this Nacre can read") from None
        if (found.grant_id, found.nonce) != (self._grant.id, asked.nonce):
            raise malformed("is the answer to another question")
        self._access.learn(found)
        return found

    async def _post(self, path: str, document: BaseModel) -> bytes:
        body = document.model_dump_json(exclude_defaults=True).encode()
        headers = {"Authorization": f"Bearer {self._grant.right}"}
        try:
            async with asyncio.timeout(_DEADLINE_S):
                line, peer = f"POST {path}", Peer(self._url, "")
                reply = await self._caller.call(peer, line, headers, [body], _REPLY_BYTES_MAX)
        except ConnectError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise self._no_answer(
                    "has a certificate that is not trusted",
                    "Set NACRE_CA_FILE to it, or to its issuer's.",
                ) from None
            raise self._no_answer(
                "speaks no TLS" if "SSL" in str(error) else "takes no connection"
            ) from None
        except (BadReplyError, OSError):
            raise self._no_answer("gave no usable answer in time") from None
        self.bytes_transferred += len(body) + len(reply.body)
        if reply.status in (HTTPStatus.OK, HTTPStatus.NO_CONTENT):
            return bytes(reply.body)
        try:
            reason = printable(Problem.model_validate_json(bytes(reply.body)).detail)[:300]
        except ValidationError:
            raise self._no_answer(
                f"answered with status {reply.status}, and not as Nacre does"
            ) from None
        if reply.status == HTTPStatus.FORBIDDEN:
            raise ForbiddenError(reason)
        raise self._no_answer("refused the call", reason)

    def _no_answer(
        self,
        what: str,
        advice: str = "If its address has changed, or has https in the place of http, use --url.",
    ) -> UnreachableError:
        return UnreachableError(f"The owner's gateway at {self._url} {what}. {advice}")


class GrantSource:
    """It lists what the bucket held when the grant was made."""

    first: Manifest | None = None
    bytes_transferred = 0

    def __init__(self, grant: Grant, access: GrantAccess) -> None:
        self._entries = _by_id([_entry(grant, it) for it in grant.segments])
        self._ids = sorted(self._entries)
        tickets = {segment_of(_entry(grant, it)).id: it.ticket for it in grant.segments}
        # Nodes take only the cluster's own tickets, so this ties the list to that key.
        signer = bytes.fromhex(grant.signer)
        for segment_id, ticket in tickets.items():
            if not rights.is_ticket(signer, grant.id, segment_id, bytes.fromhex(ticket)):
                raise IntegrityError(
                    "The grant has been altered: its list is not signed with the key that signed "
                    "its tickets. Ask for a fresh copy."
                )
        try:
            access.add(grant.nodes, grant.keys, {own.hex(): it for own, it in tickets.items()})
        except ValueError:
            raise malformed("has a key of the wrong length") from None

    async def changes(self, after: bytes, until: bytes | None, known: Entries) -> Changes:
        start = bisect_right(self._ids, after)
        ids = [
            it for it in self._ids[start : start + PAGE_SEGMENTS_MAX] if not until or it <= until
        ]
        end = ids[-1] if len(ids) == PAGE_SEGMENTS_MAX else until
        listed = {it: self._entries[it] for it in ids if known.get(it) != self._entries[it]}
        gone = [it for it in known if it not in self._entries and (end is None or it <= end)]
        return Changes(listed, gone, end)

    async def look_up(self, ids: Sequence[bytes], *, with_successors: bool = False) -> None:
        return None

    async def tell(self, said: WitnessVerdict) -> None:
        """There is nobody to tell."""


def _entry(grant: Grant, given: GrantedSegment) -> ListedSegment:
    try:
        return ListedSegment(
            header=given.header,
            fragments=[(generation, grant.nodes[at].name) for generation, at in given.fragments],
            unwritten=given.unwritten,
            used_bytes=parse_header(bytes.fromhex(given.header))[0].size,
            locks=[],
        )
    except (FormatError, IndexError):
        raise malformed("has an entry that cannot be read") from None


def _by_id(entries: Sequence[ListedSegment]) -> Entries:
    return {segment_of(it).id: it for it in entries}
