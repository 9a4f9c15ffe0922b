"""What a grant's holder shows a node: a right to call it, and a ticket for each segment.

A right names one node, so a node cannot use what it is shown to fetch from the others.
"""

import re
import time
from collections.abc import Container

from nacre_core import signing
from nacre_core.signing import SigningKey
from nacre_core.wire.errors import ForbiddenError

SCHEME = "Grant"

_RIGHT = re.compile(r"([0-9a-f]{32})\.([0-9]{1,12})\.([0-9a-f]{128})")


def right(key: SigningKey, grant_id: str, expires_at: int, node_id: bytes) -> str:
    claim = f"{grant_id}.{expires_at}"
    return f"{claim}.{key.sign('right', node_id + claim.encode()).hex()}"


def ticket(key: SigningKey, grant_id: str, segment_id: bytes) -> bytes:
    return key.sign("ticket", grant_id.encode() + segment_id)


def check_right(public_key: bytes, node_id: bytes, shown: str, revoked: Container[str]) -> str:
    """Returns the grant's id."""
    match = _RIGHT.fullmatch(shown)
    claim = node_id + shown.rpartition(".")[0].encode()
    if not (match and signing.holds(public_key, "right", claim, bytes.fromhex(match[3]))):
        raise ForbiddenError("The grant is not for this node. Ask for a new one.")
    if int(match[2]) <= time.time():
        raise ForbiddenError("The grant has expired. Ask for a new one.")
    if match[1] in revoked:
        raise ForbiddenError("The grant was revoked. Ask for a new one.")
    return match[1]


def check_ticket(public_key: bytes, grant_id: str, segment_id: bytes, shown: bytes) -> None:
    if not signing.holds(public_key, "ticket", grant_id.encode() + segment_id, shown):
        raise ForbiddenError(f"Segment {segment_id.hex()} is not in the grant.")
