"""Adds up an audit's results, and draws its verdict."""

import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, get_args

from nacre_auditor.challenge.sampling import chance_of_detection
from nacre_core.wire.deposits import DepositCheck
from nacre_core.wire.names import Verdict
from nacre_core.wire.reports import CatalogCheck, Detection, Finding, ObjectName, Report
from nacre_store.catalog.namespace.folders import KeyRange, Totals

LISTED_MAX = 10_000
_NOTES_MAX = 100
_BEST_TO_WORST: tuple[Verdict, ...] = get_args(Verdict)


_METHOD = (
    "Each node was sent a new random question that it can answer only if it holds the right bytes. "
    "The answers were checked with {}, and against each other. Where an answer was wrong, the data "
    "was fetched to find the damage."
)
_OUTSIDERS_KEYS = {
    "grant": "the outside auditor's keys",
    "witness": "the witness's own hashes, or else the grant's keys",
}
_CATALOG_METHOD = "The catalog of names was compared, row by row, with its copy on the nodes."
_DEPOSIT_METHOD = "The SHA-256 of each deposited file was compared with its signed receipt."
_DAMAGED_SHARES = (0.0001, 0.001, 0.01, 0.1)


@dataclass
class AuditSpec:
    """What an audit is to do."""

    cluster_id: str
    origin: Literal[
        "request", "pass", "sample", "node", "queue", "catalog", "deposit", "grant", "witness"
    ]
    scope: str
    bucket: str | None = None
    key: str | None = None
    prefix: str | None = None
    coverage: float = 1.0  # of the groups in the segments that it is given
    repair: bool = True
    share_of_segments: float = 1.0  # of those in the scope, which it is given at random
    proof_s: float = math.inf  # for which one proof may grow

    @property
    def keys(self) -> KeyRange:
        return KeyRange.below(self.prefix or "") if self.key is None else KeyRange.only(self.key)

    def covers(self, name: ObjectName) -> bool:
        return self.keys.has(name.key.encode())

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
    files: Totals | None = field(default_factory=Totals)
    is_whole: bool = False
    nodes_heard: set[str] = field(default_factory=set)
    deposit_count: int = 0
    deposits: list[DepositCheck] = field(default_factory=list)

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

    def add_deposit(self, check: DepositCheck) -> None:
        self.deposit_count += 1
        if check.is_changed:
            self.at_best("damaged")
        if "unreadable" in check.counts:
            self.at_best("inconclusive", "Some deposited files could not be read to compare them.")
        if check.counts or len(self.deposits) < _NOTES_MAX:
            room = LISTED_MAX - sum(len(it.changes) for it in self.deposits)
            self.deposits.append(check.model_copy(update={"changes": check.changes[:room]}))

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
            prefix=spec.prefix,
            file_count=self.files.file_count if self.files else None,
            file_bytes=self.files.size if self.files else None,
            is_sample=coverage < 1,
            is_whole=self.is_whole,
            node_count=len(self.nodes_heard),
            deposit_count=self.deposit_count,
            deposits=list(self.deposits),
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
        origin = self.spec.origin
        keys = _OUTSIDERS_KEYS.get(origin, "the owner's secret keys")
        parts = {
            _METHOD.format(keys): origin not in ("catalog", "deposit"),
            _CATALOG_METHOD: self.catalog,
            _DEPOSIT_METHOD: self.deposit_count,
        }
        return " ".join(text for text, is_used in parts.items() if is_used)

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
        if not self.groups_offered and self.verdict == "intact" and self.spec.origin != "deposit":
            yield "Nothing in this scope is stored on nodes."
        if coverage < 1:
            yield f"As a sample, it left about {100 * (1 - coverage):.4g}% of the bytes unchecked."
        if self.spec.share_of_segments < 1:
            yield "The chances are for damage that is spread over many files."
