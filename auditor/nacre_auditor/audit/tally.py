"""Adds up an audit's results, and draws its verdict."""

import secrets
from dataclasses import dataclass, field
from datetime import datetime
from typing import get_args

from nacre_core.wire.names import Verdict
from nacre_core.wire.reports import AuditRequest, Finding, ObjectName, Origin, Report

LISTED_MAX = 10_000
_NOTES_MAX = 100
_BEST_TO_WORST: tuple[Verdict, ...] = get_args(Verdict)


@dataclass
class Tally:
    request: AuditRequest
    origin: Origin
    started_at: datetime
    id: str = field(init=False)
    verdict: Verdict = "intact"
    bytes_covered: int = 0
    segments_checked: int = 0
    finding_count: int = 0
    findings: list[Finding] = field(default_factory=list)
    objects_lost: dict[ObjectName, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        moment = self.started_at
        self.id = f"{moment:%Y%m%d-%H%M%S}-{moment.microsecond:05x}{secrets.token_hex(2)}"

    def at_best(self, verdict: Verdict, note: str | None = None) -> None:
        self.verdict = max(self.verdict, verdict, key=_BEST_TO_WORST.index)
        if note and len(self.notes) < _NOTES_MAX:
            self.notes[note] = None

    def add_finding(self, finding: Finding) -> None:
        self.at_best("repaired" if finding.repaired else "damaged")
        self.finding_count += 1
        if len(self.findings) < LISTED_MAX:
            self.findings.append(finding)

    def add_loss(self, names: list[ObjectName], note: str) -> None:
        self.at_best("lost", note)
        self.objects_lost |= dict.fromkeys(names[: LISTED_MAX - len(self.objects_lost)])

    def report(
        self, bytes_transferred: int, tags_checked: int, finished_at: datetime | None
    ) -> Report:
        return Report(
            **self.request.model_dump(exclude={"wait"}),
            id=self.id,
            origin=self.origin,
            started_at=self.started_at,
            finished_at=finished_at,
            verdict=self.verdict if finished_at else None,
            bytes_covered=self.bytes_covered,
            bytes_transferred=bytes_transferred,
            finding_count=self.finding_count,
            segments_checked=self.segments_checked,
            tags_checked=tags_checked,
            findings=list(self.findings),
            objects_lost=list(self.objects_lost),
            notes=list(self.notes),
        )
