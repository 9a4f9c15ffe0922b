"""How safe the data is at this moment, and the evidence that has come in lately."""

import json
from collections.abc import Collection
from datetime import datetime
from itertools import islice
from typing import Literal, NamedTuple

from sqlalchemy import Connection

from nacre_core.reports import chain
from nacre_core.wire.errors import IntegrityError
from nacre_core.wire.reports import Finding, ObjectName
from nacre_store.catalog.admin import jobs, nodes
from nacre_store.catalog.namespace import buckets, usage
from nacre_store.catalog.storage import segments
from nacre_store.catalog.upkeep import repairs, reports

State = Literal["repaired", "open", "lost", "past"]

DOUBLED = (
    "Since the recovery, some nodes hold two fragments of one segment. Wait until a job has "
    "parted them; see `nacre jobs`."
)

_QUEUED_MAX = 50
# Beyond this, status assumes that some segment lies on all the nodes that are away.
_COUNTED_FRAGMENTS_MAX = 200_000
_FINDINGS_MAX = 50
_REPORTS_MAX = 20


class Endangered(NamedTuple):
    name: ObjectName | None
    margin: int


class Safety(NamedTuple):
    margin: int | None  # more nodes that may fail, at least; None if nothing is stored
    queue: list[Endangered]  # its head
    lost: list[ObjectName]  # the first few


class Event(NamedTuple):
    at: datetime
    report_id: str
    finding: Finding
    state: State  # as it is now


class ChainState(NamedTuple):
    numbers: range
    problem: str | None = None


def assess(db: Connection, away: Collection[bytes]) -> Safety:
    """`away` has the ids of the nodes that do not answer."""
    tolerance = buckets.least_tolerance(db)
    if tolerance is None:
        return Safety(None, [], [])
    held = {it: own.fragment_count for it, own in nodes.holdings(db).items() if it in away}
    absent = {it for it, count in held.items() if count}
    may_be_doubled = jobs.may_be_doubled(jobs.unfinished(db))
    most = len(absent) * (tolerance + 1 if may_be_doubled else 1)  # of one segment's fragments
    if most > 1 and sum(held.values()) <= _COUNTED_FRAGMENTS_MAX:
        most = segments.most_on(db, absent)
    margins, queue = repairs.worst(db, _QUEUED_MAX), []
    bounds = [tolerance - most, 0 if may_be_doubled else tolerance]
    if len(margins) == _QUEUED_MAX:  # the rest are no worse, but may have lost these nodes since
        bounds.append(max(margins.values()) - most)
    for segment_id, placed in segments.placements(db, margins).items():
        margin = margins[segment_id]
        if absent:
            gone = {it.name.number for it in placed.fragments if it.node_id in absent}
            damaged = repairs.known(db, segment_id).damaged(placed)
            unlocated = not damaged
            margin = min(margin, placed.segment.geometry.margin(len(gone | damaged), unlocated))
        queue.append(Endangered(next(iter(usage.using(db, segment_id, 1)), None), margin))
    queue.sort(key=lambda item: item.margin)
    lost = {name: None for it in repairs.lost(db, _QUEUED_MAX) for name in usage.using(db, it, 5)}
    return Safety(min(*bounds, *(it.margin for it in queue)), queue, list(lost))


def events(db: Connection, away: Collection[str]) -> list[Event]:
    """The latest finding on each fragment, newest first."""
    latest: dict[tuple[str, int], Event] = {}
    for report in islice(reports.with_findings(db), _REPORTS_MAX):
        for finding in report.findings[:_FINDINGS_MAX]:
            event = Event(report.finished_at or report.started_at, report.id, finding, "past")
            latest.setdefault((finding.segment, finding.fragment), event)
        if len(latest) >= _FINDINGS_MAX:
            break
    return [it._replace(state=_state_now(db, it.finding, away)) for it in latest.values()]


def _state_now(db: Connection, finding: Finding, away: Collection[str]) -> State:
    if finding.repaired:
        return "repaired"
    if finding.kind in ("offline", "stalled"):
        return "open" if finding.node in away else "past"
    if not segments.needed(db, [segment_id := bytes.fromhex(finding.segment)]):
        return "past"
    known = repairs.known(db, segment_id)
    return "lost" if known.lost else "open" if finding.fragment in known.faulty else "past"


def check_chain(texts: list[str], public_key: bytes) -> ChainState:
    try:
        return ChainState(chain.verify(map(json.loads, texts), public_key) if texts else range(0))
    except IntegrityError as error:
        return ChainState(range(0), error.detail)
