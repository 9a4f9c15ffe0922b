import argparse
from pathlib import Path

from experiments import integrity, joined, schwarz, sedp, two_stripe
from experiments.lab import Lab

EXPERIMENTS = {
    experiment.__name__.replace("_", "-"): experiment
    for paper in (sedp, schwarz, two_stripe, joined, integrity)
    for experiment in paper.EXPERIMENTS
}

parser = argparse.ArgumentParser(description="Reruns the papers' experiments.")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(EXPERIMENTS)}")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--to", type=Path, default=Path("build/experiments"), help="for data and plots")
arguments = parser.parse_args()
if unknown := [name for name in arguments.names if name not in EXPERIMENTS]:
    parser.error(f"there is no experiment {unknown[0]}")
arguments.to.mkdir(parents=True, exist_ok=True)
for name in arguments.names or EXPERIMENTS:
    print(f"\n{name}: {EXPERIMENTS[name].__doc__}", flush=True)
    EXPERIMENTS[name](Lab(name, arguments.seed, arguments.to))
print(f"\nData and plots are in {arguments.to}.")
