"""Shell grouping and stagger: which blocks share a group, and where each lies in its fragment.

Both exist so that damage which is concentrated, in one run of an object or at one place in every
file, is spread over many groups, each of which can bear a little.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from nacre_core.buffers import KIB, MIB
from nacre_core.coding.array_code import ArrayCode, array
from nacre_core.coding.matrix_codes import MatrixCode, pqrs, reed_solomon
from nacre_core.coding.profile import K_MAX, M_MAX, PQRS_K_MAX, CodeName, Profile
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
_PACK_BLOCK_BYTES = 16 * KIB

Code = MatrixCode | ArrayCode
# (group, index within the group)
Position = tuple[int, int]
# (stripe, fragment's number). A stripe is one block of each fragment.
Place = tuple[int, int]

_CODES: dict[CodeName, Callable[[int, int], Code]] = {
    "rs": reed_solomon,
    "pqrs": pqrs,
    "array": array,
}


@dataclass(frozen=True)
class Geometry:
    """`k` and `m` count a group's blocks. A group is one stripe, or under PQRS two."""

    k: int
    m: int
    groups: int
    block_bytes: int
    grouping: Grouping = "shell"
    stagger: bool = True
    code_name: CodeName = "rs"

    def __post_init__(self) -> None:
        fits = 1 <= self.k <= K_MAX and 1 <= self.m <= M_MAX
        if self.code_name == "pqrs":
            fits = self.k in range(2, 2 * PQRS_K_MAX + 1, 2) and self.m == 4
        if not (
            fits
            and 1 <= self.groups <= GROUPS_MAX
            and 0 < self.block_bytes <= BLOCK_BYTES_MAX
            and self.block_bytes % BLOCK_ALIGNMENT == 0
        ):
            raise ValueError(f"{self} is outside the format's limits")

    @cached_property
    def depth(self) -> int:
        """Stripes in a group."""
        return _depth(self.code_name)

    @cached_property
    def n(self) -> int:
        """Fragments."""
        return (self.k + self.m) // self.depth

    @property
    def tolerance(self) -> int:
        """Fragments that may be lost."""
        return self.m // self.depth

    @property
    def stripes(self) -> int:
        return self.groups * self.depth

    @property
    def rotations(self) -> int:
        """After so many groups, each block index is on the same fragment again."""
        return 1 if self.depth == 1 else self.n

    @property
    def capacity_bytes(self) -> int:
        return self.k * self.groups * self.block_bytes

    @cached_property
    def code(self) -> Code:
        return _CODES[self.code_name](self.k, self.m)

    def margin(self, fragments_away: int, blocks_bad: int = 0) -> int:
        """How many more fragments a group could lose. Below 0, it cannot be decoded."""
        return (self.m - blocks_bad) // self.depth - fragments_away

    def block_number(self, group: int, index: int) -> int:
        """Where a data block comes in the segment's plaintext, counted in blocks."""
        if self.grouping == "shell":
            return index * self.groups + group
        return group * self.k + index

    def position(self, block_number: int) -> Position:
        if self.grouping == "shell":
            return block_number % self.groups, block_number // self.groups
        return divmod(block_number, self.k)

    def place(self, group: int, index: int) -> Place:
        if self.depth == 1:
            return group, index
        disks = self.k // 2
        layer, column = divmod(index, disks) if index < self.k else divmod(index - self.k, 2)
        return 2 * group + layer, (column + disks * (index >= self.k) - group) % self.n

    def block_at(self, stripe: int, number: int) -> Position:
        if self.depth == 1:
            return stripe, number
        (group, layer), disks = divmod(stripe, 2), self.k // 2
        column = (number + group) % self.n
        return group, layer * disks + column if column < disks else disks + 2 * layer + column

    def stripes_of(self, groups: Iterable[int]) -> list[int]:
        return [group * self.depth + layer for group in groups for layer in range(self.depth)]

    def slot(self, stripe: int, number: int) -> int:
        """Where fragment `number` keeps its block of `stripe`."""
        shift = number * self.groups // self.n if self.stagger else 0
        return (stripe + shift * self.depth) % (self.groups * self.depth)


@lru_cache(maxsize=1024)
def plan(size: int, profile: Profile, grouping: Grouping = "shell") -> Geometry:
    """The geometry for a new segment. Readers never call this: each segment records its own."""
    if not 0 < size <= SEGMENT_BYTES_MAX:
        raise ValueError(f"a segment cannot hold {size} bytes")
    width, depth = (
        min(profile.k, _divide_up(size, _BYTES_PER_DATA_FRAGMENT)),
        _depth(profile.code_name),
    )
    k, n = width * depth, width + profile.m
    groups = _divide_up(size, k * BLOCK_BYTES_MAX)
    if size >= STAGGERED_BYTES_MIN:
        groups = max(_round_up(groups, n), 4 * n)
    elif size >= k * n * _STAGGERED_BLOCK_BYTES_MIN:
        groups = _round_up(groups, n)
    block_bytes = _round_up(_divide_up(size, k * groups), BLOCK_ALIGNMENT)
    return Geometry(
        k, profile.m * depth, groups, block_bytes, grouping, code_name=profile.code_name
    )


def plan_pack(size: int, profile: Profile) -> Geometry:
    """Copies in short blocks, so that each of a pack's objects is read with one small call."""
    depth = _depth(profile.code_name)
    groups = _divide_up(size, depth * _PACK_BLOCK_BYTES)
    block_bytes = _round_up(_divide_up(size, depth * groups), BLOCK_ALIGNMENT)
    return Geometry(
        depth, profile.m * depth, groups, block_bytes, "linear", False, profile.code_name
    )


def _depth(code_name: CodeName) -> int:
    return 2 if code_name == "pqrs" else 1


def _divide_up(value: int, divisor: int) -> int:
    return -(-value // divisor)


def _round_up(value: int, multiple: int) -> int:
    return _divide_up(value, multiple) * multiple
