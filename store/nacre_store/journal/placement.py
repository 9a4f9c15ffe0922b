"""Takes placement from the nodes' inventories. The journal has none, since fragments move."""

import secrets
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_core.crypto.tags import TagKeys
from nacre_core.format.segment import Segment
from nacre_core.runtime.process.tasks import each
from nacre_core.wire.node import FragmentName
from nacre_core.wire.reports import ObjectName
from nacre_store.catalog.admin import jobs, nodes
from nacre_store.catalog.backup import counts, placement, restore
from nacre_store.catalog.backup.placement import Row
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import usage
from nacre_store.catalog.storage.segments import DEAD, INCOMING, PLACED, UNWRITTEN, Fragment
from nacre_store.catalog.upkeep import repairs
from nacre_store.journal.replica import Replica

LISTED_MAX = 1000
_SEGMENTS_AT_ONCE = 32
_BLOCKS_TRIED = 3


class _Case(NamedTuple):
    id: bytes
    segment: Segment | None  # None if it is gone
    rows: list[Row]
    copies: list[Fragment]


class Placement:
    """A catalog that `is_current` is believed unless it is shown wrong, so that a node which has
    lost a file is still blamed. In any other, what is not found may have moved, and blames nobody.
    """

    def __init__(self, catalog: Catalog, replica: Replica, *, is_current: bool) -> None:
        self._catalog = catalog
        self._replica = replica
        self._search = replica.search
        self._is_current = is_current
        self._nodes: dict[bytes, bool] = {}  # whether each is active
        self.moved = self.changed = 0
        self.wrong: list[bytes] = []  # the first segments whose rows were
        self.short: dict[ObjectName, None] = {}  # of fragments

    async def run(self, guard: Callable[[Connection], object] = id, *, repair: bool = True) -> None:
        """`guard` is called in each transaction that writes."""
        scratch = self._replica.scratch
        self._nodes = {it.id: it.state == "active" for it in await self._catalog.peek(nodes.every)}
        after: bytes | None = b""
        while after is not None:
            cases, after = await scratch.run(self._doubtful, after)
            chosen: list[tuple[_Case, list[Row]]] = []

            async def choose(case: _Case, chosen: list[tuple[_Case, list[Row]]] = chosen) -> None:
                if set(new := await self._choose(case)) != set(case.rows):
                    chosen.append((case, new))

            await each(cases, choose, _SEGMENTS_AT_ONCE)
            self.changed += len(chosen)
            if chosen and repair:
                await self._catalog.write_aside(self._enter, guard, chosen)
            elif chosen:
                self.wrong += [case.id for case, new in chosen if _was_wrong(case.rows, new)]
            del self.wrong[LISTED_MAX:]
        if not self._is_current:
            await scratch.run(self._enter_dead, guard)
            await self._catalog.write_aside(lambda db: counts.correct(db, counts.miscounts(db)))

    def _doubtful(self, after: bytes) -> tuple[list[_Case], bytes | None]:
        with self._catalog.transaction(writing=False) as db:
            page = placement.page(db, after)
        copies = self._search.copies(page.segments)
        cases = [
            _Case(it, page.segments.get(it), page.rows[it], copies[it])
            for it in {*page.segments, *page.rows}
        ]
        return [case for case in cases if not self._is_plain(case)], page.last

    def _is_plain(self, case: _Case) -> bool:
        held = sorted(row for row in case.rows if row.is_held)
        if case.segment is None:
            return not held
        due = [(at, PLACED, case.segment.fragment_bytes) for at in range(case.segment.geometry.n)]
        is_whole = [(row.number, row.state, row.size) for row in held] == due
        return is_whole and all(row.copy in case.copies for row in held)

    async def _choose(self, case: _Case) -> list[Row]:
        others = [row for row in case.rows if not row.is_held]
        if (segment := case.segment) is None:
            return others
        held = [row for row in case.rows if row.is_held and self._is_possible(row)]
        chosen: dict[int, Fragment] = {}
        for row in sorted(held, key=lambda row: (row.copy in case.copies, row.generation)):
            is_there = row.copy in case.copies
            written = row.state != UNWRITTEN if self._is_current else is_there
            chosen[row.number] = row.copy._replace(written=written)
        for number in range(segment.geometry.n):
            own = chosen.get(number)
            if own is None or own._replace(written=True) not in case.copies:
                chosen[number] = await self._look_for(
                    case, segment, number, chosen
                ) or self._unfound(case, number, chosen)
        new = {
            it.name: Row.of(it, segment.fragment_bytes)
            for at, it in chosen.items()
            if at < segment.geometry.n
        }
        # Any other copy that it named goes once the segment has passed a challenge without it.
        spare = [row._replace(state=DEAD) for row in held if row.copy in case.copies]
        return [*({row.copy.name: row for row in (*others, *spare)} | new).values()]

    def _is_possible(self, row: Row) -> bool:
        return (
            row.node_id in self._nodes
            and isinstance(row.generation, int)
            and 0 <= row.generation < 10**9
        )

    async def _look_for(
        self, case: _Case, segment: Segment, number: int, chosen: dict[int, Fragment]
    ) -> Fragment | None:
        own, found = chosen.get(number), [it for it in case.copies if it.name.number == number]
        if self._is_current:
            taken = {it.node_id for at, it in chosen.items() if at != number and it.written}
            # A move is not ours to finish, nor a stray ours to take while the catalog has a place.
            unusable = (INCOMING, DEAD) if own else ()
            known = {row.copy for row in case.rows if row.state in unusable}
            found = [it for it in found if it.node_id not in taken and it not in known]
            if found and own and own.written and not await self._is_gone(segment, own):
                return None
        for copy in (it for it in found if it.node_id in self._nodes):
            if await self._is_true(segment, copy):
                self.moved += own is not None
                return copy
        return None

    def _unfound(self, case: _Case, number: int, chosen: dict[int, Fragment]) -> Fragment:
        answering = self._search.sources.answering
        if (own := chosen.get(number)) is None:
            taken = {it.node_id for it in (*chosen.values(), *case.copies)}
            # It is likely to be on a node that is away.
            node_id = min(
                self._nodes, key=lambda it: (it in taken, it in answering, not self._nodes[it])
            )
            own = Fragment(FragmentName(case.id, number, 0), node_id, written=False)
        elif self._is_current:
            return own
        if own.node_id not in answering:
            return own
        # If its node has deleted it, that name is refused there.
        return own._replace(
            name=own.name._replace(generation=restore.renewed_generation(own.name.generation))
        )

    async def _is_gone(self, segment: Segment, fragment: Fragment) -> bool:
        """Asked again, since it may have been written after the inventory."""
        answering = self._search.sources.answering
        return (
            not await self._search.true_records(segment, fragment, [0], None)
            and fragment.node_id in answering
        )

    async def _is_true(self, segment: Segment, copy: Fragment) -> bool:
        """A name in an inventory is only a node's word. A block with its tag is evidence."""
        keys, count = (
            TagKeys.of(self._search.sources.master, segment.key_ids),
            segment.geometry.stripes,
        )
        for stripe in secrets.SystemRandom().sample(range(count), min(count, _BLOCKS_TRIED)):
            if await self._search.true_records(segment, copy, [stripe], keys):
                return True
        return False

    def _enter(
        self,
        db: Connection,
        guard: Callable[[Connection], object],
        chosen: list[tuple[_Case, list[Row]]],
    ) -> None:
        guard(db)
        for case, new in chosen:
            if not placement.replace(db, case.id, case.rows, new):
                continue
            if _was_wrong(case.rows, new):
                self.wrong.append(case.id)
            held = [row for row in new if row.is_held]
            if case.segment and (unwritten := sum(row.state == UNWRITTEN for row in held)):
                repairs.notice(db, case.id, margin := case.segment.geometry.margin(unwritten))
                if margin < 0 and len(self.short) < LISTED_MAX:
                    self.short |= dict.fromkeys(usage.using(db, case.id, LISTED_MAX))
            if len({row.node_id for row in held}) < len(held) and not self._is_current:
                jobs.ask_for(db, "rebalance", b"recovery", jobs.AFTER_RECOVERY)

    def _enter_dead(self, guard: Callable[[Connection], object]) -> None:
        """The journal says which segments have died, and the inventories what is left of them."""

        def enter(db: Connection, copies: list[Fragment]) -> None:
            guard(db)
            placement.add_dead(db, copies)

        dead = (it.key[0] for it in self._replica.changes("segments") if it.rest is None)
        while some := list(islice(dead, 1000)):
            copies = [
                it
                for own in self._search.copies(some).values()
                for it in own
                if it.node_id in self._nodes
            ]
            self._catalog.write_aside_now(enter, copies)


def _was_wrong(old: list[Row], new: list[Row]) -> bool:
    """It is no fault that a fragment turns up whose place was not known."""
    unknown = {row.number for row in old if row.state == UNWRITTEN}
    before, after = (
        {it for it in rows if it.is_held and it.number not in unknown} for rows in (old, new)
    )
    return before != after
