"""What a clean audit moves, and what a witness keeps."""

import subprocess
import sys

from benchmarks.harness import BUCKET, MIB, chunks, cluster, judge, show
from nacre import Report
from nacre_auditor.witness.state import STATE_FILE

_TB = 10**12
# The segments of 16 MiB that one proof covers at most, as they are stored under rs:4+2.
_PROOF_BYTES = 16_384 * 24 * MIB


def _at_a_terabyte(small, large):
    """Each is the bytes covered and the bytes moved."""
    marginal = (large[1] - small[1]) / (large[0] - small[0])
    fixed = large[1] - marginal * large[0]
    show("fixed, and for each GB covered", f"{fixed:,.0f} bytes, {marginal * 1e9:,.0f} bytes")
    return _TB / (fixed * -(-_TB // _PROOF_BYTES) + marginal * _TB)


def _round(*flags):
    command = [sys.executable, "-m", "nacre", "witness", "--once", "--json", *flags]
    done = subprocess.run([*command, "--intake-mib-per-s", "9999"], check=True, capture_output=True)
    return Report.model_validate_json(done.stdout)


def light_audit():
    """a clean audit's traffic, by the owner and by a witness, and the witness's state"""
    seen = {"the owner": [], "a witness": []}
    with cluster() as (local, client):
        grant, directory = client.create_grant(BUCKET), local.layout.root / "witness"
        (file := local.layout.root / "grant").write_text(grant.model_dump_json())
        flags = "--grant", file, "--key", grant.signer, "--data", directory
        for number in range(64):
            client.put(BUCKET, str(number), chunks(64 * MIB))
            if number + 1 in (16, 64):
                own = client.audit()
                intake, other = (_round(*flags) for _ in range(2))
                assert own.verdict == other.verdict == "intact"
                assert other.witness.bytes_by_own_hashes == other.bytes_covered
                moved = other.bytes_transferred + other.witness.manifest_bytes
                seen["the owner"].append((own.bytes_covered, own.bytes_transferred))
                seen["a witness"].append((other.bytes_covered, moved))
        taken_s = (intake.finished_at - intake.started_at).total_seconds()
        show("a round that takes in", f"{intake.witness.bytes_taken_in / taken_s / 1e6:.0f} MB/s")
        for who, (small, large) in seen.items():
            judge(
                f"{who}, 6 GiB: covered for each byte moved", large[0] / large[1], at_least=10_000
            )
            judge(f"{who}, 1 TB", _at_a_terabyte(small, large), at_least=100_000)
        kept = (directory / STATE_FILE).stat().st_size
        judge(
            "bytes watched for each that it keeps", other.witness.bytes_listed / kept, at_least=2000
        )
        show("the same with parity", f"{other.bytes_covered / kept:.0f}")
