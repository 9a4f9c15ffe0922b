"""Seeded payloads, and damage to files."""

import hashlib
import shutil

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

KIB = 1 << 10
MIB = 1 << 20


def payload(size, seed=0):
    """A cipher's key stream, which comes ten times as fast as `random`'s bytes."""
    key = hashlib.sha256(f"{size}/{seed}".encode()).digest()
    return Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor().update(bytes(size))


def flip(path, offset, mask=0x10):
    with path.open("r+b") as file:
        file.seek(offset)
        [byte] = file.read(1)
        file.seek(offset)
        file.write(bytes([byte ^ mask]))


def overwrite(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def flip_block(fragment, group=0):
    stripe = group * fragment.segment.geometry.depth
    flip(fragment.path, fragment.segment.record_offset(stripe, fragment.number) + 3)


def findings(report):
    return sorted((finding.node, finding.kind) for finding in report.findings)


def require_tools(*names):
    if absent := [name for name in names if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(absent)}")
