"""The master key as a file: one line that can be printed, and typed back."""

import hashlib
import re
import secrets
from pathlib import Path

from nacre_core.crypto.keys import KEY_BYTES, MasterKey
from nacre_core.runtime.files import read_text, write_durably
from nacre_core.wire.errors import SetupError

RESTORE_ADVICE = "Restore it from your backup: no other key can read this cluster's data."

_LINE = re.compile(r"nacre-master-key-([0-9]+):([0-9a-f]{64}):([0-9a-f]{8})")
_VERSION = "1"
_NOTE = "# Nacre's master key. Without it no stored byte can be read. Keep a copy elsewhere."


def create(path: Path) -> MasterKey:
    secret = secrets.token_bytes(KEY_BYTES)
    line = f"nacre-master-key-{_VERSION}:{secret.hex()}:{_check_digits(secret)}"
    write_durably(path, f"{_NOTE}\n{line}\n".encode(), replace=False)
    return MasterKey(secret)


def load(path: Path) -> MasterKey:
    if not path.exists():
        raise SetupError(f"The master key {path} is missing. {RESTORE_ADVICE}")
    # A key may be typed back from paper, so case, spaces and line breaks do not count.
    lines = [line for line in read_text(path).splitlines() if not line.lstrip().startswith("#")]
    match = _LINE.fullmatch("".join("".join(lines).lower().split()))
    if not match:
        raise SetupError(f"{path} does not hold exactly one Nacre master key. {RESTORE_ADVICE}")
    if match[1] != _VERSION:
        raise SetupError(f"The master key {path} is from a newer Nacre. Upgrade to use it.")
    secret = bytes.fromhex(match[2])
    if _check_digits(secret) != match[3]:
        raise SetupError(f"The master key {path} is damaged or mistyped. {RESTORE_ADVICE}")
    return MasterKey(secret)


def _check_digits(secret: bytes) -> str:
    return hashlib.sha256(secret).hexdigest()[:8]
