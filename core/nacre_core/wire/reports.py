"""The documents of an audit."""

from datetime import datetime
from typing import Literal

from pydantic import (
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
)

from nacre_core.wire.deposits import DepositCheck
from nacre_core.wire.documents import Reply, Request, Signed
from nacre_core.wire.events import LogHead
from nacre_core.wire.names import FindingKind, Verdict

REPORT_VERSION = 1

AlertEvent = Literal[
    "damage",
    "loss",
    "node-away",
    "node-back",
    "catalog",
    "catalog-well",
    "undo-cut",
    "deposit",
    "unchecked",
    "well",
    "altered",
    "data-left",
    "lock-broken",
    "chain-changed",
]

# A later release may add fields to a report, which a program may want to read.
_KEEP_UNKNOWN = ConfigDict(extra="allow")


class AuditRequest(Request):
    bucket: str | None = Field(default=None, description="Without it, the whole cluster.")
    key: str | None = Field(
        default=None, description="One object. If it ends in / and is none, all below it."
    )
    prefix: str | None = Field(default=None, description="A folder, in the place of `key`.")
    coverage: float = Field(default=1.0, gt=0, le=1, description="The share of bytes to challenge.")
    repair: bool = True
    wait: bool = Field(
        default=True, description="Reply with the report, and not 202 with its address."
    )


class Finding(Reply):
    """One fragment's fault, or one node's absence."""

    model_config = _KEEP_UNKNOWN

    node: str
    kind: FindingKind
    bucket: str | None = Field(description="With `key`, an object that the fault touches.")
    key: str | None
    version: str | None = Field(default=None, description="If it is old, or S3 has an id for it.")
    repaired: bool
    blamed: bool = Field(description="Whether the evidence shows the node to be at fault.")
    segment: str
    fragment: int
    generation: int
    groups: list[tuple[int, int]] = Field(description="Runs of bad blocks: first and last group.")
    detail: str


