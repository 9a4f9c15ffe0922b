"""Prometheus metrics. But for those of requests, every gateway and auditor gives the same.

They need no token, and so name no bucket and no key.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from sqlalchemy import Connection
from starlette.requests import Request
from starlette.responses import Response

from nacre_core.runtime.http.served import BOUNDS_S, served
from nacre_core.wire.edits import INITIAL_TUNING
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import jobs
from nacre_store.catalog.backup import snapshots
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.storage import pages, segments
from nacre_store.catalog.upkeep import alerts, monitor, repairs, reports
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.errors import DamagedRowError
from nacre_store.health import catalog

# Each counter's label, if it has one, and its meaning.
_COUNTERS = {
    "audits": ("verdict", "Audits that have ended."),
    "faults": ("kind", "Faulty fragments, each counted once."),
    "undo_cut": ("", "Versions that undo gave up early, since the disks were nearly full."),
    "expired": ("", "Versions and uploads that lifecycle rules have removed."),
    "rows_mended": ("kind", "Rows of the catalog that were wrong, and have been put right."),
    "audit_covered_bytes": ("", "Stored bytes that audits have checked."),
    "audit_transferred_bytes": ("", "Bytes that audits and repairs have moved."),
    "passes": ("kind", "Scheduled passes that have ended."),
    "scrub_findings": ("", "Fragments that nodes' scrubs have reported."),
    "fragments_moved": ("", "Fragments rebuilt on another node."),
    "groups_damaged": ("", "Groups found damaged."),
    "groups_recovered": ("", "Groups recovered."),
    "pages_patched": ("", "Pages patched in."),
    "bytes_merged": ("", "Bytes that merging small segments has written, without parity."),
    "bytes_repacked": ("", "Bytes that merging, compaction and salvage have put on the nodes."),
    "bytes_rewritten": ("", "Bytes that patching has written, without parity."),
}


class _Snapshot(Collector):
    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> list[Metric]:
        return self._metrics


class Metrics:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._turn = asyncio.Lock()  # so that callers without a token take one reader at most

    async def serve(self, _request: Request) -> Response:
        async with self._turn:
            found = await self._cluster.catalog.peek(lambda db: [*_gauges(db), *_counters(db)])
            problems = await catalog.problems(self._cluster)
        meaning = "Of the catalog, its journal and its snapshots. `nacre status` names them."
        found.append(GaugeMetricFamily("nacre_catalog_problems", meaning, len(problems)))
        text = generate_latest(
            _Snapshot([*found, *_of_nodes(self._cluster.roster.active), *_of_requests()])
        )
        return Response(text, media_type=CONTENT_TYPE_LATEST)


def _gauges(db: Connection) -> Iterator[Metric]:
    totals, backlog, (waiting, lost) = buckets.totals(db), pages.backlog(db), repairs.count(db)
    tuned, report_number, snapshot = INITIAL_TUNING, 0, snapshots.last(db)
    with contextlib.suppress(DamagedRowError):  # which `catalog_problems` tells
        tuned, report_number = monitor.tuning_in_force(db), reports.last_link(db).number
    now, checked_since = time.time(), segments.checked_since(db)
    for name, meaning, value in [
        ("objects", "Objects stored.", totals.object_count),
        ("undo_bytes", "At most so many are kept for undo alone.", totals.undo_bytes),
        ("object_bytes", "Their sizes added up.", totals.size),
        ("segments_awaiting_repair", "The length of the repair queue.", waiting),
        ("segments_lost", "Segments beyond repair.", lost),
        (
            "unchecked_seconds",
            "The longest that any byte has gone without an audit.",
            0 if checked_since is None else now - checked_since,
        ),
        ("pass_period_seconds", "What that should stay below.", monitor.pass_period_s(db)),
        ("collection_held", "1 while the catalog is in doubt.", bool(cluster_table.state(db).hold)),
        ("last_report_number", "The length of the chain of reports.", report_number),
        ("alerts_waiting", "Alerts that the webhook has not yet taken.", alerts.count(db)),
        ("snapshot_age_seconds", "Since the last, or the first bucket.", snapshots.age_s(db)),
        ("snapshot_bytes", "The size of the last.", snapshot.size if snapshot else 0),
        ("journal_bytes", "Written since then.", snapshots.journal_bytes(db)),
        (
            "jobs_waiting",
            "Jobs that are held up.",
            sum(bool(it.waiting_for) for it in jobs.unfinished(db)),
        ),
        ("pending_pages", "Pages not yet patched in.", backlog.page_count),
        ("pending_bytes", "Their bytes.", backlog.page_bytes),
        ("patch_period_seconds", "The monitor's α.", tuned.period_s),
        ("patch_threshold_bytes", "The monitor's β.", tuned.threshold_bytes),
    ]:
        yield GaugeMetricFamily(f"nacre_{name}", meaning, value)


def _counters(db: Connection) -> Iterator[Metric]:
    totals = monitor.totals(db)
    for name, (label, meaning) in _COUNTERS.items():
        if not label:
            yield CounterMetricFamily(f"nacre_{name}", meaning, totals.get((name, ""), 0))
            continue
        family = CounterMetricFamily(f"nacre_{name}", meaning, labels=[label])
        for (counter, label_value), value in totals.items():
            if counter == name:
                family.add_metric([label_value], value)
        yield family


def _of_nodes(nodes: list[Node]) -> Iterator[Metric]:
    def family(name: str, meaning: str, values: Mapping[Node, float | None]) -> Metric:
        gauge = GaugeMetricFamily(f"nacre_node_{name}", meaning, labels=["node"])
        for node, value in values.items():
            if value is not None:
                gauge.add_metric([node.name], value)
        return gauge

    heard = {node: node.status for node in nodes if node.status}
    yield family("up", "1 if it answers.", {node: node.absence is None for node in nodes})
    yield family("fault_score", "Its faults, fading with time.", {n: n.score for n in nodes})
    yield family("failing", "1 if so it stands.", {n: n.standing == "failing" for n in nodes})
    yield family("free_bytes", "By its own word.", {n: it.free_bytes for n, it in heard.items()})
    yield family("total_bytes", "Likewise.", {n: it.total_bytes for n, it in heard.items()})
    scrubbed = {node: status.scrubbed_at for node, status in heard.items()}
    yield family("scrubbed_timestamp_seconds", "When its last scrub ended.", scrubbed)


def _of_requests() -> Iterator[Metric]:
    statuses = CounterMetricFamily(
        "nacre_requests", "That this service has answered.", labels=["status"]
    )
    by_status, by_time, total_s = served.totals()
    for status, count in by_status.items():
        statuses.add_metric([str(status)], count)
    yield statuses
    bounds = [*map(str, BOUNDS_S), "+Inf"]
    steps = list(zip(bounds, accumulate(by_time), strict=True))
    yield HistogramMetricFamily("nacre_request_seconds", "Their times.", steps, total_s)
