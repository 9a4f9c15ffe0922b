"""Klein and Keller: Storage Architecture with Integrity, Redundancy and Encryption."""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from benchmarks.harness import KIB, MIB, judge
from experiments.baselines import pqrs_encoders
from experiments.lab import THREADS, Lab, Row, on_threads, rates, record_in
from experiments.two_stripe import DISKS, codeword, decodes, outcome
from nacre_core.buffers import Rope
from nacre_core.coding.geometry import Geometry
from nacre_core.coding.matrix_codes import MatrixCode, pqrs
from nacre_core.crypto.tags import TagKeys
from nacre_core.field import gf256, kernel
from nacre_core.field.signature import stored_signer
from nacre_core.format.record import block_of, identity
from nacre_core.wire.errors import IntegrityError

_TRIPLE_ERRORS = 8192
_BLOCK = 64 * KIB
_SEALED = Geometry(16, 4, 64, _BLOCK, code_name="pqrs")


def diffusion(lab: Lab) -> None:
    """% of 8,192 triple errors located, coding first and then AES-128, as the paper (Figure 10)"""
    cipher = Cipher(algorithms.AES128(lab.rng.randbytes(16)), modes.ECB())  # noqa: S305
    encrypt, decrypt, rows = cipher.encryptor().update, cipher.decryptor().update, []
    for disks in DISKS:
        code, located = pqrs(2 * disks), Counter[str]()
        for _ in range(_TRIPLE_ERRORS):
            true, error = codeword(code, 16, lab.rng), bytearray(16)
            plain, encrypted, at = dict(true), dict(true), lab.rng.randrange(16)
            for index in (wrong := lab.rng.sample(range(len(true)), 3)):
                error[at] = lab.rng.randint(1, 255)
                plain[index] = bytearray(gf256.add(bytes(true[index]), bytes(error)))
                encrypted[index] = bytearray(decrypt(gf256.add(encrypt(true[index]), bytes(error))))
            for name, blocks in (("without AES", plain), ("with AES", encrypted)):
                located[name] += outcome(code.checks.diagnose(blocks), wrong) == "located"
        rows.append(
            {"data disks": disks} | {it: 100 * n / _TRIPLE_ERRORS for it, n in located.items()}
        )
    lab.record(rows)
    lab.plot(rows, {"% of triple errors located": list(located)})


def undetected(lab: Lab) -> None:
    """random bytes that pass for a codeword, at four data disks (Figure 9)"""
    rows = []
    for stripes, disks_lost, trials in ((2, 0, 2**33), (2, 1, 2**28), (3, 1, 2**30)):
        lost = [4 * stripe for stripe in range(stripes * disks_lost)]
        rows.append(
            {
                "parities": 2 * stripes,
                "disks lost": disks_lost,
                "trials": trials,
                "expected": trials / 256 ** (2 * stripes - len(lost)),
                "passed": _passes(lab, pqrs(4 * stripes, 2 * stripes), lost, trials),
            }
        )
    lab.record(rows)


