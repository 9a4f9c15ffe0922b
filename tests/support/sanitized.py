"""Fuzzes the kernel's cipher under ASan and UBSan: python sanitized.py [ROUNDS [SEED]].

Half of the calls are sound, and must agree with the Python. The rest have one argument spoilt.
"""

import contextlib
import importlib.util
import os
import random
import subprocess
import sys
import sysconfig
import tempfile
from array import array
from itertools import pairwise
from pathlib import Path

NAME = "nacre_core.field._kernel"


def exact(content):
    """Unlike bytes, it has no spare byte at its end to hide an overrun."""
    buffer = memoryview(array("B", [0]) * len(content))
    buffer[:] = content
    return buffer


def spoilt(value, rng):
    if isinstance(value, int):
        return rng.choice([0, -1, value - 1, value + 1, 24, 25, 65537, 2**32 + value, 2**62])
    if isinstance(value, list):
        at = rng.randrange(len(value))
        changed = rng.choice([[], [value[at]] * 2, [exact(spoilt(bytes(value[at]), rng))]])
        return [*value[:at], *changed, *value[at + 1 :]]
    at = rng.randrange(len(value) + 1)
    nudged = bytes((byte + rng.choice([1, 255, 128])) % 256 for byte in value[at:][:1])
    return rng.choice([value[:at], value[:-1], value * 2, value[:at] + nudged + value[at + 1 :]])


def disturbing(call, rng):
    """Makes each call twice: first with a spoilt argument, on buffers of its own."""

    def twice(*arguments):
        own = [[*map(exact, it)] if isinstance(it, list) else it for it in arguments]
        at = rng.randrange(len(own))
        with contextlib.suppress(ValueError):
            call(*own[:at], spoilt(own[at], rng), *own[at + 1 :])
        return call(*arguments)

    return twice


def fuzz(library, rounds, seed):
    spec = importlib.util.spec_from_file_location(NAME, library)
    sys.modules[NAME] = importlib.util.module_from_spec(spec)
    from nacre_core.buffers import Rope
    from nacre_core.coding.geometry import Geometry
    from nacre_core.field import kernel
    from support.sealed import Sealed

    rng, ciphers = random.Random(seed), [it.cipher for it in kernel.available() if it.cipher]
    assert ciphers[0].open is sys.modules[NAME].unseal
    for _ in range(rounds):
        k, m, groups = rng.randint(1, 16), rng.randint(1, 4), rng.randint(1, 3)
        shape = Geometry(k, m, groups, 16 * rng.randint(1, 40))
        text = rng.randbytes(rng.randint(1, k * groups * shape.block_bytes))
        oracle = Sealed(text, shape=shape, in_python=True)
        sealer = oracle.sealer
        sealer._cipher = kernel.Cipher(*(disturbing(it, rng) for it in rng.choice(ciphers)))
        cuts = sorted([0, len(text), *rng.choices(range(len(text)), k=rng.randrange(6))])
        chunks = Rope(exact(text[start:stop]) for start, stop in pairwise(cuts))
        files = [exact(it) for it in sealer.empty_files()]
        sealer.seal(chunks, files, range(groups))
        assert files == oracle.files
        block, opened = (
            oracle.record(0, 0)[: shape.block_bytes + 16],
            exact(bytes(shape.block_bytes)),
        )
        assert sealer.open(0, 0, exact(block), opened)
        assert opened == text[: len(opened)].ljust(len(opened), b"\0")


def main(rounds="100000", seed="1"):
    from nacre_core import field

    source, headers = Path(field.__file__).with_name("_kernel.c"), sysconfig.get_path("include")
    runtime = subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True).strip()
    tests = str(Path(__file__).parents[1])
    env = os.environ | {
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONMALLOC": "malloc",
        "PYTHONPATH": os.pathsep.join([tests, *sys.path[1:]]),
    }
    with tempfile.TemporaryDirectory() as directory:
        library = f"{directory}/_kernel.so"
        checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g"]
        build = ["cc", *checks, "-shared", "-fPIC", f"-I{headers}", source, "-o", library]
        subprocess.run(build, check=True)
        code = f"from support.sanitized import fuzz; fuzz({library!r}, {int(rounds)}, {int(seed)})"
        subprocess.run([sys.executable, "-c", code], env=env, check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
