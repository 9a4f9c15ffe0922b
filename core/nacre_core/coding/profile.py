"""A bucket's profile: which code protects its data."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from nacre_core.wire.errors import InvalidRequestError

CodeName = Literal["rs", "pqrs", "array"]

K_MAX = 16
M_MAX = 4
# With more than 21 data blocks in a group, some sets of four lost blocks cannot be decoded.
PQRS_K_MAX = 10

_FORM = re.compile(r"(rs|array):([0-9]{1,4})\+([0-9]{1,4})|(copies|xor|pqrs):([0-9]{1,4})")
_LIMITS = {
    "copies": f"choose from 2 to {M_MAX + 1} copies, since one protects nothing",
    "xor": f"choose K from 1 to {K_MAX}",
    "pqrs": f"choose K from 1 to {PQRS_K_MAX}; beyond that, four lost blocks may not decode",
}


@dataclass(frozen=True)
class Profile:
    """`k` and `m` count nodes."""

    k: int
    m: int
    kind: str = "rs"

    @classmethod
    @lru_cache(maxsize=64)
    def parse(cls, text: str) -> "Profile":
        match = _FORM.fullmatch(text)
        if not match:
            raise InvalidRequestError(
                f"{text[:40]!r} is not a profile. Write rs:K+M, copies:N, xor:K, pqrs:K or "
                "array:K+M, such as rs:4+2. `nacre profiles` compares them."
            )
        kind, number = match[1] or match[4], int(match[2] or match[5])
        shapes = {"copies": (1, number - 1), "xor": (number, 1), "pqrs": (number, 2)}
        k, m = shapes.get(kind) or (number, int(match[3]))
        if not (1 <= k <= (PQRS_K_MAX if kind == "pqrs" else K_MAX) and 1 <= m <= M_MAX):
            limits = _LIMITS.get(kind, f"choose K from 1 to {K_MAX} and M from 1 to {M_MAX}")
            raise InvalidRequestError(f"{text} is out of range: {limits}.")
        return cls(k, m, kind)

    def __str__(self) -> str:
        short = {"copies": self.n, "xor": self.k, "pqrs": self.k}
        return f"{self.kind}:{short.get(self.kind) or f'{self.k}+{self.m}'}"

    @property
    def n(self) -> int:
        return self.k + self.m

    @property
    def code_name(self) -> CodeName:
        """Copies and XOR are Reed-Solomon's smallest cases."""
        return "pqrs" if self.kind == "pqrs" else "array" if self.kind == "array" else "rs"

    def require_nodes(self, node_count: int) -> None:
        if self.n <= node_count:
            return
        advice = "Add nodes: even the smallest profile, rs:1+1, needs 2."
        if node_count >= 2:
            m = min(self.m, node_count - 1)
            fitting = Profile(
                node_count - m, m, "rs" if m != self.m and self.kind == "pqrs" else self.kind
            )
            advice = f"Use {fitting}, which fits, or add nodes."
        raise InvalidRequestError(
            f"{self} needs {self.n} nodes, and the cluster has {node_count}. {advice}"
        )
