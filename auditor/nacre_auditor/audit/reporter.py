"""Signs finished reports, adds them to the chain, and queues the alerts that they call for."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

from sqlalchemy import Connection

from nacre_auditor.policy import Policy
from nacre_core.reports import chain
from nacre_core.wire.reports import Alert, AlertEvent, Report
from nacre_store.catalog.admin import log
from nacre_store.catalog.upkeep import alerts, monitor, reports
from nacre_store.cluster.context import Cluster


@dataclass(frozen=True)
class News:
    """What an audit found that no earlier one had."""

    faulty_nodes: frozenset[str] = frozenset()
    loss: bool = False
    rows: bool = False  # of the catalog
    deposits: frozenset[str] = frozenset()  # their folders

    def __bool__(self) -> bool:
        return self.is_damage or bool(self.deposits)

    @property
    def is_damage(self) -> bool:
        return bool(self.faulty_nodes) or self.loss or self.rows

    def __or__(self, other: "News") -> "News":
        return News(
            self.faulty_nodes | other.faulty_nodes,
            self.loss or other.loss,
            self.rows or other.rows,
            self.deposits | other.deposits,
        )


class Reporter:
    def __init__(self, cluster: Cluster, policy: Policy) -> None:
        self._cluster_id = cluster.id.hex()
        self._has_webhook = bool(policy.webhook_url)
        self._key = cluster.master.signing_key()

    def file(self, db: Connection, report: Report, news: News) -> Report:
        """Signs a finished report, and adds it to the chain."""
        report = report.model_copy(update={"log": log.head(db)})
        if reports.is_filed(db, report.id):  # as interrupted, while its auditor hung
            report = report.model_copy(update={"id": report.id[:-4] + secrets.token_hex(2)})
        signed, link = chain.append(report, reports.last_link(db), self._key)
        reports.save(db, signed)
        reports.set_last_link(db, link)
        self.count(db, report)
        for folder in sorted(news.deposits):
            text = f"The deposit {folder} is not as it was delivered."
            text += f" See `nacre report show {report.id}`."
            self.alert(db, "deposit", text, (), report.id)
        if news.is_damage:
            nodes = sorted(news.faulty_nodes or {it.node for it in report.findings if it.blamed})
            places = [f"on {', '.join(nodes)}"] * bool(nodes) + ["in the catalog"] * news.rows
            what = "data that is lost" if news.loss else f"damage {' and '.join(places)}"
            text = f"An audit found {what}. Its verdict is {report.verdict}."
            text += f" See `nacre report show {report.id}`."
            self.alert(db, "loss" if news.loss else "damage", text, nodes, report.id)
        return signed

    def count(self, db: Connection, report: Report) -> None:
        monitor.add(db, "audits", 1, str(report.verdict))
        monitor.add(db, "audit_covered_bytes", report.bytes_covered)
        monitor.add(db, "audit_transferred_bytes", report.bytes_transferred)

    def alert(
        self,
        db: Connection,
        event: AlertEvent,
        text: str,
        nodes: Iterable[str],
        report_id: str | None = None,
    ) -> None:
        if self._has_webhook:
            alerts.add(db, self.compose(event, text, nodes, report_id))

    def compose(
        self, event: AlertEvent, text: str, nodes: Iterable[str] = (), report_id: str | None = None
    ) -> Alert:
        return compose(self._cluster_id, event, text, nodes, report_id)


def compose(
    cluster_id: str, event: AlertEvent, text: str, nodes: Iterable[str], report_id: str | None
) -> Alert:
    return Alert(
        id=secrets.token_hex(16),
        event=event,
        at=datetime.now(UTC),
        cluster_id=cluster_id,
        text=text,
        nodes=list(nodes),
        report=report_id,
    )
