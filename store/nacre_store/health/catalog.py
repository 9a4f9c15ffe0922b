"""What is wrong with the catalog, its journal or its snapshots."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from weakref import WeakKeyDictionary

from sqlalchemy import Connection

from nacre_core.wire.errors import UnavailableError
from nacre_store.catalog import holds
from nacre_store.catalog.admin import cluster as cluster_table
from nacre_store.catalog.backup import snapshots
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import usage
from nacre_store.cluster.context import Cluster

_TRIAL_GAP_S = 2.0
_TRIAL_S = 3.0

_trials: WeakKeyDictionary[Catalog, tuple[float, asyncio.Task[None]]] = WeakKeyDictionary()


async def problems(cluster: Cluster) -> list[str]:
    """Each is a reason not to call the cluster healthy."""
    catalog, shipper = cluster.catalog, cluster.shipper
    try:
        found = await catalog.peek(lambda db: [*_recorded(db)])
        obstacle = await why_unwritable(cluster)
    except UnavailableError as error:
        return [error.detail]
    if obstacle:
        return [obstacle, *found]
    if not (catalog.epoch.is_compared and await shipper.ship_fully()):
        refusals = (f" {it.name} {it.refusal}." for it in cluster.roster.active if it.refusal)
        found.append(
            f"The journal's last entries may be on fewer than {shipper.copies} nodes. They are "
            f"copied as soon as enough nodes are up.{''.join(refusals)}"
        )
    return found


async def why_unwritable(cluster: Cluster) -> str | None:
    catalog = cluster.catalog
    hold = (await catalog.peek(cluster_table.state)).hold
    if catalog.is_corrupt:
        return holds.CORRUPT
    if hold == holds.BEHIND and catalog.keeper:
        return f"{hold} {catalog.keeper.obstacle}".strip()
    if catalog.is_nearly_full:
        return hold or "The catalog's disk is full, or nearly, so writes fail. Make room on it."
    return hold or await _try_writing(catalog)


async def _try_writing(catalog: Catalog) -> str | None:
    """Callers need no token, so they share one trial."""
    began, trial = _trials.get(catalog, (0.0, None))
    if trial is None or (trial.done() and time.monotonic() - began > _TRIAL_GAP_S):
        trial = asyncio.create_task(_write_nothing(catalog))
        _trials[catalog] = time.monotonic(), trial
    if not (await asyncio.wait([trial], timeout=_TRIAL_S))[0]:
        return "Writes to the catalog hang. Check its server, and for a process that is frozen."
    return catalog.write_failure


async def _write_nothing(catalog: Catalog) -> None:
    with contextlib.suppress(UnavailableError):
        await catalog.write_aside(lambda _db: None)


def _recorded(db: Connection) -> Iterator[str]:
    state, taken = cluster_table.state(db), snapshots.every(db)
    if state.is_damaged:
        yield "Rows of the catalog are damaged. The auditor mends them; `nacre audit` does so now."
    if state.lacks_copies:
        yield "Some of the journal's entries may have too few copies. `nacre audit` makes them now."
    if names := usage.broken(db, 1):
        yield (
            f"Objects such as {names[0]} cannot be read, since their rows in "
            "the catalog are broken. `nacre audit` lists them. Upload them again, or delete them."
        )
    if any(snapshots.is_lost(db, it) for it in taken):
        yield snapshots.LOST
    elif taken and snapshots.is_too_weak(db, taken[-1]):
        yield "The catalog's snapshot is less safe than a bucket is. Run `nacre snapshot`."
