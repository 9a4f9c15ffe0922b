"""A grant, which lets an outsider audit one bucket, and the requests that manage grants."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from nacre_core.wire.documents import Reply, Request, Signed
from nacre_core.wire.names import Verdict

GRANT_SEGMENTS_MAX = 200_000

Hex = Annotated[str, Field(pattern=r"^([0-9a-f]{2})+$")]


class GrantRequest(Request):
    bucket: str
    days: float = Field(default=30, gt=0, le=3660, description="Until it expires.")
    label: str = Field(default="", max_length=200, pattern=r"^[^\x00]*$", description="Who has it.")


class WitnessVerdict(Reply):
    """What a witness last said. It is the witness's own word."""

    verdict: Verdict
    at: datetime = Field(description="When the cluster heard it.")
    report_number: int = Field(ge=1, lt=2**53)
    alerts: list[Annotated[str, Field(max_length=300)]] = Field(max_length=10)
    public_key: str = Field(pattern=r"^[0-9a-f]{64}$")


class GrantInfo(Reply):
    id: str
    bucket: str
    label: str
    created_at: datetime
    expires_at: datetime
    revoked_at: datetime | None
    witness: WitnessVerdict | None = None


class GrantPage(Reply):
    grants: list[GrantInfo]
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


class Revocation(GrantInfo):
    nodes_untold: list[str] = Field(description="Away now. Each is told when it is next seen.")
    journalled: bool = Field(
        default=True,
        description="False if too few nodes took it, so that losing the catalog now would undo it.",
    )


class GrantedNode(Reply):
    name: str
    url: str
    right: str = Field(pattern=r"^[0-9a-f.]+$", description="Opens this node, and no other.")
    tls_name: str = Field(default="", description="What its certificate must say.")


class GrantedSegment(Reply):
    header: Hex
    ticket: Hex = Field(description="Shows a node that the segment is in the grant.")
    fragments: list[tuple[int, int]] = Field(description="Generation, and place in `nodes`.")
    unwritten: list[int]


class Grant(Signed):
    """A secret: it holds the bucket's grant keys. It cannot read, write or delete."""

    version: Literal[1] = 1
    id: str
    cluster_id: str
    bucket: str
    created_at: datetime
    expires_at: datetime
    keys: dict[Hex, Hex] = Field(repr=False)
    nodes: list[GrantedNode] = Field(repr=False)
    segments: list[GrantedSegment] = Field(repr=False, description="Empty if there are too many.")
    authority: str = Field(default="", repr=False, description="Of the nodes' certificates.")
    file_count: int | None = None
    file_bytes: int | None = None
    url: str | None = Field(default=None, description="Of the cluster's gateways.")
    right: str = Field(
        default="",
        pattern=r"^[0-9a-f.]*$",
        repr=False,
        description="Opens the gateways. Without it, the grant is only for its own `segments`.",
    )
    secret: Hex | None = Field(default=None, repr=False, description="Unwraps later keys.")
    signer: Hex
    signature: str = ""
