"""Which fragments a rebalancing moves: as few as fill the emptier nodes to their fair share."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

# Random placement leaves nodes a little apart, which is not worth any traffic.
_UNDERFILLED = 0.9


@dataclass
class Member:
    zone: str
    capacity_bytes: int
    held_bytes: int


class Move(NamedTuple):
    number: int
    target: bytes


class Balance:
    """`members` are the active nodes that are up. It counts each move that it plans as done."""

    def __init__(self, members: Mapping[bytes, Member], filling: set[bytes]) -> None:
        """Adds to `filling`, so that a node which has begun to be filled is filled to the end."""
        self._members = members
        held = sum(member.held_bytes for member in members.values())
        self._fair = held / max(sum(member.capacity_bytes for member in members.values()), 1)
        filling |= {it for it in members if self._fullness(it) < _UNDERFILLED * self._fair}
        self._filling = filling & members.keys()

    @property
    def bytes_wanted(self) -> int:
        return sum(max(self._shortfall(node), 0) for node in self._filling)

    def plan(
        self,
        holders: Sequence[bytes],
        zones: Sequence[str],
        size: int,
        m: int,
        home: Collection[bytes] = (),
    ) -> list[Move]:
        """For one segment, whose fragments have these nodes and their zones.

        If it has a node set for a `home`, a node is filled only by moves into that.
        """
        holders, zones, moves = list(holders), list(zones), list[Move]()
        while move := self._spread(holders, zones, m) or self._fill(holders, zones, size, home):
            if any(move.number == earlier.number for earlier in moves):
                break
            self._members[holders[move.number]].held_bytes -= size
            self._members[move.target].held_bytes += size
            holders[move.number], zones[move.number] = move.target, self._members[move.target].zone
            moves.append(move)
        return moves

    def _spread(self, holders: list[bytes], zones: list[str], m: int) -> Move | None:
        """Parts fragments that share a node, or more of a zone than the segment could lose."""
        load, free = Counter(zones), [it for it in self._members if it not in holders]
        if not free:
            return None
        target = min(free, key=lambda it: (load[self._members[it].zone], self._fullness(it)))
        room = Counter(member.zone for member in self._members.values())
        could_lose_a_zone = sum(min(count, m) for count in room.values()) >= len(holders)
        helps = could_lose_a_zone and load[self._members[target].zone] < m
        for number, node in enumerate(holders):
            crowded = holders.count(node) > 1 or (helps and load[zones[number]] > m)
            if crowded and node in self._members:
                return Move(number, target)
        return None

    def _fill(
        self, holders: list[bytes], zones: list[str], size: int, home: Collection[bytes]
    ) -> Move | None:
        load = Counter(zones)
        targets = self._filling.intersection(home) if home else self._filling
        for target in sorted(targets - set(holders), key=self._fullness):
            zone = self._members[target].zone
            givers = [
                number
                for number, node in enumerate(holders)
                if node in self._members
                and node not in home
                and self._shortfall(target) - self._shortfall(node) > size
                and (zones[number] == zone or load[zone] < load[zones[number]])
            ]
            if givers and 2 * self._shortfall(target) >= size:
                return Move(max(givers, key=lambda at: self._fullness(holders[at])), target)
        return None

    def _fullness(self, node: bytes) -> float:
        return self._members[node].held_bytes / max(self._members[node].capacity_bytes, 1)

    def _shortfall(self, node: bytes) -> int:
        member = self._members[node]
        return round(self._fair * member.capacity_bytes) - member.held_bytes
