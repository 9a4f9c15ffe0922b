"""A key as a file: one line that can be printed, and typed back."""

import hashlib
import re
import secrets
from pathlib import Path
from typing import NamedTuple

from nacre_core.crypto.keys import KEY_BYTES, MasterKey
from nacre_core.runtime.process.files import read_text, significant, write_durably
from nacre_core.signing import SigningKey
from nacre_core.wire.errors import SetupError

RESTORE_ADVICE = "Restore it from your backup: no other key can read this cluster's data."

_VERSION = "1"


class _Kind(NamedTuple):
    name: str
    note: str
    advice: str


_MASTER = _Kind(
    "master",
    "Nacre's master key. Without it no stored byte can be read. Keep a copy elsewhere.",
    RESTORE_ADVICE,
)
_SIGNING = _Kind(
    "signing",
    "Signs your audit reports. Keep it to yourself.",
    "Restore it from your backup, or name a new file to begin with a new key.",
)


def create(path: Path) -> MasterKey:
    return MasterKey(_create(path, _MASTER))


def load(path: Path) -> MasterKey:
    return MasterKey(_load(path, _MASTER))


def create_signing_key(path: Path) -> SigningKey:
    return SigningKey(_create(path, _SIGNING))


def load_signing_key(path: Path) -> SigningKey:
    return SigningKey(_load(path, _SIGNING))


def _create(path: Path, kind: _Kind) -> bytes:
    secret = secrets.token_bytes(KEY_BYTES)
    line = f"nacre-{kind.name}-key-{_VERSION}:{secret.hex()}:{_check_digits(secret)}"
    write_durably(path, f"# {kind.note}\n{line}\n".encode(), replace=False)
    return secret


def _load(path: Path, kind: _Kind) -> bytes:
    what = f"The {kind.name} key {path}"
    if not path.exists():
        raise SetupError(f"{what} is missing. {kind.advice}")
    # A key may be typed back from paper, so case, spaces and line breaks do not count.
    lines = [it for it in map(significant, read_text(path).splitlines()) if not it.startswith("#")]
    pattern = rf"nacre-{kind.name}-key-([0-9]+):([0-9a-f]{{64}}):([0-9a-f]{{8}})"
    match = re.fullmatch(pattern, "".join(lines))
    if not match:
        raise SetupError(f"{path} does not hold exactly one Nacre {kind.name} key. {kind.advice}")
    if match[1] != _VERSION:
        raise SetupError(f"{what} is from a newer Nacre. Upgrade to use it.")
    secret = bytes.fromhex(match[2])
    if _check_digits(secret) != match[3]:
        raise SetupError(f"{what} is damaged or mistyped. {kind.advice}")
    return secret


def _check_digits(secret: bytes) -> str:
    return hashlib.sha256(secret).hexdigest()[:8]
