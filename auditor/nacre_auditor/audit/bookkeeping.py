"""Enters what an audit concluded on a segment: queue, counts and standing. Each fault once."""

import time
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_auditor.challenge.examiner import Case
from nacre_core.reports.wording import FAULTS
from nacre_core.wire.events import NACRE
from nacre_core.wire.reports import ObjectName
from nacre_store.catalog.admin import node_history
from nacre_store.catalog.engine import events, ledger
from nacre_store.catalog.storage import segments
from nacre_store.catalog.upkeep import monitor, passes, repairs
from nacre_store.cluster import standing as scoring

_LOGGED_FILES_MAX = 256


class Entry(NamedTuple):
    new_faults: list[int]  # by fragment
    newly_lost: bool


def enter(db: Connection, case: Case, lost: bool | None, *, follow_up: bool) -> Entry:
    """`lost` is None if the audit could not tell. `follow_up` asks for a pass over each culprit."""
    evidence, segment_id = case.evidence, case.placed.segment.id
    faults, known = evidence.faults, repairs.known(db, segment_id)
    # An absence is no fault, although its fragment may have been rebuilt elsewhere.
    new = [at for at in faults if at not in known.faulty and at not in evidence.away]
    for number in new:
        monitor.add(db, "faults", 1, faults[number].kind)
        if faults[number].blamed:
            _blame(db, case.holders[number].record.id, follow_up)

    unmended = [number for number, fault in faults.items() if not fault.repaired]
    found = len({group for group, _ in evidence.bad_blocks})
    left = sorted(set().union(*(evidence.groups_of(faults[number]) for number in unmended)))
    recovered = found - len(left)
    damaged = max(found - known.groups, 0)
    monitor.count(db, monitor.Counts(groups_damaged=damaged, groups_recovered=recovered))
    if len(unmended) < len(faults):
        segments.set_mended(db, segment_id)

    if unmended or evidence.still_away:
        repairs.postpone(db, segment_id, evidence.margin, lost, left)
        unseen = [number for number in known.faulty if number in evidence.still_away]
        groups = known.groups + damaged - recovered if unseen else len(left)
        repairs.set_known(db, segment_id, groups, sorted({*unmended, *unseen}))
    else:
        # A write that was given up may have landed after all.
        late = [fragment.name for fragment in case.placed.fragments if not fragment.written]
        segments.set_written(db, late, written=True)
        repairs.set_known(db, segment_id, 0, [])
        repairs.clear(db, [segment_id], case.challenged_at)
    return Entry(new, bool(lost) and not known.lost)


def log_repairs(db: Connection, case: Case, names: list[ObjectName], report_id: str) -> None:
    """For each file that was damaged, so that its folder's certificate can tell of it."""
    faults = case.evidence.faults
    mended = [at for at, it in faults.items() if it.repaired and at not in case.evidence.away]
    if mended and not ledger.of(db).hold:
        what = "; ".join(
            f"{case.holders[at].name} {FAULTS[faults[at].kind]}" for at in sorted(mended)
        )
        for key in [*dict.fromkeys((it.bucket, it.key) for it in names)][:_LOGGED_FILES_MAX]:
            events.note(db, NACRE, "repaired", *key, detail=f"{what}. Report {report_id}")


def _blame(db: Connection, node_id: bytes, follow_up: bool) -> None:
    history, now = node_history.of(db, node_id), time.time()
    score = scoring.after_fault(scoring.faded(history.score, history.fault_at, now))
    blamed = history._replace(fault_count=history.fault_count + 1, score=score, fault_at=now)
    node_history.save(db, node_id, blamed)
    if follow_up:  # faults cluster
        passes.ask_for(db, passes.over_node(node_id))
