"""The documents of an audit."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from nacre_core.wire.api import Reply, Request
from nacre_core.wire.names import FindingKind, Verdict

REPORT_VERSION = 1

Origin = Literal["request", "monitor"]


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

    node: str
    kind: FindingKind
    bucket: str | None = Field(description="With `key`, an object that the fault touches.")
    key: str | None
    repaired: bool
    blamed: bool = Field(description="Whether the evidence shows the node to be at fault.")
    segment: str
    fragment: int
    groups: list[tuple[int, int]] = Field(description="Runs of bad blocks: first and last group.")
    detail: str


class ObjectName(Reply):
    bucket: str
    key: str


class AuditSummary(Reply):
    id: str
    origin: Origin = Field(description="The monitor audits only the segments that await repair.")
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


class Report(AuditSummary):
    version: int = REPORT_VERSION
    segments_checked: int
    tags_checked: int = Field(description="Blocks fetched and checked against their keyed tags.")
    findings: list[Finding] = Field(description="The first 10,000 of `finding_count`.")
    objects_lost: list[ObjectName] = Field(description="The first 10,000.")
    notes: list[str] = Field(description="What could not be checked or mended, and why.")


class ReportPage(Reply):
    reports: list[AuditSummary] = Field(description="Newest first.")
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")
