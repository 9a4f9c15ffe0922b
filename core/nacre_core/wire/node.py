"""What gateways and auditors say to a node, and what it answers."""

import hashlib
import hmac
import re
from collections.abc import Iterable
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from nacre_core.wire.errors import InvalidRequestError, UnavailableError
from nacre_core.wire.names import NODE_NAME, DamageKind

INTRODUCTION_PATH = "/v1/introduction"
JOURNAL_PATH = "/v1/journal"
READS_PATH, CHALLENGES_PATH, PROOFS_PATH = "/v1/reads", "/v1/challenges", "/v1/proofs"
GRANTED_PATHS = (READS_PATH, CHALLENGES_PATH, PROOFS_PATH)
SEQUENCE_HEADER = "nacre-sequence"

BATCH_FRAGMENTS_MAX = 1024
INVENTORY_NAMES_MAX = 10_000
VOLUMES_MAX = 1_000_000

_FRAGMENT_NAME = re.compile(r"([0-9a-f]{32})\.(0|[1-9][0-9]?)\.(0|[1-9][0-9]{0,8})")

Count = Annotated[int, Field(ge=0, lt=2**62)]
# An error for each bad item would take hundreds of times the memory of the message.
Items = Field(fail_fast=True)
Batch = Field(max_length=BATCH_FRAGMENTS_MAX, fail_fast=True)


Lack = Literal["bytes", "inodes", "writing"]
LACKS: dict[Lack, str] = {
    "bytes": "is full. Delete objects, or add a node.",
    "inodes": "has no free inodes, so it takes no more files. Delete objects, or add a node.",
    "writing": "is read-only. Check it, and mount it again.",
}


class DiskAwayError(UnavailableError):
    """The node runs, but its own disk is not in its place."""

    code = "disk-away"


class NodeAwayError(UnavailableError):
    """A gateway could not pass an outsider's call on."""

    status, code = 502, "node-away"


class FragmentName(NamedTuple):
    """One placed copy of a fragment. As text, it is the name of the file."""

    segment_id: bytes
    number: int
    generation: int

    @classmethod
    def parse(cls, text: str) -> "FragmentName":
        match = _FRAGMENT_NAME.fullmatch(text)
        if not match:
            raise InvalidRequestError(f"{text[:60]!r} is not a fragment name.")
        return cls(bytes.fromhex(match[1]), int(match[2]), int(match[3]))

    @classmethod
    def among(cls, texts: Iterable[str]) -> list["FragmentName"]:
        return [cls.parse(text) for text in texts if _FRAGMENT_NAME.fullmatch(text)]

    def __str__(self) -> str:
        return f"{self.segment_id.hex()}.{self.number}.{self.generation}"


def ranges_of(stripes: Iterable[int]) -> list[tuple[int, int]]:
    """The first stripe and the count of each run of consecutive stripes."""
    ranges: list[tuple[int, int]] = []
    for stripe in sorted(stripes):
        if ranges and sum(ranges[-1]) == stripe:
            ranges[-1] = ranges[-1][0], ranges[-1][1] + 1
        else:
            ranges.append((stripe, 1))
    return ranges


def stripes_in(ranges: Iterable[tuple[int, int]], stripe_count: int) -> list[int]:
    stripes: list[int] = []
    for first, count in ranges:
        if (stripes and first <= stripes[-1]) or first + count > stripe_count:
            raise InvalidRequestError("The ranges overlap, or leave the fragment.")
        stripes += range(first, first + count)
    return stripes


def digest_of(grant_ids: Iterable[str]) -> str:
    return hashlib.sha256(",".join(sorted(grant_ids)).encode()).hexdigest()


class Message(BaseModel):
    model_config = ConfigDict(
        frozen=True, defer_build=True, ser_json_bytes="base64", val_json_bytes="base64"
    )


