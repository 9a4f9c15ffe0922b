"""The documents for running a cluster: its nodes, its jobs and its snapshots."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from nacre_core.wire.api import NodeInfo
from nacre_core.wire.documents import Reply, Request
from nacre_core.wire.names import NODE_NAME, NODE_URL, ZONE, JobKind, is_service_url


def _reachable(url: str) -> str:
    if not is_service_url(url):
        raise ValueError("Its port or address is out of range. Give a port from 1 to 65535")
    return url


Url = Annotated[
    str,
    Field(pattern=f"^{NODE_URL}$", max_length=300, examples=["https://10.0.0.8:7410"]),
    AfterValidator(_reachable),
]
Zone = Annotated[str, Field(pattern=f"^{ZONE}$")]


class Identity(Reply):
    """A node's node.json. It is a secret, and ties a directory to one node of one cluster."""

    version: Literal[1] = 1
    cluster_id: str = Field(pattern=r"^[0-9a-f]{32}$")
    node_id: str = Field(pattern=r"^[0-9a-f]{32}$")
    name: str
    public_key: str = Field(pattern=r"^[0-9a-f]{64}$", description="The cluster's, for grants.")
    secret: str = Field(pattern=r"^[0-9a-f]{64}$", repr=False)
    tls: bool = False
    certificate: str = Field(default="", repr=False, description="With its key, in PEM.")


class NodeRequest(Request):
    name: str = Field(pattern=f"^{NODE_NAME}$")
    url: Url
    zone: Zone | None = Field(default=None, description="Default: one of its own.")


class Placing(Request):
    """What is not given stays as it is."""

    url: Url | None = None
    zone: Zone | None = None


class NodeChange(Placing):
    draining: bool | None = Field(default=None, description="Move all that it holds to others.")


class NodeList(Reply):
    nodes: list[NodeInfo]


class StopAdvice(Reply):
    node: str
    may_stop: bool = Field(description="Reads and writes would go on, with no data at risk.")
    is_stopped: bool = Field(default=False, description="It does not answer already.")
    reasons: list[str] = Field(description="Why it may not, each with what to do.")


class JobRequest(Request):
    kind: Literal["rebalance", "recode"]
    bucket: str | None = Field(default=None, description="The one to recode.")


class Job(Reply):
    kind: JobKind
    subject: str = Field(description="The node or the bucket.")
    share_done: float
    moved_bytes: int
    waiting_for: str | None = Field(description="What holds it up, and what to do about that.")
    started_at: datetime
    finished_at: datetime | None


class JobList(Reply):
    jobs: list[Job] = Field(description="Those under way, and those of the last week.")


class Snapshot(Reply):
    """A copy of the catalog on the nodes, so that a recovery need not replay the whole journal."""

    taken_at: datetime
    size: int
    object_count: int


class HistoriesRequest(Request):
    take_over: bool = Field(default=False, description="Make the other history's changes here too.")


class HistoryChange(Reply):
    is_other: bool = Field(description="Whether only the other history has it, or only this one.")
    kind: str = Field(description="object, bucket, key, grant, node, upload, part or report.")
    name: str
    action: str = Field(description="added, changed or deleted.")
    outcome: str | None = Field(default=None, description="Of taking it over.")


class Histories(Reply):
    """The changes that only one history of the catalog has."""

    changes: list[HistoryChange] = Field(description="The first 10,000.")
    change_count: int
    held: str | None = Field(description="Why writes are still stopped, if they are.")
