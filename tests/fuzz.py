"""Fuzzes S3's parsers with atheris: python tests/fuzz.py [SECONDS for each]."""

import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["nacre_gateway.s3", "nacre_gateway.ranges"]):
    from support import parsers

if len(sys.argv) > 2:
    atheris.Setup([sys.argv[0], *sys.argv[2:]], getattr(parsers, sys.argv[1]))
    atheris.Fuzz()
for check, examples in parsers.EXAMPLES.items():
    with tempfile.TemporaryDirectory() as corpus:
        for number, example in enumerate(examples):
            Path(corpus, str(number)).write_bytes(example)
        limits = [f"-max_total_time={sys.argv[1] if sys.argv[1:] else 60}", "-timeout=5"]
        print(check.__name__, flush=True)
        command = [
            sys.executable,
            __file__,
            check.__name__,
            corpus,
            *limits,
            "-verbosity=0",
            "-print_final_stats=1",
        ]
        subprocess.run(command, check=True)
