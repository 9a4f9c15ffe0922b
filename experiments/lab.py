"""What every experiment needs: its own random numbers, a clock, and somewhere to put results."""

import csv
import random
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure

from benchmarks.harness import medians
from nacre_core.buffers import Rope
from nacre_core.coding.geometry import Geometry
from nacre_core.crypto.keys import MasterKey
from nacre_core.crypto.sealing import Sealer
from nacre_core.format.segment import KeyIds, Segment

Row = dict[str, Any]
Item = TypeVar("Item")

THREADS = (1, 2, 4)


class Lab:
    def __init__(self, name: str, seed: int, directory: Path) -> None:
        self.rng = random.Random(f"{name}/{seed}")  # noqa: S311
        self._secret = self.rng.randbytes(32)
        self._path = directory / name

    @property
    def master(self) -> MasterKey:
        return MasterKey(self._secret)

    def record(self, rows: Sequence[Row], *, quiet: bool = False) -> None:
        """Saves the rows, and prints them."""
        table = [list(rows[0]), *([_text(value) for value in row.values()] for row in rows)]
        with self._path.with_suffix(".csv").open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(table)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for line in () if quiet else table:
            print("  " + "  ".join(map(str.ljust, line, widths)).rstrip())

    def plot(self, rows: Sequence[Row], panels: Mapping[str, Sequence[str]]) -> None:
        """Draws the named columns against the first. A panel's key labels its vertical axis."""
        figure, across = Figure((5.2 * len(panels), 3.4), layout="constrained"), next(iter(rows[0]))
        places = [row[across] for row in rows]
        for at, (label, columns) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(1, len(panels), at, xlabel=across, ylabel=label)
            for column, style in zip(columns, cycle(["o-", "s--", "^-.", "x:", "d-"])):
                marks = max(len(rows) // 12, 1)
                values = [row[column] for row in rows]
                axes.plot(places, values, style, label=column, markevery=marks, markersize=4)
            if len(rows) < 10:
                axes.set_xticks(places)
            axes.set_ylim(bottom=0)
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
        figure.savefig(self._path.with_suffix(".png"), dpi=90, metadata={"Software": None})

    def sealer(self, shape: Geometry) -> Sealer:
        key_ids = KeyIds(self.master.id, bytes(8), bytes(8))
        segment = Segment(self.rng.randbytes(16), shape.capacity_bytes, shape, key_ids)
        return Sealer(segment, self.master)

    def sealed(self, shape: Geometry) -> tuple[Sealer, list[memoryview]]:
        """Random bytes, as the store would write them."""
        sealer, plaintext = self.sealer(shape), Rope([self.rng.randbytes(shape.capacity_bytes)])
        return sealer, sealer.sealed(plaintext)


def record_in(
    files: Sequence[memoryview], segment: Segment, stripe: int, number: int
) -> memoryview:
    return files[number][segment.record_offset(stripe, number) :][: segment.record_bytes]


def rates(size: int, works: Mapping[str, Callable[[], object]], rounds: int = 9) -> Row:
    """In GB/s, if each work handles `size` bytes."""
    return {name: size / taken / 1e9 for name, taken in medians(works, rounds).items()}


def on_threads(count: int, work: Callable[[Sequence[Item]], object], items: Sequence[Item]) -> None:
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(work, (items[first::count] for first in range(count))))


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
