"""What a grant's holder shows a node: a right to call it, and a ticket for what it asks about.

A right names one node, so a node cannot use what it is shown to fetch from the others. The right
to call the gateways names the cluster. A ticket names one segment, or one grant key.
"""

import re
import time
from collections.abc import Container
from functools import lru_cache

from nacre_core import signing
from nacre_core.signing import SigningKey
from nacre_core.wire.errors import ForbiddenError

SCHEME = "Grant"
NOT_FOR_HERE = "The grant is not for this node or this cluster. Ask for a new one."
EXPIRED = "The grant has expired. Ask for a new one."
REVOKED = "The grant was revoked. Ask for a new one."

_RIGHT = re.compile(r"([0-9a-f]{32})\.([0-9]{1,12})\.([0-9a-f]{128})")


def right(key: SigningKey, grant_id: str, expires_at: int, node_id: bytes) -> str:
    claim = f"{grant_id}.{expires_at}"
    return f"{claim}.{key.sign('right', node_id + claim.encode()).hex()}"


def ticket(key: SigningKey, grant_id: str, subject_id: bytes) -> bytes:
    return key.sign("ticket", grant_id.encode() + subject_id)


def check_right(public_key: bytes, node_id: bytes, shown: str, revoked: Container[str]) -> str:
    """Returns the grant's id."""
    match = _RIGHT.fullmatch(shown)
    claim = node_id + shown.rpartition(".")[0].encode()
    if not (match and signing.holds(public_key, "right", claim, bytes.fromhex(match[3]))):
        raise ForbiddenError(NOT_FOR_HERE)
    if int(match[2]) <= time.time():
        raise ForbiddenError(EXPIRED)
    if match[1] in revoked:
        raise ForbiddenError(REVOKED)
    return match[1]


@lru_cache(maxsize=256)
def is_ticket(public_key: bytes, grant_id: str, subject_id: bytes, shown: bytes) -> bool:
    return signing.holds(public_key, "ticket", grant_id.encode() + subject_id, shown)
