"""Where a request came from, and by which address. Only a trusted proxy's word counts."""

import re
from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address

from starlette.types import Scope

_PREFIX = re.compile(r"(/[\w.~-]+)*", re.ASCII)


class Proxies:
    def __init__(self, trusted: Sequence[IPv4Network | IPv6Network]) -> None:
        self._trusted = trusted
        self._trusts = lru_cache(maxsize=1024)(self._is_trusted)

    def resolve(self, scope: Scope) -> str:
        """Returns the client's address, and sets the scheme and the path's prefix that it used."""
        address: str = scope["client"][0] if scope.get("client") else ""
        scope["prefix"] = ""
        if not (self._trusted and self._trusts(address)):
            return address
        if (scheme := _forwarded(scope, b"proto")[-1].lower()) in ("http", "https"):
            scope["scheme"] = scheme
        if _PREFIX.fullmatch(prefix := _forwarded(scope, b"prefix")[-1].removesuffix("/")):
            scope["prefix"] = prefix
        # Each proxy adds its caller at the end. What stands further left, anyone may have written.
        for earlier in filter(None, reversed(_forwarded(scope, b"for"))):
            if not self._trusts(address := earlier[:64]):
                break
        return address

    def _is_trusted(self, text: str) -> bool:
        try:
            address = ip_address(text)
        except ValueError:
            return False
        plain = (address.ipv4_mapped if isinstance(address, IPv6Address) else None) or address
        return any(plain in network for network in self._trusted)


def own_url(scope: Scope) -> str:
    """The gateway's, as this request named it."""
    host = next((value for name, value in scope["headers"] if name == b"host"), b"localhost")
    return f"{scope['scheme']}://{host.decode('latin-1')}{scope['prefix']}"


def _forwarded(scope: Scope, what: bytes) -> list[str]:
    given = (value for name, value in scope["headers"] if name == b"x-forwarded-" + what)
    return [it.strip() for it in b",".join(given).decode("latin-1").split(",")]
