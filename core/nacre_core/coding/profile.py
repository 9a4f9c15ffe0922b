"""A bucket's profile: which code protects its data."""

import re
from dataclasses import dataclass

from nacre_core.wire.errors import InvalidRequestError

K_MAX = 16
M_MAX = 4


@dataclass(frozen=True)
class Profile:
    k: int
    m: int

    @classmethod
    def parse(cls, text: str) -> "Profile":
        match = re.fullmatch(r"rs:([0-9]{1,4})\+([0-9]{1,4})", text)
        if not match:
            raise InvalidRequestError(
                f"{text[:40]!r} is not a profile. Write rs:K+M for K data and M parity "
                "fragments, such as rs:4+2."
            )
        k, m = map(int, match.groups())
        if not (1 <= k <= K_MAX and 1 <= m <= M_MAX):
            raise InvalidRequestError(
                f"{text} is out of range: choose K from 1 to {K_MAX} and M from 1 to {M_MAX}."
            )
        return cls(k, m)

    def __str__(self) -> str:
        return f"rs:{self.k}+{self.m}"

    @property
    def n(self) -> int:
        return self.k + self.m

    def require_nodes(self, node_count: int) -> None:
        if self.n <= node_count:
            return
        advice = "Add nodes: even the smallest profile, rs:1+1, needs 2."
        if node_count >= 2:
            m = min(self.m, node_count - 1)
            advice = f"Use {Profile(node_count - m, m)}, which fits, or add nodes."
        raise InvalidRequestError(
            f"{self} needs {self.n} nodes, and the cluster has {node_count}. {advice}"
        )
