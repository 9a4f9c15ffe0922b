"""Zhou, Yang and Li: An Erasure Code-based Approach to Improve Data Recovery and Update (2018)."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from statistics import mean

from benchmarks.harness import BUCKET, KIB, MIB, cluster, medians, request, seconds, show
from experiments.lab import Lab, Row, record_in
from nacre import Edit
from nacre_core.buffers import Rope
from nacre_core.coding.geometry import Geometry, Position
from nacre_core.wire.names import Grouping
from nacre_store.segments.assembly import Assembly

_GROUPINGS: tuple[Grouping, ...] = ("shell", "linear")


def equations(lab: Lab) -> None:
    """blocks recovered when the first j of 100 are damaged, at 5+2 (Equations 2 and 3)"""
    k, m, d, rows = 5, 2, 20, []
    for j in range(1, 101):
        row: Row = {"damaged blocks": j, "Equation 2": j % k if j % k <= m else 0}
        row["Equation 3"] = j if j <= d * m else max(d * m * m + d * m - j * m, 0)
        for grouping in _GROUPINGS:
            shape = Geometry(k, m, d, 16, grouping)
            row[grouping] = _recover(lab, shape, [shape.position(it) for it in range(j)])[0]
        rows.append(row)
    lab.record(rows, quiet=True)
    lab.plot(rows, {"blocks recovered": ["Equation 3", "shell", "Equation 2", "linear"]})
    for column in list(rows[0])[1:]:
        show(f"{column}, on average", mean(row[column] for row in rows))


def encode_time(lab: Lab) -> None:
    """milliseconds to seal 8 MiB, by block size and scheme (Figure 3)"""
    plaintext, rows = Rope([lab.rng.randbytes(8 * MIB)]), []
    for kib in (2, 8, 16, 32, 64):
        works = {}
        for k, m in ((2, 1), (4, 3), (5, 2)):
            sealer = lab.sealer(shape := Geometry(k, m, 8 * KIB // (k * kib), kib * KIB))
            files, groups = sealer.empty_files(), range(shape.groups)
            works[f"{k}+{m}"] = partial(sealer.seal, plaintext, files, groups)
        taken = medians(works, 5)
        rows.append({"block, KiB": kib} | {name: 1000 * it for name, it in taken.items()})
    lab.record(rows)
    lab.plot(rows, {"ms to seal 8 MiB": list(works)})


def recovery(lab: Lab) -> None:
    """share of damaged data blocks recovered, and the time taken, at 4+3 (Figures 4 and 5)"""
    rows = []
    for percent in range(2, 101, 2):
        row: Row = {"stored blocks damaged, %": percent}
        for grouping in _GROUPINGS:
            shape = Geometry(4, 3, 25, 4 * KIB, grouping, stagger=False)
            stored = [(group, index) for group in range(25) for index in range(7)]
            if grouping == "shell":  # fragment after fragment, where linear has group after group
                stored.sort(key=lambda it: it[1])
            count = len(stored) * percent // 100
            for kind in ("contiguous", "random"):
                starts = [lab.rng.randint(0, len(stored) - count) for _ in range(8)]
                trials = [
                    stored[at:][:count] if kind == "contiguous" else lab.rng.sample(stored, count)
                    for at in starts
                ]
                results = [_recover(lab, shape, damaged) for damaged in trials]
                hurt = sum(index < 4 for damaged in trials for _, index in damaged)
                row[f"{grouping}, {kind}"] = sum(it for it, _ in results) / hurt if hurt else 1.0
                row[f"{grouping}, {kind}, ms"] = 1000 * mean(it for _, it in results)
        rows.append(row)
    columns = list(rows[0])[1:]
    lab.record(rows, quiet=True)
    lab.plot(rows, {"share recovered": columns[::2], "time to decode and verify": columns[1::2]})
    for column in columns:
        show(f"{column}, on average", f"{mean(row[column] for row in rows):.2f}")


def tolerance(lab: Lab) -> None:
    """the longest damage that is always recovered at 4+3 with 28 groups, in % of stored blocks"""
    rows = []
    for stagger in (False, True):
        shape = Geometry(4, 3, 28, 16, stagger=stagger)
        files = [sorted(range(28), key=partial(shape.slot, number=it)) for it in range(7)]
        in_order = [[group] for file in files for group in file]
        side_by_side = [list(groups) for groups in zip(*files, strict=True)]
        rows.append(
            {
                "stagger": stagger,
                "one run in file order": _longest_run(in_order, shape.m),
                "the same place in every file": _longest_run(side_by_side, shape.m),
            }
        )
    lab.record(rows)


def updates(lab: Lab) -> None:
    """updates of 3 MB to a 64 MiB object, and downloads as they pile up (Figure 6)"""
    content, page, rows = lab.rng.randbytes(64 * MIB), lab.rng.randbytes(3_000_000), []
    with cluster() as (local, client):
        for key in ("edited", "whole"):
            request(local, "PUT", key, content)
        for done in range(0, 41, 5):
            downloads = {
                "download, with pages": partial(request, local, "GET", "edited"),
                "download, without": partial(request, local, "GET", "whole"),
            }
            taken = medians(downloads, 5)
            taken |= medians(
                {
                    "update, as a page": lambda: client.edit(
                        BUCKET, "edited", Edit.replace(lab.rng.randrange(60 * MIB), page)
                    ),
                    "update, by uploading again": partial(request, local, "PUT", "other", content),
                },
                5,
            )
            rows.append({"pending pages": done} | {it: 1000 * s for it, s in taken.items()})
            client.collect()
    lab.record(rows)
    lab.plot(rows, {"ms for an update": list(taken)[2:], "ms for a download": list(downloads)})


def _recover(lab: Lab, shape: Geometry, damaged: Iterable[Position]) -> tuple[int, float]:
    """How many damaged data blocks the read path gets back, and in how many seconds."""
    (sealer, files), bad = lab.sealed(shape), set(damaged)
    for position in bad:
        record_in(files, sealer.segment, *position)[0] ^= 1
    wanted = {(group, index) for group, index in bad if index < shape.k}
    assembly = Assembly(sealer, dict.fromkeys(wanted))

    def read() -> None:
        while requests := assembly.requests(()):
            for number, stripes in requests.items():
                records = {it: record_in(files, sealer.segment, it, number) for it in stripes}
                assembly.receive(number, records)

    taken = seconds(read)
    return sum(group not in assembly.unsolved for group, _ in wanted), taken


def _longest_run(places: list[list[int]], m: int) -> float:
    """Each place has the groups that lose a block there."""

    def is_borne(length: int) -> bool:
        runs = (places[at : at + length] for at in range(len(places) - length + 1))
        return all(max(Counter(it for own in run for it in own).values()) <= m for run in runs)

    return 100 * next(it for it in range(len(places)) if not is_borne(it + 1)) / len(places)


EXPERIMENTS = (equations, encode_time, recovery, tolerance, updates)
