"""Arpaci-Dusseau and Arpaci-Dusseau: Three Easy Pieces, "Data Integrity and Protection"."""

import os
import random
import tempfile
from collections.abc import Callable
from functools import partial

from benchmarks.harness import KIB
from experiments import checksums
from experiments.lab import Lab, Row, rates, record_in
from nacre_core.coding.geometry import Geometry
from nacre_core.crypto.tags import TagKeys
from nacre_core.field.signature import stored_signer
from nacre_core.format.record import Trailer, block_of, find_damage, identity_at
from nacre_core.format.segment import TRAILER_BYTES, KeyIds
from nacre_node.answering import is_sound
from nacre_node.fragment_file import FragmentFile

_TRIALS = 2000
_FAULTS = ("one bit", "same bit, two words", "words swapped", "0x00 to 0xff", "burst", "all new")


def checksum_misses(lab: Lab) -> None:
    """% of 2,000 faults in a 4 KiB block that each checksum misses, and what it costs"""
    keys = TagKeys(None, lab.rng.randbytes(32))
    methods: dict[str, tuple[int, Callable[[bytes], object]]] = {
        "XOR": (4, checksums.xor),
        "addition": (4, checksums.addition),
        "Fletcher": (2, checksums.fletcher),
        "CRC-32": (4, checksums.crc),
        "our signature": (8, lambda block: stored_signer().sign([block])),
        "our tag": (16, partial(keys.tags, bytes(22))),
    }
    pairs = {fault: [_spoilt(fault, lab.rng) for _ in range(_TRIALS)] for fault in _FAULTS}
    rows, long = [], [lab.rng.randbytes(64 * KIB)] * 64
    for name, (size, check) in methods.items():
        row: Row = {"checksum": name, "bytes": size}
        row |= rates(64 * 64 * KIB, {"GB/s": lambda: list(map(check, long))})  # noqa: B023
        for fault, own in pairs.items():
            row[fault] = 100 * sum(check(true) == check(wrong) for true, wrong in own) / _TRIALS
        rows.append(row)
    lab.record(rows)


def _spoilt(fault: str, rng: random.Random) -> tuple[bytes, bytes]:
    true = bytearray(rng.randbytes(4 * KIB))
    one, other = (4 * word for word in rng.sample(range(KIB - 1), 2))
    true[one] = 0 if fault == "0x00 to 0xff" else true[one]
    wrong, bit = bytearray(true), 1 << rng.randrange(8)
    match fault:
        case "one bit":
            wrong[one] ^= bit
        case "same bit, two words":
            wrong[one] ^= bit
            wrong[other] ^= bit
        case "words swapped":
            wrong[one : one + 4], wrong[other : other + 4] = true[other:][:4], true[one:][:4]
        case "0x00 to 0xff":
            wrong[one] = 0xFF
        case "burst":
            wrong[one + 1 : one + 5] = rng.randbytes(4)
        case _:
            wrong[:] = rng.randbytes(len(true))
    return bytes(true), bytes(wrong)


def defences(lab: Lab) -> None:
    """which check of a stored block catches which fault"""
    shape, rows = Geometry(4, 2, 6, 4 * KIB), []
    keys = TagKeys.of(lab.master, KeyIds(lab.master.id, bytes(8), bytes(8)))
    older, older_files = lab.sealed(shape)
    for fault in ("none", "corruption", "misdirected write", "lost write", "forgery"):
        sealer, files = lab.sealed(shape)
        record = record_in(files, segment := sealer.segment, 2, 1)
        if fault == "misdirected write":
            record[:] = record_in(files, segment, 3, 1)
        elif fault == "lost write":  # the sectors still hold what they held before
            record[:] = record_in(older_files, older.segment, 2, 1)
        elif fault != "none":
            record[9] ^= 1
        if fault == "forgery":
            [signature] = stored_signer().sign([block_of(record)])
            record[-TRAILER_BYTES:] = Trailer.of(record)._replace(signature=signature).pack()
        with tempfile.TemporaryFile() as file:
            os.write(file.fileno(), files[1])
            scrubbed = is_sound(FragmentFile(file.fileno()), segment, 1)
        rows.append(
            {
                "fault": fault,
                "checksum": find_damage(segment, 1, [2], [record]) == {2: "corrupt"},
                "identity": Trailer.of(record).identity != identity_at(segment, 2, 1),
                "tag": not keys.hold(segment, 2, 1, record),
                "scrub": not scrubbed,
            }
        )
    lab.record(rows)


EXPERIMENTS = (checksum_misses, defences)
