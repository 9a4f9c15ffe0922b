import argparse
import hashlib
import itertools
import multiprocessing
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections import Counter
from multiprocessing.connection import wait
from pathlib import Path

from simulation import guards
from simulation.faults import KINDS, OF_THE_CATALOG
from simulation.run import Shape, run

_FAULT_LINES, _OTHER_LINES, _LAST_LINES = 25, 10, 10


def at_least(least):
    def number(text):
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number from {least} on")
        return int(text)

    return number


parser = argparse.ArgumentParser("make simulate", description="Runs a cluster through faults.")
option = parser.add_argument
option("--seed", type=int, help="The first seed. Without --faults, run only this one.")
option("--faults", type=at_least(1), help="Go on to more seeds until so many have struck.")
option("--jobs", type=at_least(1), default=1, help="Run so many seeds at a time. Default: 1.")
option("--nodes", type=at_least(8), help="At least 8. Without it, the seed picks 5 to 8.")
option("--eras", type=at_least(1), help="Rounds of faults, each followed by healing. Default: 4.")
option("--era-s", type=at_least(1), help="The simulated seconds of each era. Default: 25.")
option(
    "--only",
    nargs="+",
    choices=KINDS,
    metavar="KIND",
    help="In the eras, only faults of messages and these kinds: %(choices)s.",
)
option("--stories", type=Path, metavar="DIR", help="Write all that happens in each seed there.")
option("--keep-going", action="store_true", help="Go on after a seed has failed.")
option(
    "--break",
    dest="guard",
    choices=guards.GUARDS,
    metavar="GUARD",
    help="Take one guard out of the product: %(choices)s.",
)
asked = parser.parse_args()
if "rack-cut" in (asked.only or ()) and (others := OF_THE_CATALOG.intersection(asked.only)):
    parser.error(f"rack-cut and {min(others)} never share an era. Run them one after the other")
if asked.stories:
    try:
        asked.stories.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {asked.stories}: {error.strerror}")
if os.environ.get("PYTHONHASHSEED") != "0":  # sets of names and ids must keep their order
    os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})


def simulate(seed, link):
    if asked.guard:
        guards.take_out(asked.guard)
    directory = Path(scratch, str(seed))
    directory.mkdir()
    shape = Shape.of(seed, nodes=asked.nodes, eras=asked.eras, era_s=asked.era_s, only=asked.only)
    link.send(run(seed, directory, shape))
    os._exit(0)  # the tasks of dead processes must not be unwound


def outcomes(seeds):
    """Each seed has a process of its own."""
    running, forking = {}, multiprocessing.get_context("fork")
    while True:
        for seed in itertools.islice(seeds, asked.jobs - len(running)):
            ours, theirs = forking.Pipe(duplex=False)
            with theirs:
                process = forking.Process(target=simulate, args=(seed, theirs), daemon=True)
                process.start()
            running[ours] = seed, process
        if not running:
            return
        for link in wait(running):
            seed, process = running.pop(link)
            try:
                yield link.recv()
            except EOFError:
                process.join()
                sys.exit(f"The process of seed {seed} ended with the code {process.exitcode}.")


def tell_of_failure(outcome):
    """The last lines, after the earlier ones about the same node, key or segment."""
    subjects = re.findall(r"node-\d+|\w+/\d/\d|[0-9a-f]{32}", outcome.problem)
    about = re.compile("|".join(["FAULT (catalog|site)", *(rf"{it}\b" for it in subjects)]))
    earlier, marks, faults, others = outcome.story[:-_LAST_LINES], [], [], []
    for at, line in enumerate(earlier):
        if " ERA:" in line or "HEALING" in line:
            marks.append(at)
        elif about.search(line) and " node is " not in line:
            # Apart, or the warnings that a fault causes would crowd it out.
            (faults if " FAULT " in line else others).append(at)
    shown = sorted([*marks, *faults[-_FAULT_LINES:], *others[-_OTHER_LINES:]])
    print(*(earlier[at] for at in shown), "      ...", *outcome.story[-_LAST_LINES:], sep="\n")
    given = {"nodes": asked.nodes, "eras": asked.eras, "era-s": asked.era_s, "break": asked.guard}
    given["only"] = " ".join(asked.only or ())
    flags = "".join(f" --{name} {value}" for name, value in given.items() if value)
    print(f"Replay it with: make simulate ARGS='--seed {outcome.seed}{flags} --stories DIR'")


first = secrets.randbelow(10**9) if asked.seed is None else asked.seed
wanted = asked.faults or (20_000 if asked.seed is None else 0)
faults, requests, cpu_s, failed, digests = Counter(), Counter(), 0.0, [], {}
in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
with tempfile.TemporaryDirectory(
    prefix="nacre-simulation-", dir=in_memory, ignore_cleanup_errors=True
) as scratch:
    for outcome in outcomes(itertools.count(first) if wanted else iter([first])):
        shutil.rmtree(Path(scratch, str(outcome.seed)))
        faults.update(outcome.faults)
        requests.update(outcome.requests)
        cpu_s += outcome.cpu_s
        digests[outcome.seed] = outcome.digest
        print(
            f"seed {outcome.seed}: {sum(outcome.faults.values()):,} faults in "
            f"{outcome.simulated_s:.0f} simulated seconds, {outcome.cpu_s:.1f} s of CPU, story "
            f"{outcome.digest}: {outcome.problem or 'all held'}",
            flush=True,
        )
        if asked.stories:
            (asked.stories / f"{outcome.seed}.txt").write_text("\n".join(outcome.story) + "\n")
        if outcome.problem:
            failed.append(outcome.seed)
            if not asked.keep_going:
                tell_of_failure(outcome)
                break
        if faults.total() >= wanted:
            break
    for unfinished in multiprocessing.active_children():
        unfinished.kill()
for counts in () if failed and not asked.keep_going else (faults, requests):
    print("", *(f"{count:10,}  {name}" for name, count in sorted(counts.items())), sep="\n")
total = faults.total()
print(f"\n{total:,} faults in {cpu_s:.0f} s of CPU, or {total / cpu_s:.0f} a second.")
if asked.guard and not failed:
    print(f"No check failed without the guard {asked.guard}. Try more, with --faults.")
digest = hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()[:16]
print(f"The digest of this run is {digest}.", flush=True)
sys.exit(f"These seeds failed: {', '.join(map(str, failed))}." if failed else 0)
