import argparse
import secrets
import shutil
import tempfile
from pathlib import Path

from soak.campaign import Campaign
from support import postgresql
from support.rig import can_mount

parser = argparse.ArgumentParser(description="Runs a seeded campaign of faults.")
parser.add_argument("--faults", type=int, default=500)
parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6))
arguments = parser.parse_args()
directory = Path(tempfile.mkdtemp(prefix="nacre-soak-"))
if not (postgresql.programs() and can_mount(directory)):
    parser.error("it needs PostgreSQL's programs, and root, to mount small disks")
campaign = Campaign(directory, arguments.seed)
try:
    campaign.run(arguments.faults, lambda line: print(line, flush=True))
except BaseException:
    print(f"FAILED with --seed {arguments.seed}. The services' log is in {directory}.")
    raise
shutil.rmtree(directory)
for counts in (campaign.faults, campaign.requests):
    print(*(f"{count:8,}  {name}" for name, count in sorted(counts.items())), sep="\n", end="\n\n")
print(f"Seed {arguments.seed}: no wrong reply, no lost write, and no space leaked.")
