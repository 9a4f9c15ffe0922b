"""The witness's copy of the manifest, and the account of what has left that.

A segment's bytes are *counted* once a report has had them. Only counted bytes can be lost, and
only bytes that are not yet counted, in a segment that has passed a proof, can replace them.
"""

import json
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from pydantic import ValidationError

from nacre_auditor.outside.manifests import Changes, Entries, Fates, Source
from nacre_auditor.witness import locks
from nacre_auditor.witness.locks import Locks
from nacre_auditor.witness.state import State
from nacre_core.wire.errors import SetupError
from nacre_core.wire.manifests import HELD, PAGE_SEGMENTS_MAX, ListedSegment
from nacre_core.wire.rules import DAY_S

_LOSSES_AT_ONCE = 4096
# A successor may be written anew itself before it is proved. So often in a round, and for so many
# rounds, a loss waits for the next one.
_ATTEMPTS, _ROUNDS = 4, 2

Prove = Callable[[list[ListedSegment]], Awaitable[None]]


class Loss(NamedTuple):
    """What one segment no longer holds."""

    id: bytes
    size: int
    locks: Locks
    rounds: int  # for which it has waited


class Totals(NamedTuple):
    """Since the last report."""

    added: int = 0
    replaced: int = 0
    left: int = 0
    locked_left: int = 0


class _Family(NamedTuple):
    """Losses that share successors, each with the bytes of it that were written anew."""

    losses: list[tuple[Loss, int]]
    heirs: set[bytes]


