"""A signed statement of how one folder stands. It rests on the audits that have run."""

from datetime import UTC, datetime

from sqlalchemy import Connection

from nacre_core.wire.deposits import Certificate, DepositCheck
from nacre_core.wire.errors import ObjectNotFoundError, UnavailableError
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.admin import log
from nacre_store.catalog.namespace import buckets, deposits, folders
from nacre_store.catalog.namespace.deposits import ACTIVE
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.schema import moment
from nacre_store.cluster.context import Cluster
from nacre_store.deposits.checking import Comparison

# So that it fits one page.
_LISTED_MAX = 3


async def issue(cluster: Cluster, bucket: str, prefix: str) -> Certificate:
    keys, key = KeyRange.below(prefix), cluster.master.signing_key()

    def compose(db: Connection, checks: list[DepositCheck]) -> Certificate:
        own = buckets.get(db, bucket)
        totals, condition = folders.totals(db, own.id, keys), folders.condition(db, own.id, keys)
        if not (totals.file_count or checks):
            raise ObjectNotFoundError(f"{bucket}/{prefix} has no files. See `nacre ls {bucket}`.")
        if cluster_table.state(db).is_damaged:
            raise UnavailableError(
                "The catalog has damaged rows. Run `nacre audit`, and ask again."
            )
        since = own.info.created_at.timestamp()
        repair_count, repairs = log.repairs(db, bucket, keys, since, _LISTED_MAX)
        now, checked_at = datetime.now(UTC), condition.checked_at and moment(condition.checked_at)
        return Certificate(
            cluster_id=cluster.id.hex(),
            at=now,
            bucket=bucket,
            prefix=prefix,
            **totals._asdict(),
            # Empty files have no bytes to check, and a time that lies ahead is no evidence.
            checked_at=now
            if not totals.size
            else checked_at
            if checked_at and checked_at <= now
            else None,
            files_damaged=condition.damaged,
            files_lost=condition.lost,
            nodes_away=[
                it.name for it in away if folders.has_part_on(db, own.id, keys, it.record.id)
            ],
            deposits=checks,
            repair_count=repair_count,
            repairs=repairs,
            log=log.head(db),
            signer=key.public.hex(),
        )

    found = await cluster.catalog.read(deposits.in_state, [ACTIVE], bucket, keys)
    checks = [await Comparison(cluster, deposit, keys).check() for deposit in found]
    await cluster.roster.probe()
    away = [node for node in cluster.roster.nodes if node.absence or node.owes]
    document = (await cluster.catalog.read(compose, checks)).model_dump(mode="json")
    return Certificate.model_validate(key.signed("certificate", document))
