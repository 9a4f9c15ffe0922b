"""SEDP's workload of updates and downloads, under three ways of patching."""

import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import BUCKET, MIB, chunks, cluster, request, seconds, show
from nacre import Edit
from nacre_core.wire.edits import PERIOD_S_DEFAULT, THRESHOLD_BYTES_DEFAULT

PLOT = Path(__file__).parents[1] / "docs/monitor.png"
OBJECT_BYTES = 64 * MIB
RUN_S = 240
# The paper's periods and sizes are Poisson with means 3 s, 120 s and 3 MB. These are its units,
# shrunk so that a run takes minutes. In the second half, updates are four times rarer and smaller.
UPDATE_UNIT_S, DOWNLOAD_UNIT_S, SIZE_UNIT = 0.1, 0.015, 100_000
CALM = 4

MODES = {
    "adaptive": {},
    "fixed": {
        "period_s": PERIOD_S_DEFAULT,
        "threshold_bytes": THRESHOLD_BYTES_DEFAULT,
    },
    "no patching": None,
}


def _run(pins):
    """Series of (seconds into the run, value), and the bytes that patching rewrote."""
    with cluster(manual=pins is None) as (local, client), ThreadPoolExecutor(3) as pool:
        client.pin_monitor(**(pins or {}))
        client.put(BUCKET, "object", chunks(OBJECT_BYTES))
        began = time.monotonic()

        def repeat(gap_s, act):
            series, at = [], 0.0
            while (at := at + gap_s(CALM if at > RUN_S / 2 else 1)) < RUN_S:
                time.sleep(max(began + at - time.monotonic(), 0))
                series.append((at, act(CALM if at > RUN_S / 2 else 1)))
            return series

        updates, downloads, rng = (
            np.random.default_rng(1),
            np.random.default_rng(2),
            random.Random(3),
        )

        def update(calm):
            data = rng.randbytes(max(int(updates.poisson(3)), 1) * SIZE_UNIT // calm)
            edit = Edit.replace(rng.randrange(OBJECT_BYTES - len(data)), data)
            return seconds(lambda: client.edit(BUCKET, "object", edit))

        work = {
            "update": (lambda calm: updates.poisson(3) * UPDATE_UNIT_S * calm, update),
            "download": (
                lambda _: downloads.poisson(120) * DOWNLOAD_UNIT_S,
                lambda _: seconds(lambda: request(local, "GET", "object")),
            ),
            "state": (lambda _: 1, lambda _: client.monitor()),
        }
        running = {name: pool.submit(repeat, *job) for name, job in work.items()}
        return {name: future.result() for name, future in running.items()}


def _plot(results):
    panels = {
        "α (s)": ("state", lambda state: state.period_s),
        "β (MiB)": ("state", lambda state: state.threshold_bytes / MIB),
        "pending pages": ("state", lambda state: state.pending_pages),
        "download (ms)": ("download", lambda taken: taken * 1000),
        "update (ms)": ("update", lambda taken: taken * 1000),
    }
    figure = Figure(figsize=(8, 9), layout="constrained")
    rows = figure.subplots(len(panels), sharex=True)
    for axes, (label, (name, value_of)) in zip(rows, panels.items(), strict=True):
        for (mode, result), style in zip(results.items(), ("C0-", "C1--", "C2:"), strict=True):
            if MODES[mode] is None and label[0] in "αβ":
                continue
            times, values = zip(*((at, value_of(item)) for at, item in result[name]), strict=True)
            reach = {"state": 0, "download": 2, "update": 10}[name]  # a running median
            smooth = [
                np.median(values[max(i - reach, 0) : i + reach + 1]) for i in range(len(values))
            ]
            axes.plot(times, smooth, style, label=mode)
        axes.axvline(RUN_S / 2, color="grey", linewidth=0.5)
        axes.set(ylabel=label, ylim=(0, None))
    rows[2].legend()
    rows[0].set_title("From the grey line on, updates are four times rarer and smaller")
    rows[-1].set_xlabel("seconds")
    figure.savefig(PLOT, dpi=90, metadata={"Software": None})


def monitor():
    """the paper's Poisson workload; draws docs/monitor.png"""
    results = {mode: _run(pins) for mode, pins in MODES.items()}
    for mode, result in results.items():
        update, download = (
            statistics.mean(taken for _, taken in result[name]) * 1000
            for name in ("update", "download")
        )
        rewritten = result["state"][-1][1].bytes_rewritten / MIB
        show(
            mode, f"update {update:.1f} ms, download {download:.0f} ms, rewrote {rewritten:.0f} MiB"
        )
    _plot(results)
