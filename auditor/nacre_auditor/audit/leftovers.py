"""Ends the audits and moves of auditors that have stopped, which no longer hold their claims."""

from datetime import UTC, datetime

from sqlalchemy import Connection

from nacre_auditor.audit.reporter import News, Reporter
from nacre_auditor.policy import Policy
from nacre_auditor.repair.relocation import claim_of
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.storage import moves
from nacre_store.catalog.upkeep import reports
from nacre_store.cluster.context import Cluster

_NOTE = "The auditor stopped before this audit ended. Run it again."


async def close(cluster: Cluster, policy: Policy) -> None:
    catalog, reporter = cluster.catalog, Reporter(cluster, policy)
    if (await catalog.peek(cluster_table.state)).hold:
        return
    running, moving = await catalog.read(lambda db: (reports.running_ids(db), moves.unfinished(db)))

    def end(db: Connection, report_ids: list[bytes], claims: list[bytes]) -> None:
        for report in reports.take_running(db, [it for it in running if it.encode() in report_ids]):
            ending = {
                "verdict": "lost" if report.objects_lost else "inconclusive",
                "finished_at": datetime.now(UTC),
                "notes": [*report.notes, _NOTE],
            }
            blamed = frozenset(finding.node for finding in report.findings if finding.blamed)
            news = News(blamed, loss=bool(report.objects_lost))
            reporter.file(db, report.model_copy(update=ending), news)
        for name in moving:
            if claim_of(name) in claims:
                moves.give_up(db, name)

    async with (
        catalog.claims.those_free("report", [it.encode() for it in running]) as report_ids,
        catalog.claims.those_free("move", [*map(claim_of, moving)]) as claims,
    ):
        if report_ids or claims:
            await catalog.record(end, report_ids, claims)
