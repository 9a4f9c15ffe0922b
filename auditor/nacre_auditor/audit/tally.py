"""Adds up an audit's results, and draws its verdict."""

import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, get_args

from nacre_auditor.challenge.sampling import chance_of_detection
from nacre_core.wire.names import Verdict
from nacre_core.wire.reports import CatalogCheck, Detection, Finding, ObjectName, Report

LISTED_MAX = 10_000
_NOTES_MAX = 100
_BEST_TO_WORST: tuple[Verdict, ...] = get_args(Verdict)


_METHOD = (
    "Each node proved possession of the challenged blocks, by a fresh random combination of them "
    "and of their {} tags. It also signed them under a fresh random α, and the signatures of each "
    "group were checked to form a codeword. Suspect blocks were fetched."
)
_CATALOG_METHOD = (
    "The catalog was compared, row by row, with its snapshot and journal on the nodes."
)
_DAMAGED_SHARES = (0.0001, 0.001, 0.01, 0.1)


@dataclass
class AuditSpec:
    """What an audit is to do."""

    cluster_id: str
    origin: Literal["request", "pass", "sample", "node", "queue", "catalog", "grant"]
    scope: str
    bucket: str | None = None
    key: str | None = None
    coverage: float = 1.0  # of the groups in the segments that it is given
    repair: bool = True
    share_of_segments: float = 1.0  # of those in the scope, which it is given at random

    @property
    def partial(self) -> bool:
        """Whether a node that it finds at fault may have faults that it will not see."""
        whole = self.origin == "request" and self.bucket is None and self.coverage == 1
        return not whole and self.origin != "node"


@dataclass
class Tally:
    spec: AuditSpec
    started_at: datetime
    id: str = field(init=False)
    verdict: Verdict = "intact"
    bytes_covered: int = 0
    bytes_proved: int = 0
    segments_checked: int = 0
    groups_offered: int = 0
    finding_count: int = 0
    findings: list[Finding] = field(default_factory=list)
    objects_lost: dict[ObjectName, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    catalog: CatalogCheck | None = None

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
        spec = self.spec
        coverage = spec.coverage * spec.share_of_segments
        return Report(
            id=self.id,
            number=None,
            cluster_id=spec.cluster_id,
            origin=spec.origin,
            scope=spec.scope,
            bucket=spec.bucket,
            key=spec.key,
            method=self._method(),
            coverage=coverage,
            detection=self._detection(coverage),
            repair=spec.repair,
            started_at=self.started_at,
            finished_at=finished_at,
            verdict=self.verdict if finished_at else None,
            bytes_covered=self.bytes_covered,
            bytes_proved=self.bytes_proved,
            bytes_transferred=bytes_transferred,
            finding_count=self.finding_count,
            segments_checked=self.segments_checked,
            tags_checked=tags_checked,
            findings=list(self.findings),
            objects_lost=list(self.objects_lost),
            catalog=self.catalog,
            notes=[*self.notes, *(self._limits(coverage) if finished_at else ())],
        )

    def _method(self) -> str:
        of_blocks = _METHOD.format("grant" if self.spec.origin == "grant" else "audit and grant")
        parts = [of_blocks] * (self.spec.origin != "catalog") + [_CATALOG_METHOD] * bool(
            self.catalog
        )
        return " ".join(parts)

    def _detection(self, coverage: float) -> list[Detection]:
        in_scope = self.groups_offered / self.spec.share_of_segments
        counts = {math.ceil(share * in_scope) for share in _DAMAGED_SHARES}
        return [
            Detection(
                damaged_share=count / in_scope,
                damaged_groups=count,
                chance=chance_of_detection(coverage, count),
            )
            for count in sorted(counts)
            if count and coverage < 1
        ]

    def _limits(self, coverage: float) -> Iterator[str]:
        if not self.groups_offered and self.verdict == "intact":
            yield "Nothing in this scope is stored on nodes."
        if coverage < 1:
            yield f"As a sample, it left about {100 * (1 - coverage):.4g}% of the bytes unchecked."
        if self.spec.share_of_segments < 1:
            yield "The chances are for damaged groups that lie in different segments."
