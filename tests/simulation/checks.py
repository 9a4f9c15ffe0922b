"""What must hold beside the replies: of nonces, blame, healing, reported loss and space."""

import asyncio
import contextlib
import hashlib
import itertools
from collections import Counter, defaultdict

from nacre_core.format import entry
from nacre_core.format.record import Trailer, block_of
from nacre_core.format.segment import HEADER_BYTES, parse_header
from nacre_core.wire.errors import DataLostError, ObjectNotFoundError
from nacre_core.wire.node import JOURNAL_PATH
from nacre_core.wire.reports import AuditRequest, Report
from nacre_store.api import Conditions, Query, Target
from nacre_store.catalog import holds
from nacre_store.catalog.admin.jobs import OVER_ZONES
from simulation.workload import KEPT
from simulation.world import REFUSALS

_PATIENCE_S = 400
_HOLDERS = """
    SELECT segment_id, name, zone FROM fragments f JOIN nodes n ON n.id = node_id
    WHERE f.state = 'placed' AND segment_id IN (
        SELECT segment_id FROM extents JOIN bodies b ON b.id = body_id WHERE b.state = 'live'
    )
"""


class Nonces:
    """Sees all that is sent to a node. A block's identity, or an entry's id, gives its nonce."""

    def __init__(self, world):
        self._world = world
        self._contents = {}
        world.network.on_send = self._see

    def _see(self, line, body):
        if line.startswith(("PUT", "PATCH")):
            size, body = parse_header(body[:HEADER_BYTES])[0].record_bytes, memoryview(body)
            for at in range(HEADER_BYTES, len(body) - size + 1, size):
                self._note(
                    Trailer.of(body[at : at + size]).identity, block_of(body[at : at + size])
                )
        elif line == f"POST {JOURNAL_PATH}":
            for stored in entry.scan(body):
                self._note(entry.header_of(stored).id, stored)

    def _note(self, nonce, content):
        digest = hashlib.blake2b(content, digest_size=8).digest()
        if self._contents.setdefault(nonce, digest) != digest:
            self._world.require(False, f"the nonce {nonce.hex()} covers two contents")