class Introduction(Message):
    """Who a node says it is. It tells anyone, since a recovery needs that to derive its secret.

    Its proof covers the address at which it was called, so another cannot pass it off as its own.
    """

    cluster_id: str = Field(pattern=r"^[0-9a-f]{32}$")
    node_id: str = Field(pattern=r"^[0-9a-f]{32}$")
    name: str = Field(pattern=f"^{NODE_NAME}$")
    host: str = Field(default="", max_length=100)
    port: int = 0
    proof: bytes = b""

    def proof_for(self, secret: str, nonce: str) -> bytes:
        said = ["nacre/1/introduction", nonce, self.name, self.host, str(self.port)]
        return hmac.digest(secret.encode(), "\n".join(said).encode(), "sha256")


class Headers(Message):
    """For each name, what its file begins and ends with."""

    headers: list[tuple[bytes, bytes]] = Items


class Tip(Message):
    """Where a node's share of the journal ends."""

    number: Count = 0
    id: bytes = Field(default=b"", max_length=16)
    contested: Count = 0  # the last number under which it was given two entries


class Volumes(Message):
    numbers: list[Count] = Field(max_length=VOLUMES_MAX, fail_fast=True)


class Trim(Message):
    first_volume: Count  # that is kept


class NodeStatus(Message):
    free_bytes: Count
    total_bytes: Count
    sequence: Count  # the highest catalog sequence number that the node has seen
    kernel: str = Field(pattern=r"^[a-z0-9]{1,16}$")
    revocations: str | None  # the digest of those it knows; None if not told since its start
    lack: Lack = "bytes"  # why no more is free
    run: str = Field(default="", max_length=32, pattern=r"^[0-9a-f]*$")  # new at each start
    resumed_at: Count = 0  # its sequence number at that start
    journal: Tip = Tip()
    disk: str = Field(default="", max_length=32)  # the same for nodes on one file system
    version: str = Field(default="", pattern=r"^[0-9A-Za-z.+-]{0,32}$")  # of Nacre
    scrub_findings: Count
    scrubbed_at: float | None = Field(ge=0, lt=2**35)


class Revocations(Message):
    grant_ids: list[str] = Items


class Names(Message):
    names: list[str] = Batch


class SegmentName(Message):
    id: bytes = Field(min_length=16, max_length=16)


class Sizes(Message):
    """For each name, the file's length, or None if there is none or it cannot be deleted."""

    sizes: list[Count | None] = Items


class Inventory(Message):
    names: list[str] = Field(max_length=INVENTORY_NAMES_MAX, fail_fast=True)
    next: str | None


class Selection(Message):
    """Some stripes of one fragment."""

    name: str
    header: bytes  # what the file should start and end with; the node trusts no header on disk
    ranges: list[tuple[Count, Count]] = Items  # first stripe and count, in stripe order
    ticket: bytes = Field(default=b"", max_length=64)  # under a grant


class Reads(Message):
    """The reply has a byte for each, 1 if its file exists; then those files' records, in order."""

    fragments: list[Selection] = Batch


class Maps(Message):
    """For each fragment, the signatures recorded beside its blocks, joined in stripe order.

    Where parity rotates, there is one for each stripe of a whole turn.

    Empty if the file or one of its trailers is not as it should be. No block is read.
    """

    signatures: list[bytes] = Items


class Challenge(Message):
    """The reply is Answers, a line feed, and with `seed` the proofs. They omit admitted damage."""

    alpha: bytes = Field(min_length=8, max_length=8)
    seed: bytes = Field(default=b"", max_length=64)
    fragments: list[Selection] = Batch


class FragmentAnswer(Message):
    signatures: bytes = b""  # one for each challenged stripe, of the bytes now on disk
    file_damage: DamageKind | None = None  # absence, length, header or footer
    block_damage: dict[int, DamageKind] = {}  # by stripe


class Answers(Message):
    fragments: list[FragmentAnswer] = Items


def is_nearly_full(free_bytes: int, total_bytes: int) -> bool:
    return free_bytes < min(total_bytes / 20, 16 << 30)
