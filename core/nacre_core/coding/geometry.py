"""Shell grouping and stagger: which blocks share a group, and where each lies in its fragment.

Both exist so that damage which is concentrated, in one run of an object or at one place in every
file, is spread over many groups, each of which can bear a little.
"""

from dataclasses import dataclass
from functools import cached_property

from nacre_core.buffers import KIB, MIB
from nacre_core.coding.profile import K_MAX, M_MAX, Profile
from nacre_core.coding.reed_solomon import ReedSolomon
from nacre_core.wire.names import Grouping

BLOCK_BYTES_MAX = 64 * KIB
# Whole AES blocks, so that a GMAC tag is a plain polynomial in the stored bytes.
BLOCK_ALIGNMENT = 16
SEGMENT_BYTES_MAX = 64 * MIB
GROUPS_MAX = 4096

# From this size a segment has at least 4n groups, so that stagger gives its full protection.
STAGGERED_BYTES_MIN = MIB
# A smaller segment gets n groups if its blocks stay this long, and else as few as it can.
_STAGGERED_BLOCK_BYTES_MIN = 8 * KIB
# A tiny segment uses one data fragment for each stretch of this length: fewer calls and files.
_BYTES_PER_DATA_FRAGMENT = 16 * KIB

# (group, index within the group)
Position = tuple[int, int]


@dataclass(frozen=True)
class Geometry:
    k: int
    m: int
    groups: int
    block_bytes: int
    grouping: Grouping = "shell"
    stagger: bool = True

    def __post_init__(self) -> None:
        if not (
            1 <= self.k <= K_MAX
            and 1 <= self.m <= M_MAX
            and 1 <= self.groups <= GROUPS_MAX
            and 0 < self.block_bytes <= BLOCK_BYTES_MAX
            and self.block_bytes % BLOCK_ALIGNMENT == 0
        ):
            raise ValueError(f"{self} is outside the format's limits")

    @property
    def n(self) -> int:
        return self.k + self.m

    @property
    def capacity_bytes(self) -> int:
        return self.k * self.groups * self.block_bytes

    @cached_property
    def code(self) -> ReedSolomon:
        return ReedSolomon(self.k, self.m)

    def block_number(self, group: int, index: int) -> int:
        """Where a data block comes in the segment's plaintext, counted in blocks."""
        if self.grouping == "shell":
            return index * self.groups + group
        return group * self.k + index

    def position(self, block_number: int) -> Position:
        if self.grouping == "shell":
            return block_number % self.groups, block_number // self.groups
        return divmod(block_number, self.k)

    def slot(self, group: int, index: int) -> int:
        """Where fragment `index` keeps its block of `group`."""
        shift = index * self.groups // self.n if self.stagger else 0
        return (group + shift) % self.groups


def plan(size: int, profile: Profile, grouping: Grouping = "shell") -> Geometry:
    """The geometry for a new segment. Readers never call this: each segment records its own."""
    if not 0 < size <= SEGMENT_BYTES_MAX:
        raise ValueError(f"a segment cannot hold {size} bytes")
    k = min(profile.k, _divide_up(size, _BYTES_PER_DATA_FRAGMENT))
    n = k + profile.m
    groups = _divide_up(size, k * BLOCK_BYTES_MAX)
    if size >= STAGGERED_BYTES_MIN:
        groups = max(_round_up(groups, n), 4 * n)
    elif size >= k * n * _STAGGERED_BLOCK_BYTES_MIN:
        groups = _round_up(groups, n)
    block_bytes = _round_up(_divide_up(size, k * groups), BLOCK_ALIGNMENT)
    return Geometry(k, profile.m, groups, block_bytes, grouping)


def _divide_up(value: int, divisor: int) -> int:
    return -(-value // divisor)


def _round_up(value: int, multiple: int) -> int:
    return _divide_up(value, multiple) * multiple
