"""Sealing and opening the journal's entries. Each has a key of its own, and is sealed once."""

import hashlib
import secrets
import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from nacre_core.crypto.keys import MasterKey
from nacre_core.format import entry as framing
from nacre_core.format.segment import GCM_TAG_BYTES
from nacre_core.wire.errors import SetupError

# What the first entry names as the one before it.
NO_DIGEST = bytes(32)

_FIELDS = struct.Struct(">Q32sd??")
_NONCE = bytes(12)


class Entry(NamedTuple):
    number: int
    previous_number: int  # one less, unless it skips the numbers of a history that it dismisses
    previous_digest: bytes
    made_at: float
    is_first: bool  # of its commit
    is_last: bool
    changes: bytes


def digest_of(stored: bytes) -> bytes:
    return hashlib.sha256(stored).digest()


def seal(master: MasterKey, cluster_id: bytes, entry: Entry) -> bytes:
    content = _FIELDS.pack(*entry[1:-1]) + entry.changes
    entry_id, length = secrets.token_bytes(16), len(content) + GCM_TAG_BYTES
    header = framing.Header(
        framing.FORMAT_VERSION, master.id, cluster_id, entry.number, entry_id, length
    )
    cipher = AESGCM(master.entry_key(entry_id))
    return framing.join(header, cipher.encrypt(_NONCE, content, header.pack()))


def unseal(master: MasterKey, cluster_id: bytes, stored: bytes) -> Entry | None:
    """None unless this cluster wrote it. `stored` has come through `format.entry.scan`."""
    header = framing.header_of(stored)
    cipher = AESGCM(master.entry_key(header.id))
    try:
        content = cipher.decrypt(_NONCE, framing.content_of(stored), header.pack())
    except InvalidTag:
        return None
    if header.cluster_id != cluster_id:
        return None
    if header.version != framing.FORMAT_VERSION:
        raise SetupError("The journal is from a newer Nacre. Upgrade to use it.")
    return Entry._make([header.number, *_FIELDS.unpack_from(content), content[_FIELDS.size :]])
