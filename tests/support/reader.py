"""A reader written from docs/format.md alone. It imports nothing of Nacre's."""

import functools
import hashlib
import hmac
import operator
import struct
import zlib
from types import SimpleNamespace

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

FIELDS = "magic version purpose code k m grouping stagger index id size b d master audit grant crc"


def times(a, b):
    product = 0
    while b:
        product ^= a if b & 1 else 0
        a, b = a << 1 ^ (0x11D if a & 0x80 else 0), b >> 1
    return product


def over(a, b):
    return next(q for q in range(256) if times(q, b) == a)


def derive(secret, purpose, context=b""):
    key = hmac.digest(bytes(32), secret, "sha256")
    return hmac.digest(key, b"nacre/1/" + purpose + b"/" + context + b"\1", hashlib.sha256)


def signature(block):
    total = [0] * 8
    for byte in reversed(block):
        carry = [times(total[7], c) for c in bytes.fromhex("2220ae1986588002")]
        total = [low ^ c for low, c in zip([byte, *total[:7]], carry, strict=True)]
    return bytes(total)


def header(file):
    values = struct.unpack(">8sH6BH16sQII8s8s8sI", file[:78])
    fields = SimpleNamespace(**dict(zip(FIELDS.split(), values, strict=True)))
    assert (fields.magic, fields.version) == (b"NACREFRG", 1)
    assert fields.crc == zlib.crc32(file[:74])
    assert file[-78:] == file[:78]
    fields.t = 2 if fields.code == 2 else 1
    fields.n = (fields.k + fields.m) // fields.t
    fields.h = ((fields.k - 1) * (fields.m - 1) + 15) // 16 * 16 if fields.code == 3 else 0
    assert len(file) == 156 + fields.t * fields.d * (fields.b + fields.h + 82)
    return fields


def place(h, group, index):
    """The stripe, and the fragment."""
    if h.code != 2:
        return group, index
    disks = h.k // 2
    if index < h.k:
        return 2 * group + index // disks, (index % disks - group) % h.n
    return 2 * group + (index - h.k) // 2, (disks + (index - h.k) % 2 - group) % h.n


def block(secret, files, group, index):
    stripe, number = place(header(files[0]), group, index)
    h = header(file := files[number])
    slot = (stripe + h.stagger * h.t * (h.index * h.d // h.n)) % (h.t * h.d)
    record = file[78 + slot * (h.b + h.h + 82) :][: h.b + h.h + 82]
    coded, trailer = record[:-66], record[-66:]
    identity = h.id + struct.pack(">IH", group, index)
    tags = [
        AESGCM(derive(secret, name, key_id)).encrypt(identity, b"", coded)
        for name, key_id in [(b"audit", h.audit), (b"grant", h.grant)]
    ]
    assert trailer[:62] == identity + signature(coded) + b"".join(tags)
    assert trailer[62:] == struct.pack(">I", zlib.crc32(trailer[:62]))
    return coded


def term(h, row, c, coded):
    """What data block `c` adds to parity block `row`."""
    if h.code == 3:
        return (bytes(row * c) + coded)[: len(coded)]
    factor = over(times(4 + c, row ^ 4), times(row ^ (4 + c), 4))
    if h.code == 2:
        factor = functools.reduce(times, [2] * (row * c), 1)
    return bytes(times(factor, byte) for byte in coded)


def read_segment(secret, files):
    """The plaintext, after checking every stored byte of all the files."""
    files = sorted(map(bytes, files), key=lambda file: header(file).index)
    h = header(files[0])
    assert h.master == derive(secret, b"key id")[:8]
    cipher, plaintext = AESGCM(derive(secret, b"data", h.id)), {}
    for group in range(h.d):
        blocks = [block(secret, files, group, index) for index in range(h.k + h.m)]
        for row in range(h.m):
            columns = zip(*(term(h, row, c, blocks[c]) for c in range(h.k)), strict=True)
            assert blocks[h.k + row] == bytes(functools.reduce(operator.xor, it) for it in columns)
        for index in range(h.k):
            number = index * h.d + group if h.grouping == 0 else group * h.k + index
            assert blocks[index][h.b + 16 :] == bytes(h.h)
            plaintext[number] = cipher.decrypt(number.to_bytes(12), blocks[index][: h.b + 16], h.id)
    return b"".join(plaintext[number] for number in sorted(plaintext))[: h.size]
