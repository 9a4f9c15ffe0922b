"""Long work that someone has asked for: how far each job has come, so that a restart resumes it."""

import time
from typing import NamedTuple

from sqlalchemy import Connection, select

from nacre_core.wire.names import JobKind
from nacre_core.wire.operations import Job
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import jobs, moment

# The subjects of the rebalancings that nobody asks for.
AFTER_RECOVERY, OVER_ZONES = "after the recovery", "over the zones"

_SHOWN_FOR_S = 7 * 24 * 3600


class JobRecord(NamedTuple):
    kind: JobKind
    subject_id: bytes
    subject: str
    started_at: float
    after: bytes = b""
    left_out: int = 0
    moved_bytes: int = 0
    share_done: float = 0.0
    waiting_for: str | None = None
    finished_at: float | None = None

    @property
    def info(self) -> Job:
        return Job(
            kind=self.kind,
            subject=self.subject,
            share_done=self.share_done,
            moved_bytes=self.moved_bytes,
            waiting_for=self.waiting_for,
            started_at=moment(self.started_at),
            finished_at=moment(self.finished_at) if self.finished_at else None,
        )


def ask_for(db: Connection, kind: JobKind, subject_id: bytes = b"", subject: str = "") -> Job:
    """One that is under way begins anew."""
    rows.remove(db, jobs, rows.where(db, jobs, jobs.c.finished_at < time.time() - _SHOWN_FOR_S))
    job = JobRecord(kind, subject_id, subject, time.time())
    rows.save(db, jobs, job._asdict())
    return job.info


def ask_for_another_round(db: Connection, kind: JobKind, subject_id: bytes, subject: str) -> None:
    """One that is under way keeps its place, or constant asking would keep it from its end."""
    row = rows.find(db, jobs, kind=kind, subject_id=subject_id)
    if row is None or row.finished_at:
        ask_for(db, kind, subject_id, subject)
    else:
        own = jobs.c.kind == kind, jobs.c.subject_id == subject_id
        db.execute(jobs.update().where(*own).values(left_out=jobs.c.left_out + 1))


def every(db: Connection) -> list[JobRecord]:
    found = rows.sound(db, jobs, db.execute(select(jobs).order_by(jobs.c.started_at)))
    return [JobRecord(*(getattr(row, name) for name in JobRecord._fields)) for row in found]


def unfinished(db: Connection) -> list[JobRecord]:
    return [job for job in every(db) if not job.finished_at]


def may_be_doubled(under_way: list[JobRecord]) -> bool:
    """Whether a node may hold two fragments of one segment, as it can after a recovery."""
    return any((job.kind, job.subject) == ("rebalance", AFTER_RECOVERY) for job in under_way)


def save(db: Connection, before: JobRecord, job: JobRecord) -> None:
    """After a step. Does nothing if the job has been called off, or begun anew."""
    row = rows.find(db, jobs, kind=job.kind, subject_id=job.subject_id, started_at=job.started_at)
    if row is None:
        return
    if row.left_out != before.left_out:  # another round was asked for during the step
        job = job._replace(
            left_out=job.left_out + 1, share_done=before.share_done, finished_at=None
        )
    rows.save(db, jobs, job._asdict())


def call_off(db: Connection, kind: JobKind, subject_id: bytes) -> None:
    rows.remove(db, jobs, rows.matching(db, jobs, kind=kind, subject_id=subject_id))
