"""The kernel on one core, through the calls that the store makes, on blocks of its size."""

import hashlib
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from pyeclib.ec_iface import ECDriver

from benchmarks.harness import KIB, MIB, judge, medians, show
from nacre_core.buffers import Rope
from nacre_core.coding.geometry import plan
from nacre_core.coding.matrix_codes import reed_solomon
from nacre_core.coding.profile import Profile
from nacre_core.crypto.keys import MasterKey
from nacre_core.crypto.sealing import Sealer
from nacre_core.field import kernel, numpy_kernel
from nacre_core.field.signature import Signer
from nacre_core.format.segment import KeyIds, Segment

BLOCK = 64 * KIB
GROUPS = 64  # one segment, so the input does not fit the core's own caches


def _rates(works):
    rates = {name: 4 * GROUPS * BLOCK / s / 1e9 for name, s in medians(works, 15).items()}
    for name, rate in rates.items():
        show(name, f"{rate:.2f} GB/s")
    return list(rates.values())


def _groups():
    return [[random.randbytes(BLOCK) for _ in range(4)] for _ in range(GROUPS)]


def encode():
    """4+2 over a 16 MiB segment, in data bytes"""
    groups, parity = _groups(), [bytearray(BLOCK) for _ in range(2)]
    segment = b"".join(block for group in groups for block in group)
    pieces = [segment[at : at + MIB] for at in range(0, len(segment), MIB)]
    code, matrix = reed_solomon(4, 2), b"".join(reed_solomon(4, 2).generator[4:])
    peer = ECDriver(k=4, m=2, ec_type="isa_l_rs_cauchy")
    ours, in_pieces, whole, numpy = _rates(
        {
            kernel.active().name: lambda: [code.encode(group, parity) for group in groups],
            "pyeclib with ISA-L, 1 MiB a call": lambda: [len(peer.encode(it)) for it in pieces],
            "pyeclib with ISA-L, in one call": lambda: peer.encode(segment),
            "numpy": lambda: [numpy_kernel.multiply(matrix, group, parity) for group in groups],
        }
    )
    judge("against pyeclib, in one call", ours / whole, at_least=10)
    judge("against pyeclib, 1 MiB a call", ours / in_pieces, at_least=10)
    judge("against numpy", ours / numpy, at_least=30)


def signature():
    """the 64-bit signature of each block of a 16 MiB segment"""
    groups, signer = _groups(), Signer(random.randbytes(8))
    ours, sha256 = _rates(
        {
            kernel.active().name: lambda: [signer.sign(group) for group in groups],
            "SHA-256": lambda: [hashlib.sha256(b).digest() for group in groups for b in group],
        }
    )
    judge("against SHA-256", ours / sha256, at_least=2)


def proof():
    """a possession proof over a 16 MiB segment, four blocks at a time"""
    groups, factors, total = _groups(), random.randbytes(64), bytearray(BLOCK)
    ours, sha256 = _rates(
        {
            kernel.active().name: lambda: [
                kernel.active().accumulate(factors, group, total) for group in groups
            ],
            "SHA-256": lambda: [hashlib.sha256(b).digest() for group in groups for b in group],
        }
    )
    judge("against SHA-256", ours / sha256, at_least=1)


def sealing():
    """encrypting, coding, signing and tagging a 16 MiB segment at 4+2, on two threads and on one"""
    master, plaintext = MasterKey(random.randbytes(32)), Rope([random.randbytes(size := 16 * MIB)])
    key_ids = KeyIds(master.id, b"audit id", b"grant id")
    segment = Segment(bytes(16), size, plan(size, Profile(4, 2)), key_ids)
    files = Sealer(segment, master).sealed(plaintext)

    def seal(pool, threads, in_python):
        work = partial(Sealer(segment, master, in_python=in_python).seal, plaintext, files)
        list(pool.map(work, (range(at, segment.geometry.groups, threads) for at in range(threads))))

    with ThreadPoolExecutor(2) as pool:
        one, two, python_one, python_two = _rates(
            {
                f"{name}, {threads} at once": partial(seal, pool, threads, name == "Python")
                for name in (kernel.active().name, "Python")
                for threads in (1, 2)
            }
        )
    show("in Python, two threads against one", f"{python_two / python_one:.2f}")
    judge("two threads against one", two / one, at_least=1.7)