class Checks:
    def __init__(self, world, administrator, clients):
        self._world, self._administrator, self._clients = world, administrator, clients
        self._rng = world.rng("checks")
        self._judged = set()  # reports
        self._ever_guilty = set()

    async def heal(self, victims):
        """With the faults stopped, all must come right, and every call must succeed."""
        world = self._world
        world.tell("HEALING")
        await world.start_all()
        await self._persist(self._is_whole, "all heals")
        await self._persist(self._is_witnessed, "the witness finds all intact")
        self._judge_reports(victims)
        for client in self._clients:
            await client.check_all()
        world.undo_cut_at = min(world.undo_cut_at, world.loop.now)
        self._retire_nodes()

    async def require_loss_told(self):
        """Past tolerance, a read is right or fails, and an audit names each file that fails."""
        world, unreadable = self._world, set()
        for client in self._clients:
            for key in client.keys:
                try:
                    await client.read(key)
                except DataLostError:
                    unreadable.add((key.bucket, key.name))
        world.requests["read of lost data"] += len(unreadable)
        report = await self._audit()
        untold = unreadable - {(it.bucket, it.key) for it in report.objects_lost}
        world.require(not untold, f"an audit that ended {report.verdict} left out {sorted(untold)}")

    async def require_no_leak(self):
        world = self._world
        world.tell("EMPTYING")
        world.witness.kill()
        await self._persist(self._is_emptied, "the buckets can be emptied")
        await self._persist(self._holds_nothing, "the nodes hold nothing but snapshots")

    async def _persist(self, attempt, what):
        """`attempt` returns what is amiss."""
        world, give_up_at = self._world, self._world.loop.now + _PATIENCE_S
        for rest_s in itertools.count(1):
            try:
                amiss = await attempt()
            except REFUSALS as error:
                amiss = repr(error)
            if not amiss:
                return
            world.tell(f"not yet so that {what}: {amiss}"[:600])
            world.require(
                world.loop.now < give_up_at, f"it never came to pass that {what}: {amiss}"[:600]
            )
            await asyncio.sleep(rest_s**2)

    def _call(self, work, *arguments):
        return self._world.at_gateway(self._rng, work, *arguments)

    def _audit(self):
        return self._world.at_auditor(lambda it: it.audits.audit(AuditRequest()))

    async def _is_whole(self):
        world = self._world
        world.meet_new_nodes()
        if world.database.run("SELECT 1 FROM cluster WHERE hold = ?", holds.TWO_HISTORIES):
            world.catalog_faults += 1  # an entry was on its way as the catalog failed
            await world.at_auditor(lambda it: it.catalog_audits.histories(take_over=True))
        report = await self._audit()
        world.require(
            report.verdict != "lost", f"an audit found loss within tolerance: {report.notes}"
        )
        if jobs := await self._jobs_due_to_end():
            return f"the jobs {jobs} go on"
        if report.verdict != "intact" and (report := await self._audit()).verdict != "intact":
            return f"{report.verdict}: {report.notes} {report.findings[:2]} {report.catalog}"
        if world.database.run("SELECT 1 FROM audits"):
            return "a report is unfinished"
        await self._administrator.finish()
        for gateway in world.gateways:
            status = await gateway.process.call(
                lambda it: it.administration.status(auditor_online=True), gateway.running
            )
            if not status.healthy:
                return f"status has {status.segments_awaiting_repair} repairs and {status.warnings}"
        return self._worse_placed_than(status)

    async def _jobs_due_to_end(self):
        """A node stays `failing` for days, and the spreading over zones may wait for it."""
        jobs = self._world.database.run(
            "SELECT kind, subject, waiting_for FROM jobs WHERE finished_at IS NULL"
        )
        nodes = (await self._call(lambda it: it.membership.nodes())).nodes
        if any(node.standing == "failing" for node in nodes):
            return [it for it in jobs if not (it[1] == OVER_ZONES and it[2])]
        return jobs

    def _worse_placed_than(self, status):
        holders = defaultdict(list)
        for segment_id, *holder in self._world.database.run(_HOLDERS):
            holders[segment_id].append(holder)
        for segment_id, own in holders.items():
            names, zones = zip(*own, strict=True)
            worst = sum(count for _, count in Counter(zones).most_common(status.zones_tolerated))
            if len(set(names)) < len(names) or worst > self._world.m:
                return f"status promises more than {segment_id.hex()} bears on {own}"
        return None

    async def _is_witnessed(self):
        witness = self._world.witness
        report = await witness.process.call(witness.running.one_round)
        is_empty = report.verdict == "inconclusive" and not report.segments_checked
        is_empty &= not self._world.database.run(
            "SELECT 1 FROM buckets WHERE name = ? AND size + version_count", KEPT
        )
        return (
            None
            if report.verdict == "intact" or is_empty
            else f"{report.verdict}: {report.notes} {report.findings[:2]}"
        )

    def _judge_reports(self, victims):
        world, guilty = self._world, {it.node_name for it in victims}
        self._ever_guilty |= guilty
        found = world.database.run("SELECT id, document FROM reports")
        fresh = [
            Report.model_validate_json(text) for name, text in found if name not in self._judged
        ]
        for report in [*fresh, *world.witnessed]:
            named = f"{report.origin} report {report.id}"
            for it in report.findings:
                world.require(
                    not it.blamed or self._may_blame(it, guilty),
                    f"{named} blames the honest {it.node}: {it.kind} {it.segment} {it.detail}",
                )
            world.require(
                report.verdict != "lost",
                f"{named} tells of loss within tolerance: {report.notes}",
            )
        self._judged.update(name for name, _ in found)
        world.witnessed.clear()

    def _may_blame(self, finding, guilty):
        name, world = finding.node.partition(".old")[0], self._world
        if finding.kind == "missing":
            return name in guilty
        # A recovery may take up an old copy that was harmed in an earlier era.
        return name in (self._ever_guilty if world.catalog_faults else guilty)

    def _retire_nodes(self):
        known = {url for (url,) in self._world.database.run("SELECT url FROM nodes")}
        for url in [it for it in self._world.hosts if it not in known]:
            self._world.hosts.pop(url).kill()

    async def _is_emptied(self):
        async def empty(backend, bucket):
            page = await backend.own.version_page(bucket, Query("", "", "", 1000))
            for it in page.versions:
                if it.state != "undo":
                    target = Target(
                        bucket, it.key, Conditions(), it.version if bucket == KEPT else None
                    )
                    with contextlib.suppress(ObjectNotFoundError):
                        await backend.own.delete(target, bypass=True)
            await backend.own.delete_bucket(bucket)

        for (bucket,) in self._world.database.run(
            "SELECT name FROM buckets WHERE deleted_at IS NULL"
        ):
            await self._call(empty, bucket)

    async def _holds_nothing(self):
        # Files that the catalog cannot know are kept until the operator gives them up.
        world, forgetful = self._world, ("catalog", "node: old copy", "network: repeat")
        await self._administrator.collect(
            delete_unknown=any(it.startswith(forgetful) for it in world.faults)
        )
        left = world.database.run("SELECT id, bucket_id FROM segments")
        of_snapshots = {it.hex() for it, bucket_id in left if not bucket_id}
        files = [
            path
            for node in world.nodes
            for path in (*node.disk.files(), *node.disk.files("incoming"))
        ]
        rest = [f"{it.parts[-4]}/{it.name}" for it in files if it.name[:32] not in of_snapshots]
        return (
            f"{len(left) - len(of_snapshots)} segments and {rest[:5]} are left"
            if rest or len(left) > len(of_snapshots)
            else None
        )
