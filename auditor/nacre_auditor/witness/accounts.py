"""The witness's copy of the manifest, and the account of what has left that."""

import json
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pydantic import ValidationError

from nacre_auditor.outside.manifests import Changes, Entries, Fates, Source
from nacre_auditor.witness.state import State
from nacre_core.wire.errors import SetupError
from nacre_core.wire.manifests import HELD, PAGE_SEGMENTS_MAX, ListedSegment

_LOSSES_AT_ONCE = 4096

Locks = Sequence[tuple[int, int]]


class Loss(NamedTuple):
    """What one segment no longer holds."""

    id: bytes
    size: int
    locked: int


class Totals(NamedTuple):
    """Since the last report."""

    added: int = 0
    replaced: int = 0
    left: int = 0
    locked_left: int = 0


def locked_at(locks: Locks, at: float) -> int:
    """Bytes. Those under a hold may be the same as those under a date."""
    held = sum(size for until, size in locks if until == HELD)
    return max(held, sum(size for until, size in locks if at < until != HELD))


def _dated(locks: Locks) -> Locks:
    return [(until, size) for until, size in locks if until != HELD]


class Accounts:
    def __init__(self, state: State) -> None:
        self._state = state
        self.redescribed = set[bytes]()

    @property
    def totals(self) -> Totals:
        return Totals(*self._state.fact("totals", []))

    @property
    def listed_bytes(self) -> int:
        return int(self._state.run("SELECT total(used) FROM segments")[0][0])

    def page(self, after: bytes) -> Entries:
        query = "SELECT id, entry FROM segments WHERE id > ? ORDER BY id LIMIT ?"
        return {it: _parsed(text) for it, text in self._state.run(query, after, PAGE_SEGMENTS_MAX)}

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
            self._apply(changes)

    async def settle(self, source: Source) -> None:
        """Asks what became of each loss, and counts it as replaced only as far as that is new."""
        query = "SELECT * FROM losses LIMIT ?"
        while losses := [Loss(*row) for row in self._state.run(query, _LOSSES_AT_ONCE)]:
            fates = await source.look_up([it.id for it in losses], with_successors=True)
            with self._state.transaction():
                for it in losses:
                    self._state.run("DELETE FROM losses WHERE id = ?", it.id)
                self._apply(Changes(fates.listed if fates else {}, [], None))
                for own, heirs in _families(losses, fates or Fates({}, {})):
                    self._settle(own, heirs)

    def _apply(self, changes: Changes) -> None:
        added = sum(self._enter(segment_id, it) for segment_id, it in changes.listed.items())
        for segment_id in changes.gone:
            self._enter(segment_id, None)
        if added:
            self._count(Totals(added=added))

    def _enter(self, segment_id: bytes, new: ListedSegment | None) -> int:
        """Returns the bytes that it adds."""
        run = self._state.run
        found = run("SELECT entry, promise FROM segments WHERE id = ?", segment_id)
        if not found:
            if new:
                values = segment_id, new.model_dump_json(), new.used_bytes
                run("INSERT INTO segments (id, entry, used) VALUES (?, ?, ?)", *values)
            return new.used_bytes if new else 0
        old, now = _parsed(found[0][0]), time.time()
        if new and new.header != old.header:
            self.redescribed.add(segment_id)
            return 0
        # A date that was once given still counts, or a lock could be lifted first.
        promise = json.loads(found[0][1]) if found[0][1] else _dated(old.locks)
        used, locks = (new.used_bytes, new.locks) if new else (0, [])
        if (lost := old.used_bytes - used) > 0:
            owed = max(locked_at(promise, now), locked_at(old.locks, now)) - locked_at(locks, now)
            run(
                "INSERT INTO losses VALUES (?, ?, ?) ON CONFLICT (id) DO UPDATE "
                "SET size = size + excluded.size, locked = locked + excluded.locked",
                *Loss(segment_id, lost, min(max(owed, 0), lost)),
            )
            promise = _less(promise, lost)
        if new is None:
            run("DELETE FROM segments WHERE id = ?", segment_id)
            run("DELETE FROM hashes WHERE id = ?", segment_id)
            return 0
        ends = (until - 1 for until, _ in promise if until > now)
        is_kept = all(locked_at(_dated(locks), it) >= locked_at(promise, it) for it in ends)
        changed = new.model_dump_json(), used, None if is_kept else json.dumps(promise)
        run(
            "UPDATE segments SET entry = ?, used = ?, promise = ? WHERE id = ?",
            *changed,
            segment_id,
        )
        return max(-lost, 0)

    def _settle(self, losses: Sequence[Loss], heirs: Iterable[bytes]) -> None:
        """Each byte of a successor stands in for one byte, once."""
        size, locked = sum(it.size for it in losses), sum(it.locked for it in losses)
        left, locked_left, now = size, locked, time.time()
        for heir in heirs:
            for text, spent in self._state.run(
                "SELECT entry, spent FROM segments WHERE id = ?", heir
            ):
                entry = _parsed(text)
                room = max(entry.used_bytes - spent, 0)
                self._state.run(
                    "UPDATE segments SET spent = ? WHERE id = ?", spent + min(room, left), heir
                )
                left -= min(room, left)
                locked_left -= min(room, locked_at(entry.locks, now), locked_left)
        self._count(Totals(left - size, size - left, left, locked_left))

    def _count(self, more: Totals) -> None:
        self._state.set_fact("totals", [sum(it) for it in zip(self.totals, more, strict=True)])


def _less(locks: Locks, size: int) -> Locks:
    """Without so many bytes, which have been accounted for. The longest locks go first."""
    kept = []
    for until, own in sorted(locks, reverse=True):
        kept += [(until, own - size)] if own > size else []
        size = max(size - own, 0)
    return kept


def _families(losses: Sequence[Loss], fates: Fates) -> list[tuple[list[Loss], set[bytes]]]:
    """Losses that share a successor are settled together."""
    by_heir: dict[bytes, tuple[list[Loss], set[bytes]]] = {}
    orphans = []
    for loss in losses:
        heirs = {it for it in fates.successors.get(loss.id, ()) if it in fates.listed} - {loss.id}
        related = {id(it): it for heir in heirs if (it := by_heir.get(heir))}.values()
        family = max(related, key=lambda it: len(it[0]), default=(list[Loss](), set[bytes]()))
        for own, its_heirs in [([loss], heirs), *(it for it in related if it is not family)]:
            family[0].extend(own)
            family[1].update(its_heirs)
            by_heir |= dict.fromkeys(its_heirs, family)
        orphans += [] if heirs else [family]
    return [*orphans, *{id(it): it for it in by_heir.values()}.values()]


def _parsed(text: str) -> ListedSegment:
    try:
        return ListedSegment.model_validate_json(text)
    except ValidationError:
        raise SetupError(
            "The witness's state.db is damaged. Move it away, and everything is taken in anew."
        ) from None
