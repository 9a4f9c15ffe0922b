"""Klein and Keller: RAID Architecture with Correction of Corrupted Data in Faulty Disk Blocks."""

import random
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations

from benchmarks.harness import KIB
from experiments.lab import THREADS, Lab, Row, on_threads, rates
from nacre_core.coding.checks import Diagnosis
from nacre_core.coding.geometry import Geometry
from nacre_core.coding.matrix_codes import MatrixCode, pqrs, reed_solomon
from nacre_core.field import gf256

DISKS = (2, 4, 6, 8, 10)

_TRIALS = 100_000


def codeword(code: MatrixCode, length: int, rng: random.Random) -> dict[int, bytearray]:
    blocks = [bytearray(rng.randbytes(length)) for _ in range(code.k + code.m)]
    code.encode(blocks[: code.k], blocks[code.k :])
    return dict(enumerate(blocks))


def outcome(diagnosis: Diagnosis, wrong: Collection[int]) -> str:
    if diagnosis.wrong is None:
        return "reported"
    return "located" if diagnosis.wrong == set(wrong) else "mistaken"


def decodes(code: MatrixCode, lost: Collection[int]) -> bool:
    left = [row for index, row in enumerate(code.generator[code.k :], code.k) if index not in lost]
    columns = [index for index in lost if index < code.k]
    rows = [bytes(row[at] for at in columns) for row in left]
    return not columns or (bool(rows) and len(gf256.pivots(rows)) == len(columns))


def silent_errors(lab: Lab) -> None:
    """% of 100,000 trials each of one, two and three wrong bytes (Figure 4)"""
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(_try_errors, DISKS, [lab.rng.random() for _ in DISKS]))
    lab.record(rows)
    lab.plot(rows, {"% of triple errors": list(rows[0])[3:]})


def _try_errors(disks: int, seed: float) -> Row:
    code, rng = pqrs(2 * disks), random.Random(seed)  # noqa: S311
    shares: dict[str, float] = defaultdict(float)
    for count in (1, 2, 3):
        true = codeword(code, _TRIALS, rng)
        for at in range(_TRIALS):
            blocks = {index: block[at : at + 1] for index, block in true.items()}
            for index in (wrong := rng.sample(range(len(blocks)), count)):
                blocks[index][0] ^= rng.randint(1, 255)
            found = code.checks.diagnose(blocks)
            shares[f"{count} {outcome(found, wrong)}"] += 100 / _TRIALS
            if count == 3 and rng.choice(found.explanations) != set(wrong):
                shares["3 wrong, if guessed"] += 100 / _TRIALS
    columns = ("1 located", "2 located", "3 located", "3 reported", "3 mistaken")
    return {"data disks": disks} | {it: shares[it] for it in (*columns, "3 wrong, if guessed")}


def patterns(lab: Lab) -> None:
    """sets of lost blocks in two stripes that can be recovered (Figure 5)"""
    rows = []
    for disks in DISKS:
        shape, raid = Geometry(2 * disks, 4, 1, 16, code_name="pqrs"), reed_solomon(disks, 2)
        row = dict.fromkeys(["PQRS", "RAID-6", "PQRS, a disk lost", "RAID-6, a disk lost"], 0)
        for suffix, gone in (("", []), (", a disk lost", [(0, 0), (1, 0)])):
            places = [(s, n) for s in (0, 1) for n in range(shape.n) if (s, n) not in gone]
            for bad in (it for count in range(4) for it in combinations(places, count + 1)):
                lost = [*bad, *gone]
                indices = [shape.block_at(*place)[1] for place in lost]
                row[f"PQRS{suffix}"] += decodes(pqrs(2 * disks), indices)
                row[f"RAID-6{suffix}"] += all(
                    decodes(raid, [number for stripe, number in lost if stripe == own])
                    for own in (0, 1)
                )
        rows.append({"data disks": disks} | row)
    lab.record(rows)
    lab.plot(rows, {"patterns, all disks well": list(row)[:2], "patterns": list(row)[2:]})


def coding_speed(lab: Lab) -> None:
    """GB/s of data at 8 data disks, by thread count (Figures 2 and 3)"""
    code = pqrs(16)
    groups = [codeword(code, 64 * KIB, lab.rng) for _ in range(64)] * 4

    def encode(share: Sequence[dict[int, bytearray]]) -> None:
        parity = [bytearray(64 * KIB) for _ in range(4)]
        for blocks in share:
            code.encode([*blocks.values()][:16], parity)

    def recover(lost: list[int], share: Sequence[dict[int, bytearray]]) -> None:
        for blocks in share:
            code.derive({index: it for index, it in blocks.items() if index not in lost}, lost)

    works: dict[str, Callable[[Sequence[dict[int, bytearray]]], None]] = {
        "parity": encode,
        "one disk lost": partial(recover, [0, 8]),
        "two disks lost": partial(recover, [0, 1, 8, 9]),
    }
    rows = [
        {"threads": count}
        | rates(
            len(groups) * 16 * 64 * KIB,
            {name: partial(on_threads, count, work, groups) for name, work in works.items()},
        )
        for count in THREADS
    ]
    lab.record(rows)
    lab.plot(rows, {"GB/s": list(works)})


EXPERIMENTS = (silent_errors, patterns, coding_speed)
