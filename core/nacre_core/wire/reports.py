"""The documents of an audit."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from nacre_core.wire.documents import Reply, Request
from nacre_core.wire.names import FindingKind, Verdict

REPORT_VERSION = 1

AlertEvent = Literal[
    "damage", "loss", "node-away", "node-back", "catalog", "catalog-well", "undo-cut"
]

# A later release may add fields to a report, which a program may want to read.
_KEEP_UNKNOWN = ConfigDict(extra="allow")

MEANINGS: dict[Verdict | None, str] = {
    "intact": "Everything that was checked is right.",
    "repaired": "Damage was found, and all of it is mended.",
    "damaged": "The data reads, with less redundancy than promised.",
    "inconclusive": "There was too little evidence to say.",
    "lost": "Some data has more damage than its code can bear.",
    None: "The audit has not ended.",
}


class Signed(Reply):
    """Once signed, its JSON is what it was read from, whatever fields this release knows.

    Written anew, it would gain defaults or lose fields, and then fail as altered.
    """

    _as_signed: dict[str, Any] | None = PrivateAttr(default=None)

    @model_validator(mode="wrap")
    @classmethod
    def _keep(cls, given: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        made = validate(given)
        if isinstance(given, dict) and given.get("signature"):
            made._as_signed = dict(given)
        return made

    # A return type would take the place of the fields in the OpenAPI document.
    @model_serializer(mode="wrap")
    def _pass_on(self, anew: SerializerFunctionWrapHandler, asked: SerializationInfo):  # type: ignore[no-untyped-def]
        is_whole = asked.include is None and not (
            asked.exclude or asked.exclude_none or asked.exclude_defaults
        )
        return (is_whole and asked.mode_is_json() and self._as_signed) or anew(self)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        copy = super().model_copy(update=update, deep=deep)
        if update:
            copy._as_signed = None
        return copy


class AuditRequest(Request):
    bucket: str | None = Field(default=None, description="Without it, the whole cluster.")
    key: str | None = Field(default=None, description="One object of `bucket`.")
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
        checked = f"{self.rows_checked:,} rows, and {self.entries_checked:,} entries of the journal"
        short = f" Entries with too few copies: {self.entries_short:,}." * bool(self.entries_short)
        return f"Checked the catalog's {checked}. Wrong rows: {self.finding_count:,}.{short}"


class AuditSummary(Reply):
    id: str
    number: int | None = Field(description="Its place in the chain. Null while the audit runs.")
    origin: str = Field(description="request, pass, sample, node, queue, catalog or grant.")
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
