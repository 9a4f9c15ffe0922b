"""Sums over locks, each of which is the time when it ends and the bytes that it covers."""

from collections.abc import Sequence

from nacre_core.wire.manifests import HELD

Locks = Sequence[tuple[int, int]]


def held(locks: Locks) -> int:
    return sum(size for until, size in locks if until == HELD)


def dated(locks: Locks, after: float) -> Locks:
    return [(until, size) for until, size in locks if after < until != HELD]


def total(locks: Locks) -> int:
    return sum(size for _, size in locks)


def locked_at(locks: Locks, at: float) -> int:
    """Bytes. Those under a hold may be the same as those under a date."""
    return max(held(locks), total(dated(locks, at)))


def stricter(first: Locks, second: Locks) -> Locks:
    """At each time, it covers as much as either does. Both have only dates."""
    ends = sorted([(*it, 0) for it in first] + [(*it, 1) for it in second], reverse=True)
    found, sums = dict[int, int](), [0, 0]
    for until, size, which in ends:
        before = max(sums)
        sums[which] += size
        if added := max(sums) - before:
            found[until] = found.get(until, 0) + added
    return list(found.items())


def split(locks: Locks, size: int) -> tuple[Locks, Locks]:
    """The longest ones, over so many bytes, and the rest."""
    taken, rest = [], []
    for until, own in sorted(locks, reverse=True):
        size -= (part := min(own, size))
        taken += [(until, part)] if part else []
        rest += [(until, own - part)] if own > part else []
    return taken, rest
