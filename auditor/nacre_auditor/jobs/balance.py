"""Which fragments a rebalancing moves: as few as fill the emptier nodes to their fair share.

In a large cluster, it fills them within the node sets, and brings segments into those.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nacre_store.cluster import node_sets, placement

# Random placement leaves nodes a little apart, which is not worth any traffic.
_UNDERFILLED = 0.9
# Beyond this, a node takes only from fuller ones. Its sets would else fill a small disk.
_OVERFILLED = 1.25
# Only from nodes that are this full does a segment leave its set, since all its fragments move.
_WELL_FILLED = 1.1
_FILLED_AT_ONCE = 4


@dataclass
class Member:
    zone: str
    capacity_bytes: int
    held_bytes: int
    is_full: bool = False
    failed_move_at: float = 0.0  # 0 if the last move to it worked


class Move(NamedTuple):
    number: int
    target: bytes


class Balance:
    """`members` are the active nodes that are up. It counts each move that it plans as done."""

    def __init__(
        self, members: Mapping[bytes, Member], filling: set[bytes], zones: Sequence[str] = ()
    ) -> None:
        """Adds to `filling`, so that a node which has begun to be filled is filled to the end.

        `zones` has one for each active node, if not all are members.
        """
        self._members = members
        self._zones = zones or [member.zone for member in members.values()]
        held = sum(member.held_bytes for member in members.values())
        self._fair = held / max(sum(member.capacity_bytes for member in members.values()), 1)
        filling |= {it for it in members if self._fullness(it) < _UNDERFILLED * self._fair}
        self._filling = {it for it in filling & members.keys() if not members[it].is_full}

    @property
    def bytes_wanted(self) -> int:
        return sum(max(self._shortfall(node), 0) for node in self._filling)

    def plan(
        self,
        holders: Sequence[bytes],
        zones: Sequence[str],
        size: int,
        m: int,
        sets: Sequence[list[bytes]] = (),
    ) -> list[Move]:
        """For one segment, whose fragments have these nodes and their zones."""
        holders, zones, moves = list(holders), list(zones), list[Move]()
        home = self._home(holders, size, sets) if sets else None

        def next_move() -> Move | None:
            if urgent := self._spread(holders, zones, m, home or []):
                return urgent
            if home is None:
                return self._fill(holders, zones, size)
            return self._bring_home(holders, zones, home)

        while move := next_move():
            if any(move.number == earlier.number for earlier in moves):
                break
            self._members[holders[move.number]].held_bytes -= size
            self._members[move.target].held_bytes += size
            holders[move.number], zones[move.number] = move.target, self._members[move.target].zone
            moves.append(move)
        return moves

    def _spread(
        self, holders: list[bytes], zones: list[str], m: int, home: list[bytes]
    ) -> Move | None:
        """Parts fragments that share a node, or that crowd a zone."""
        is_crowded = placement.is_crowded(zones, self._zones, m)
        if not is_crowded and len(set(holders)) == len(holders):
            return None
        load, free = Counter(zones), [it for it in self._members if it not in holders]
        if not free:
            return None
        most = max(load.values())

        def rank(node: bytes) -> tuple[object, ...]:
            own = self._members[node]
            doubts = load[own.zone] + 1 >= most, own.is_full, own.failed_move_at
            return *doubts, load[own.zone], node not in home, self._fullness(node)

        target = min(free, key=rank)
        helps = is_crowded and load[self._members[target].zone] + 1 < most
        for number, node in sorted(enumerate(holders), key=lambda it: it[1] in home):
            must_go = holders.count(node) > 1 or (helps and load[zones[number]] == most)
            if must_go and node in self._members:
                return Move(number, target)
        return None

    def _fill(self, holders: list[bytes], zones: list[str], size: int) -> Move | None:
        for target in self._wanting(holders, size):
            givers = [
                number
                for number in self._givers(holders, zones, target)
                if self._shortfall(target) - self._shortfall(holders[number]) > size
            ]
            if givers:
                return Move(max(givers, key=lambda at: self._fullness(holders[at])), target)
        return None

    def _home(self, holders: list[bytes], size: int, sets: Sequence[list[bytes]]) -> list[bytes]:
        """The nodes with room in the set where it belongs. Empty if it is best left where it is."""
        wanting, known = self._wanting(holders, size), self._members.keys() & holders
        fullest = max(map(self._fullness, known), default=0.0)
        limit = max(_OVERFILLED * self._fair, fullest)

        def able(names: list[bytes]) -> list[bytes]:
            return [it for it in names if it in holders or self._has_room(it, size, limit)]

        def gain(names: list[bytes]) -> int:
            lacking = sum(map(self._shortfall, self._members.keys() & names))
            return lacking - sum(map(self._shortfall, known)) if able(names) == names else 0

        near = node_sets.nearest(sets, holders, 2) or []
        if len({*holders} - {*near}) > 1 and {*wanting}.isdisjoint(near):
            near = []  # it is near by chance, as what was placed at random can be
        can_spare = sum(map(self._fullness, known)) > _WELL_FILLED * self._fair * len(known)
        if not near or can_spare or fullest > _OVERFILLED * self._fair:
            emptiest = set(wanting[:_FILLED_AT_ONCE])
            best = max((it for it in sets if not emptiest.isdisjoint(it)), key=gain, default=[])
            if best and gain(best) > size * len(holders):  # else it would only move back
                return best
        return able(near)

    def _bring_home(self, holders: list[bytes], zones: list[str], home: list[bytes]) -> Move | None:
        for target in sorted((it for it in home if it not in holders), key=self._turn):
            givers = [at for at in self._givers(holders, zones, target) if holders[at] not in home]
            if givers:
                return Move(max(givers, key=lambda at: self._fullness(holders[at])), target)
        return None

    def _wanting(self, holders: list[bytes], size: int) -> list[bytes]:
        found = (it for it in self._filling - set(holders) if 2 * self._shortfall(it) >= size)
        return sorted(found, key=self._turn)

    def _turn(self, node: bytes) -> tuple[float, float, bytes]:
        """The emptiest first. One that takes nothing is last, since a failed move ends a plan."""
        return self._members[node].failed_move_at, self._fullness(node), node

    def _givers(self, holders: list[bytes], zones: list[str], target: bytes) -> list[int]:
        """The fragments that it could take without crowding its zone."""
        load, zone = Counter(zones), self._members[target].zone
        return [
            number
            for number, node in enumerate(holders)
            if node in self._members and (zones[number] == zone or load[zone] < load[zones[number]])
        ]

    def _has_room(self, node: bytes, size: int, limit: float) -> bool:
        own = self._members.get(node)
        if own is None or own.is_full:
            return False
        return own.held_bytes + size / 2 <= limit * own.capacity_bytes

    def _fullness(self, node: bytes) -> float:
        return self._members[node].held_bytes / max(self._members[node].capacity_bytes, 1)

    def _shortfall(self, node: bytes) -> int:
        member = self._members[node]
        return round(self._fair * member.capacity_bytes) - member.held_bytes
