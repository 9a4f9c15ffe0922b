"""How an outsider reaches a cluster."""

import contextlib
import ssl
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import NamedTuple

from nacre_auditor.outside import gateway
from nacre_core.nodes import rights
from nacre_core.nodes.client import Caller
from nacre_core.runtime.http.client import ConnectionPool
from nacre_core.wire.errors import ForbiddenError
from nacre_core.wire.grants import Grant


def require_unexpired(grant: Grant) -> None:
    if grant.expires_at.timestamp() <= time.time():
        raise ForbiddenError(rights.EXPIRED)


class Callers(NamedTuple):
    gateway: Caller
    nodes: Caller


@dataclass(frozen=True)
class Route:
    url: str | None  # of the gateway. None if the grant does not follow its bucket.
    trust: ssl.SSLContext | bool
    is_direct: bool  # to the nodes

    @contextlib.asynccontextmanager
    async def opened(self, grant: Grant) -> AsyncIterator[Callers]:
        async with gateway.connected(self.trust) as own, ConnectionPool(grant.authority) as pool:
            yield Callers(own, pool)

    def to_nodes(self, callers: Callers) -> tuple[Caller, str | None]:
        """With the gateway's address, if that relays the calls."""
        is_relayed = self.url and not self.is_direct
        return (callers.gateway, self.url) if is_relayed else (callers.nodes, None)