class Accounts:
    def __init__(self, state: State) -> None:
        self._state = state
        self._run = state.run
        self.redescribed = set[bytes]()

    @property
    def totals(self) -> Totals:
        return Totals(*self._state.fact("totals", []))

    @property
    def open_bytes(self) -> int:
        return int(self._run("SELECT total(size) FROM losses")[0][0])

    @property
    def counted_bytes(self) -> int:
        return int(self._run("SELECT total(counted) FROM segments")[0][0]) + self.open_bytes

    @property
    def unlocked_bytes(self) -> int:
        """That are still listed, and no longer with the lock that they were given."""
        now, found = time.time(), 0
        for text, promised in self._run(
            "SELECT entry, promise FROM segments WHERE promise != '[]'"
        ):
            given = locks.total(locks.dated(_parsed(text).locks, now - DAY_S))
            found += max(locks.locked_at(json.loads(promised), now) - given, 0)
        return found

    def has(self, segment_id: bytes) -> bool:
        return bool(self._run("SELECT 1 FROM segments WHERE id = ?", segment_id))

    def page(self, after: bytes) -> Entries:
        query = "SELECT id, entry FROM segments WHERE id > ? ORDER BY id LIMIT ?"
        return {it: _parsed(text) for it, text in self._run(query, after, PAGE_SEGMENTS_MAX)}

    def pages(self) -> Iterator[Entries]:
        after = b""
        while page := self.page(after):
            yield page
            after = max(page)

    async def follow(self, source: Source) -> None:
        after: bytes | None = b""
        while after is not None:
            known = self.page(after)
            until = max(known) if len(known) == PAGE_SEGMENTS_MAX else None
            self.apply(changes := await source.changes(after, until, known))
            after = changes.until

    def apply(self, changes: Changes) -> None:
        with self._state.transaction():
            for segment_id, entry in [
                *changes.listed.items(),
                *((it, None) for it in changes.gone),
            ]:
                self._enter(segment_id, entry)

    def note_proved(self, ids: Iterable[bytes]) -> None:
        with self._state.transaction():
            for it in ids:
                self._run("UPDATE segments SET is_proved = 1 WHERE id = ? AND NOT is_proved", it)

    async def settle(self, source: Source, prove: Prove) -> None:
        """After the audit. Finds what became of each loss, and counts the rest as added."""
        self._run("UPDATE segments SET seen = used WHERE seen != used")
        # Once more, since a stretch may have shown a successor after another had shown the old one.
        await self.follow(source)
        after, query = b"", "SELECT * FROM losses WHERE id > ? ORDER BY id LIMIT ?"
        while found := self._run(query, after, _LOSSES_AT_ONCE):
            after, ids = found[-1][0], [row[0] for row in found]
            for attempt in range(1, _ATTEMPTS + 1):
                if ids:
                    ids = await self._try_settling(source, prove, ids, is_last=attempt == _ATTEMPTS)
        with self._state.transaction():
            before = self.counted_bytes
            self._run(
                "UPDATE segments SET counted = min(seen, used) WHERE counted < min(seen, used)"
            )
            self.count(Totals(added=self.counted_bytes - before))

    def count(self, more: Totals) -> None:
        self._state.set_fact("totals", [sum(it) for it in zip(self.totals, more, strict=True)])

    async def _try_settling(
        self, source: Source, prove: Prove, ids: list[bytes], *, is_last: bool
    ) -> list[bytes]:
        """Returns those that are still open."""
        fates = await source.look_up(ids, with_successors=True) or Fates({}, {})
        self.apply(Changes(fates.listed, [], None))
        unaudited = "SELECT 1 FROM segments WHERE id = ? AND NOT (is_proved OR seen)"
        await prove([it for own, it in fates.listed.items() if self._run(unaudited, own)])
        still_open = []
        with self._state.transaction():
            for family in _families(list(map(self._loss, ids)), fates):
                proved = "SELECT 1 FROM segments WHERE id = ? AND is_proved"
                heirs = [it for it in family.heirs if self._run(proved, it)]
                rounds = max(it.rounds for it, _ in family.losses) + is_last
                if len(heirs) == len(family.heirs) or rounds >= _ROUNDS:
                    self._settle(family.losses, heirs)
                    continue
                for loss, _ in family.losses:
                    self._run("UPDATE losses SET rounds = ? WHERE id = ?", rounds, loss.id)
                    still_open.append(loss.id)
                for it in heirs:  # whose bytes are then not to be counted as added
                    self._run("UPDATE segments SET seen = 0 WHERE id = ?", it)
        return still_open

    def _loss(self, segment_id: bytes) -> Loss:
        for _, size, text, rounds in self._run("SELECT * FROM losses WHERE id = ?", segment_id):
            return Loss(segment_id, size, json.loads(text), rounds)
        return Loss(segment_id, 0, [], 0)

    def _enter(self, segment_id: bytes, new: ListedSegment | None) -> None:
        found = self._run("SELECT entry, counted, promise FROM segments WHERE id = ?", segment_id)
        if not found:
            if new:
                values = segment_id, new.model_dump_json(), new.used_bytes
                self._run("INSERT INTO segments (id, entry, used) VALUES (?, ?, ?)", *values)
            return
        [(text, counted, promised)], now = found, time.time()
        if new and new.header != _parsed(text).header:
            self.redescribed.add(segment_id)
            return
        old, (used, given) = _parsed(text).locks, (new.used_bytes, new.locks) if new else (0, [])
        # A date that was once given still counts, or a lock could be lifted first.
        promise = locks.stricter(locks.dated(json.loads(promised), now), locks.dated(old, now))
        if (size := counted - used) > 0:
            owed = locks.total(promise) - locks.total(locks.dated(given, now))
            dates, promise = locks.split(promise, min(max(owed, 0), size))
            held = min(max(locks.held(old) - locks.held(given), 0), size)
            before = self._loss(segment_id)
            lost = json.dumps([*before.locks, *dates, (HELD, held)])
            row = segment_id, before.size + size, lost, before.rounds
            self._run("INSERT OR REPLACE INTO losses VALUES (?, ?, ?, ?)", *row)
        if new is None:
            self._run("DELETE FROM segments WHERE id = ?", segment_id)
            self._run("DELETE FROM hashes WHERE id = ?", segment_id)
            return
        self._run(
            "UPDATE segments SET entry = ?, used = ?, counted = ?, promise = ? WHERE id = ?",
            *(new.model_dump_json(), used, min(counted, used)),
            *(_beyond(promise, given, now), segment_id),
        )

    def _settle(self, losses: Sequence[tuple[Loss, int]], heirs: Iterable[bytes]) -> None:
        now, size = time.time(), sum(it.size for it, _ in losses)
        locked = sum(locks.locked_at(it.locks, now) for it, _ in losses)
        wanted, replaced, still_locked = sum(min(it.size, moved) for it, moved in losses), 0, 0
        dates: Locks = [own for it, _ in losses for own in locks.dated(it.locks, now)]
        for heir in heirs:
            query = "SELECT entry, used - counted, promise FROM segments WHERE id = ?"
            [(text, room, promised)] = self._run(query, heir)
            replaced += (taken := min(room, wanted - replaced))
            # An entry gives each day's locks the earliest end among them.
            still_locked += min(room, locks.locked_at(_parsed(text).locks, now - DAY_S))
            inherited, dates = locks.split(dates, taken)
            promise = _beyond([*json.loads(promised), *inherited], _parsed(text).locks, now)
            change = "UPDATE segments SET counted = counted + ?, promise = ? WHERE id = ?"
            self._run(change, taken, promise, heir)
        # What has left is taken to be unlocked, as far as that can be so.
        unlocked = min(size - locked, size - replaced)
        locked_left = max(size - replaced - unlocked, min(locked - still_locked, size - replaced))
        self.count(Totals(0, replaced, size - replaced, locked_left))
        for loss, _ in losses:
            self._run("DELETE FROM losses WHERE id = ?", loss.id)


def _beyond(promise: Locks, given: Locks, now: float) -> str:
    """As it is stored: only if the entry does not give as much."""
    own = locks.stricter(locks.dated(given, now), [])
    is_given = locks.stricter(own, locks.dated(promise, now)) == own
    return json.dumps([] if is_given else locks.stricter(promise, []))


def _families(losses: Sequence[Loss], fates: Fates) -> list[_Family]:
    by_heir, orphans = dict[bytes, _Family](), []
    for loss in losses:
        moved, named = fates.successors.get(loss.id, (0, set()))
        own = _Family([(loss, moved)], {it for it in named if it in fates.listed} - {loss.id})
        related = [own, *{id(it): it for heir in own.heirs if (it := by_heir.get(heir))}.values()]
        family = max(related, key=lambda it: len(it.losses))
        for other in related:
            if other is not family:
                family.losses.extend(other.losses)
                family.heirs.update(other.heirs)
            if other is not family or other is own:
                by_heir |= dict.fromkeys(other.heirs, family)
        orphans += [] if own.heirs else [own]
    return [*orphans, *{id(it): it for it in by_heir.values()}.values()]


def _parsed(text: str) -> ListedSegment:
    try:
        return ListedSegment.model_validate_json(text)
    except ValidationError:
        raise SetupError(
            "The witness's state.db is damaged. Move it away, and everything is taken in anew."
        ) from None
