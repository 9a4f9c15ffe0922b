"""Schwarz: Verification of Parity Data in Large Scale Storage Systems."""

import hashlib
import tempfile

import numpy as np

from benchmarks.harness import KIB, MIB, cluster
from experiments.baselines import m_signatures
from experiments.lab import Lab, rates
from nacre.local import chaos
from nacre_core.field.signature import Signer


def collisions(lab: Lab) -> None:
    """pairs of equal signatures among a million random blocks (Proposition 2)"""
    count, length, rows = 2**20, 64, []
    data = lab.rng.randbytes(count * length)
    blocks = [data[at : at + length] for at in range(0, len(data), length)]
    ours = b"".join(Signer(lab.rng.randbytes(8)).sign(blocks))
    found = {(bits, 32 // bits): m_signatures(bits, data, length) for bits in (8, 16)}
    found[64, 1] = np.frombuffer(ours, np.uint64)
    for (bits, longest), signatures in found.items():
        for m in range(1, longest + 1):
            _, sizes = np.unique(signatures & np.uint64(2 ** (bits * m) - 1), return_counts=True)
            pairs = int((sizes * (sizes - 1) // 2).sum())
            expected = count * (count - 1) / 2 / 2 ** (bits * m)
            rows.append({"f": bits, "m": m, "expected": expected, "found": float(pairs)})
    lab.record(rows)


def signature_speed(lab: Lab) -> None:
    """GB/s on one core, over blocks of 64 KiB"""
    data, signer = lab.rng.randbytes(16 * MIB), Signer(lab.rng.randbytes(8))
    blocks = [memoryview(data)[at : at + 64 * KIB] for at in range(0, len(data), 64 * KIB)]
    works = {
        "SHA-1": lambda: [hashlib.sha1(block, usedforsecurity=False) for block in blocks],
        "4-signature, GF(2^8)": lambda: m_signatures(8, data, 64 * KIB),
        "2-signature, GF(2^16)": lambda: m_signatures(16, data, 64 * KIB),
        "ours, GF(2^64)": lambda: signer.sign(blocks),
    }
    lab.record([{"method": it, "GB/s": rate} for it, rate in rates(len(data), works).items()])


def scenarios(lab: Lab) -> None:
    """one block silently wrong and another lost, on a cluster (section 3.1)"""
    rows, content = [], lab.rng.randbytes(2 * MIB)
    with tempfile.TemporaryFile() as log, cluster(log=log) as (local, client):
        for bucket, profile, lost, wrong in (("one", "copies:3", 1, 2), ("two", "rs:4+2", 0, 1)):
            client.create_bucket(bucket, profile=profile)
            client.put(bucket, "k", content)
            files = chaos.fragments_of(local.layout, bucket, "k")
            before = [file.path.read_bytes() for file in files]
            files[lost].path.unlink()
            chaos.forge(local.layout, bucket, "k", files[wrong].node)
            reads, report = client.get(bucket, "k") == content, client.audit(bucket)
            blamed = sorted(f"{it.fragment} {it.kind}" for it in report.findings)
            rows.append(
                {
                    "scenario": bucket,
                    "profile": profile,
                    "lost": lost,
                    "wrong": wrong,
                    "reads right": reads,
                    "blamed": "; ".join(blamed),
                    "restored": before == [file.path.read_bytes() for file in files],
                }
            )
    lab.record(rows)


EXPERIMENTS = (collisions, signature_speed, scenarios)