class ObjectName(Reply):
    model_config = _KEEP_UNKNOWN

    bucket: str
    key: str
    version: str | None = Field(default=None, description="If it is old, or S3 has an id for it.")

    def __str__(self) -> str:
        return f"{self.bucket}/{self.key}" + f" (version {self.version})" * bool(self.version)

    @model_serializer(mode="wrap")
    def _without_null(self, anew: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        """So that a name without a version stays what programs compare it with."""
        return {name: it for name, it in anew(self).items() if it is not None}


class RowFinding(Reply):
    """One row of the catalog that was not as it should be."""

    model_config = _KEEP_UNKNOWN

    table: str
    kind: str = Field(
        description="altered, missing, stale, extra, miscounted, misplaced or broken."
    )
    bucket: str | None = None
    key: str | None = Field(default=None, description="With `bucket`, an object that it touches.")
    repaired: bool

    def __str__(self) -> str:
        owner = "/".join(filter(None, (self.bucket, self.key)))
        state = "repaired" if self.repaired else "not repaired"
        return f"A row of {self.table}{owner and f' for {owner}'} was {self.kind}: {state}."


class CatalogCheck(Reply):
    """What came of holding the catalog against the snapshot and the journal on the nodes."""

    model_config = _KEEP_UNKNOWN

    rows_checked: int = 0
    entries_checked: int = 0
    entries_short: int = Field(default=0, description="Of the journal, that had too few copies.")
    bytes_transferred: int = Field(default=0, description="Not counted in the report's own.")
    finding_count: int = 0
    findings: list[RowFinding] = Field(default=[], description="The first 1,000.")

    def __str__(self) -> str:
        checked = f"Checked the catalog of names ({self.rows_checked:,} rows) against the nodes."
        wrong = f"Wrong rows: {self.finding_count:,}." if self.finding_count else "No row is wrong."
        short = f" Changes with too few copies: {self.entries_short:,}." * bool(self.entries_short)
        return f"{checked} {wrong}{short}"


class ChainHead(Signed):
    """The cluster's own signed word on its last report."""

    model_config = _KEEP_UNKNOWN

    cluster_id: str
    number: int = Field(ge=0, lt=2**53)
    digest: str | None
    signature: str = ""


class WitnessRound(Reply):
    """What a witness adds to its report. Changes count from its round before."""

    model_config = _KEEP_UNKNOWN

    grant_id: str
    cluster_key: str
    is_complete: bool = Field(default=True, description="The round ran to its end.")
    bytes_by_own_hashes: int = Field(default=0, description="Of `bytes_covered`.")
    bytes_by_tags_only: int = Field(default=0, description="The rest of it.")
    bytes_taken_in: int = Field(default=0, description="Stored bytes, hashed in this round.")
    segments_not_taken_in: int = Field(default=0, description="Though it tried.")
    manifest_bytes: int = Field(default=0, description="Traffic, beside `bytes_transferred`.")
    bytes_listed: int = Field(default=0, description="Without parity, as all that follow.")
    bytes_added: int = 0
    bytes_replaced: int = Field(default=0, description="Written anew, by the owner's word.")
    bytes_left: int = Field(default=0, description="Gone, and not replaced.")
    locked_bytes_left: int = 0
    head: ChainHead | None = None
    alerts: list[str] = Field(default=[], description="In words.")


class AuditSummary(Reply):
    id: str
    number: int | None = Field(description="Its place in the chain. Null while the audit runs.")
    origin: str = Field(
        description="request, pass, sample, node, queue, catalog, deposit, grant or witness."
    )
    scope: str
    bucket: str | None
    key: str | None
    coverage: float
    repair: bool
    started_at: datetime
    finished_at: datetime | None = Field(description="Null while the audit runs.")
    verdict: Verdict | None = Field(description="Null while the audit runs.")
    bytes_covered: int = Field(description="Stored bytes that were checked, parity included.")
    bytes_transferred: int = Field(description="Bodies between auditor and nodes, with repair.")
    finding_count: int
    prefix: str | None = Field(default=None, description="The folder of `bucket`, if it is of one.")
    file_count: int | None = Field(default=None, description="Null in an old report.")
    file_bytes: int | None = Field(default=None, description="Their own, without parity.")
    is_sample: bool = Field(default=False, description="It checked random parts of those files.")
    is_whole: bool = Field(default=False, description="Those are all the files in its scope.")


class Detection(Reply):
    """Had so many groups been damaged, the sample would have met one with this chance."""

    model_config = _KEEP_UNKNOWN

    damaged_share: float
    damaged_groups: int
    chance: float


class Report(AuditSummary, Signed):
    model_config = _KEEP_UNKNOWN

    version: int = REPORT_VERSION
    cluster_id: str
    method: str
    detection: list[Detection] = Field(description="Empty at coverage 1.")
    bytes_proved: int = Field(
        default=0, description="Of blocks that were shown true to their tags."
    )
    segments_checked: int
    tags_checked: int = Field(description="Blocks fetched and checked against their keyed tags.")
    findings: list[Finding] = Field(description="The first 10,000 of `finding_count`.")
    objects_lost: list[ObjectName] = Field(description="The first 10,000.")
    notes: list[str] = Field(description="What could not be checked or mended, and why.")
    catalog: CatalogCheck | None = Field(default=None, description="If it was checked too.")
    node_count: int | None = Field(default=None, description="The nodes that answered.")
    deposit_count: int = Field(default=0, description="The deposits that were checked.")
    deposits: list[DepositCheck] = Field(
        default=[], description="Those that have changed, and the first 100 others."
    )
    log: LogHead | None = None
    witness: WitnessRound | None = None
    previous: str | None = Field(default=None, description="The SHA-256 of the report before.")
    signer: str | None = Field(default=None, description="A hint only: get the key elsewhere.")
    signature: str | None = None


class Alert(Reply):
    """What a webhook is sent. It may come twice, with the same `id`."""

    id: str
    event: AlertEvent
    at: datetime
    cluster_id: str
    text: str
    nodes: list[str]
    report: str | None


class ReportPage(Reply):
    reports: list[AuditSummary] = Field(description="Newest first.")
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")
