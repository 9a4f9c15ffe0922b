"""What the holder of a grant asks a gateway, and the signed answers. None of it names an object."""

import hashlib

from pydantic import Field

from nacre_core.wire.documents import Reply, Request, Signed
from nacre_core.wire.grants import GrantedNode, Hex
from nacre_core.wire.reports import ChainHead

GRANTED_PATH = "/v1/granted/"
MANIFEST_PATH, VERDICT_PATH = f"{GRANTED_PATH}manifest", f"{GRANTED_PATH}verdict"
RELAY_PATH = f"{GRANTED_PATH}nodes/"

PAGE_SEGMENTS_MAX, LOOK_UPS_MAX = 1024, 256
FINGERPRINT_BYTES = 8
# The end of a lock that is a legal hold.
HELD = 2**40

_ID = r"^[0-9a-f]{32}$"


class ListedSegment(Reply):
    header: Hex
    fragments: list[tuple[int, str]] = Field(description="Generation, and node.")
    unwritten: list[int]
    used_bytes: int = Field(ge=0, description="Of its plaintext, that any version needs.")
    locks: list[tuple[int, int]] = Field(description="Until when, and how many of those bytes.")

    @property
    def fingerprint(self) -> bytes:
        return hashlib.sha256(self.model_dump_json().encode()).digest()[:FINGERPRINT_BYTES]


class ManifestRequest(Request):
    """Either a stretch of the manifest, or some segments by their ids."""

    nonce: str = Field(pattern=_ID)
    after: str = Field(default="", pattern=r"^([0-9a-f]{32})?$")
    until: str | None = Field(default=None, pattern=_ID)
    known: str = Field(
        default="",
        pattern=r"^([0-9a-f]{16})*$",
        max_length=2 * FINGERPRINT_BYTES * PAGE_SEGMENTS_MAX,
        description="The fingerprints of entries that need not be sent.",
    )
    ids: list[Hex] | None = Field(default=None, max_length=LOOK_UPS_MAX)
    with_successors: bool = False
    report_number: int = Field(default=0, ge=0, lt=2**53, description="Whose hash is wanted.")


class WrappedKey(Reply):
    id: Hex
    key: Hex = Field(description="Under the grant's secret, by RFC 3394.")
    ticket: Hex


class Successors(Reply):
    size: int = Field(ge=0, description="Of the bytes that were written anew.")
    ids: list[Hex] = Field(description="The segments that have them now.")


class Manifest(Signed):
    """A part of it, as it is now."""

    grant_id: str
    nonce: str
    nodes: list[GrantedNode]
    keys: list[WrappedKey]
    segments: list[ListedSegment]
    until: Hex | None = Field(default=None, description="Where it ends. Null at the very end.")
    unmatched: list[int] = Field(default=[], description="Places in `known` that fit no entry.")
    successors: dict[Hex, Successors] = Field(default={}, description="By the old segment.")
    file_count: int | None = Field(default=None, description="Only with the first stretch.")
    file_bytes: int | None = None
    head: ChainHead | None = Field(default=None, description="Likewise.")
    report_digest: str | None = None
    signature: str = ""
