"""A few short seeds. `make simulate` runs many."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from simulation.guards import GUARDS, broken_source

TESTS = Path(__file__).parents[1]


def simulate(seed, *flags):
    command = [
        sys.executable,
        "-m",
        "simulation",
        f"--seed={seed}",
        "--eras=1",
        "--era-s=6",
        *flags,
    ]
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(TESTS), *sys.path])}
    return subprocess.run(command, env=env, capture_output=True, text=True, check=False)


def test_all_holds():
    done = simulate(2)
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"([\d,]+) faults", done.stdout)[1].replace(",", "")) > 100


def test_a_seed_tells_the_same_story_each_time():
    outputs = [simulate(1).stdout for _ in range(2)]
    first, second = (re.search(r"story (\w+): all held", it) for it in outputs)
    assert first[1] == second[1]
    [last_line] = {it.splitlines()[-1] for it in outputs}
    assert re.fullmatch(r"The digest of this run is [0-9a-f]{16}\.", last_line)


def test_a_missing_sync_is_caught_and_told_with_its_seed():
    done = simulate(1, "--break=file-sync", "--faults=100000")
    assert done.returncode == 1
    assert re.search(
        r"power cut.*FAILED.*Replay it with: make simulate ARGS='--seed", done.stdout, re.S
    )


def test_a_write_with_no_margin_is_caught():
    done = simulate(1, "--break=write-margin", "--only=rack-cut", "--era-s=25", "--faults=100000")
    assert done.returncode == 1
    assert re.search("FAILED: .*(lost|loss) within tolerance", done.stdout)


@pytest.mark.parametrize("flags", [("--only", "rack-cut", "rot-row"), ("--stories", __file__)])
def test_what_cannot_be_done_is_refused_before_a_seed_runs(flags):
    done = simulate(1, *flags)
    assert (done.returncode, done.stdout, "Traceback" in done.stderr) == (2, "", False)


@pytest.mark.parametrize("name", GUARDS)
def test_each_guard_is_still_where_the_simulation_would_take_it_out(name):
    function, source = broken_source(name)
    assert function.__name__ in compile(source, name, "exec").co_names