def _passes(lab: Lab, code: MatrixCode, lost: list[int], trials: int) -> int:
    checks = [row + gf256.unit_row(at, code.m) for at, row in enumerate(code.generator[code.k :])]
    if lost:  # only those combinations of the checks are left that do not involve them
        factors = gf256.annihilators([bytes(row[at] for at in lost) for row in checks])
        checks = [gf256.combine(own, checks) for own in factors]
    stream = Cipher(algorithms.AES128(lab.rng.randbytes(16)), modes.CTR(bytes(16))).encryptor()
    noise = bytearray(len(zeros := bytes((code.k + code.m) * _BLOCK)))
    blocks = [memoryview(noise)[at : at + _BLOCK] for at in range(0, len(noise), _BLOCK)]
    syndromes, passed = np.zeros((len(checks), _BLOCK), np.uint8), 0
    for _ in range(trials // _BLOCK):
        stream.update_into(zeros, noise)
        kernel.active().multiply(b"".join(checks), blocks, [row.data for row in syndromes])
        passed += _BLOCK - int(np.count_nonzero(np.bitwise_or.reduce(syndromes)))
    return passed


def tables(lab: Lab) -> None:
    """GB/s of data on one core, for the paper's tables in C and for our kernel (Figure 6)"""
    rows = []
    for disks in (4, 8, 12, 16):
        code, encoders = pqrs(2 * disks), pqrs_encoders(2 * disks)
        groups = [lab.rng.randbytes(code.k * _BLOCK) for _ in range(8)]
        ours = partial(_encode, code, [bytearray(_BLOCK) for _ in range(4)])
        if any(encode(groups[0]) != b"".join(ours(groups[0])) for encode in encoders.values()):
            raise IntegrityError("A baseline gives other parity than the kernel.")
        works = {it: partial(_each, encode, groups) for it, encode in encoders.items()}
        works["our kernel"] = partial(_each, ours, groups)
        rows.append({"data disks": disks} | rates(8 * code.k * _BLOCK, works))
    lab.record(rows)
    lab.plot(rows, {"GB/s": list(works)[::-1]})
    judge(
        "at 12 disks, against packed", rows[2]["our kernel"] / rows[2]["packed 32-bit"], at_least=3
    )


def _each(work: Callable[[bytes], object], groups: list[bytes]) -> None:
    for group in groups:
        work(group)


def _encode(code: MatrixCode, parity: list[bytearray], data: bytes) -> list[bytearray]:
    code.encode([memoryview(data)[at : at + _BLOCK] for at in range(0, len(data), _BLOCK)], parity)
    return parity


def six_parities(lab: Lab) -> None:
    """six parities over three stripes, against four over two"""
    rows = []
    for disks in (2, 4, 6):
        for stripes in (2, 3):
            code = pqrs(stripes * disks, 2 * stripes)
            row: Row = {"data disks": disks, "parities": code.m}
            sets = list(combinations(range(code.k + code.m), code.m))
            row["% of sets of as many blocks"] = (
                100 * sum(decodes(code, it) for it in sets) / len(sets)
            )
            on_disk = [range(at, code.k, disks) for at in range(disks)]
            on_disk += [range(code.k + at, code.k + code.m, 2) for at in (0, 1)]
            row["any two disks"] = all(decodes(code, [*a, *b]) for a, b in combinations(on_disk, 2))
            data, parity = lab.rng.randbytes(code.k * _BLOCK), [bytearray(_BLOCK) for _ in sets[0]]
            work = partial(_each, partial(_encode, code, parity), [data] * 64)
            rows.append(row | rates(64 * len(data), {"GB/s": work}))
    lab.record(rows)


def joined(lab: Lab) -> None:
    """GB/s to seal 64 MiB at pqrs:8: group by group, against one pass for each step (Figure 11)"""
    sealer = lab.sealer(shape := _SEALED)
    segment, plaintext = sealer.segment, Rope([lab.rng.randbytes(64 * MIB)])
    files, keys = sealer.empty_files(), TagKeys.of(lab.master, segment.key_ids)
    cipher = AESGCM(lab.master.data_key(segment.id))

    def separately(groups: Sequence[int]) -> None:
        blocks = {
            group: [
                block_of(record_in(files, segment, *shape.place(group, it))) for it in range(20)
            ]
            for group in groups
        }
        for group, own in blocks.items():
            for index, block in enumerate(own[:16]):
                number = shape.block_number(group, index)
                source = plaintext.view(number * _BLOCK, _BLOCK)
                cipher.encrypt_into(number.to_bytes(12), source, segment.id, block)
        for own in blocks.values():
            shape.code.encode(own[:16], own[16:])
        for own in blocks.values():
            stored_signer().sign(own)
        for group, own in blocks.items():
            for index, block in enumerate(own):
                keys.tags(identity(segment.id, group, index), block)

    ways: dict[str, Callable[[Sequence[int]], None]] = {
        "joined": partial(sealer.seal, plaintext, files),
        "separate": separately,
    }
    works = {
        f"{name} {count}": partial(on_threads, count, work, range(shape.groups))
        for name, work in ways.items()
        for count in THREADS
    }
    found = rates(64 * MIB, works)
    rows = [{"threads": count} | {it: found[f"{it} {count}"] for it in ways} for count in THREADS]
    for count, row in zip(THREADS, rows, strict=True):
        with ProcessPoolExecutor(count) as pool:
            row["joined, in processes"] = sum(pool.map(_seal_alone, [lab] * count))
    lab.record(rows)
    lab.plot(rows, {"GB/s": list(rows[0])[1:]})
    judge("joined, two threads against one", found["joined 2"] / found["joined 1"], at_least=1.7)


def _seal_alone(lab: Lab) -> float:
    sealer, plaintext = lab.sealer(_SEALED), Rope([lab.rng.randbytes(64 * MIB)])
    work = partial(sealer.seal, plaintext, sealer.empty_files(), range(64))
    return float(rates(64 * MIB, {"": work}, 41)[""])


EXPERIMENTS = (diffusion, undetected, tables, six_parities, joined)
