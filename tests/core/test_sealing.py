"""The kernel's sealing, against the Python that does the same."""

import dataclasses
import threading
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nacre_core.buffers import Rope
from nacre_core.coding.geometry import Geometry, plan
from nacre_core.coding.matrix_codes import MatrixCode
from nacre_core.coding.profile import Profile
from nacre_core.crypto.sealing import require_sound_kernel
from nacre_core.field import kernel
from nacre_core.format.record import block_of
from nacre_core.format.segment import TRAILER_BYTES
from nacre_core.wire.errors import IntegrityError, SetupError
from support import sanitized
from support.data import MIB, payload, require_tools
from support.sealed import Sealed

CIPHERS = {each.name: each.cipher for each in kernel.available() if each.cipher}
PROFILES = ["rs:4+2", "rs:1+1", "rs:16+4", "xor:3", "copies:3", "pqrs:4", "pqrs:10"]
both_ways = pytest.mark.parametrize("in_python", [False, True])


@pytest.fixture(autouse=True)
def built():
    require_tools("cc")
    assert kernel.active().cipher, "the kernel has not found libcrypto"


@settings(max_examples=60)
@given(
    st.sampled_from(PROFILES),
    st.sampled_from(["shell", "linear"]),
    st.integers(1, 5000) | st.integers(1, 2 * MIB),
    st.lists(st.floats(0, 1), max_size=6),
)
def test_every_path_writes_the_oracle_s_bytes_however_they_arrive(profile, grouping, size, cuts):
    text = payload(size)
    oracle = Sealed(text, shape=plan(size, Profile.parse(profile), grouping), in_python=True)
    edges = sorted([0, size, *(int(cut * size) for cut in cuts)])
    chunks = Rope(text[start:stop] for start, stop in pairwise(edges))
    for oracle.sealer._cipher in CIPHERS.values():
        assert [*map(bytes, oracle.sealer.sealed(chunks))] == [*map(bytes, oracle.files)]


@both_ways
def test_a_changed_byte_fails_its_own_block_and_no_other(in_python):
    sealed = Sealed(text := payload(96), shape=Geometry(3, 1, 1, 32), in_python=in_python)
    blocks = [block_of(sealed.record(0, index)) for index in range(3)]
    for offset in range(len(blocks[1])):
        blocks[1][offset] ^= 1
        opened = [bytearray(32) for _ in blocks]
        assert [*map(bool, sealed.sealer.open_all(range(3), blocks, opened))] == [True, False, True]
        assert (opened[0], opened[2]) == (text[:32], text[64:])
        blocks[1][offset] ^= 1


def test_a_faulty_encoder_gets_no_tag(monkeypatch):
    monkeypatch.setattr(MatrixCode, "encode", lambda *_arguments: None)
    with pytest.raises(IntegrityError, match="parity does not match"):
        Sealed(payload(100), in_python=True)


def test_parity_that_is_spoilt_in_the_kernel_gets_no_tag():
    sealed = Sealed(payload(100), shape=Geometry(2, 2, 1, 64, stagger=False))
    files = [memoryview(bytearray(len(it))) for it in sealed.files[:3]]
    with pytest.raises(IntegrityError, match="parity does not match"):
        sealed.sealer.seal(Rope([sealed.plaintext]), [*files, files[2]], [0])  # one over the other
    end = sealed.segment.record_offset(0, 0) + sealed.segment.record_bytes
    assert not any(any(file[end - TRAILER_BYTES : end]) for file in files)


@pytest.mark.parametrize("fault", ["seal", "open"])
def test_a_miscompiled_cipher_is_refused(monkeypatch, fault):
    sound = kernel.active()
    wrong = sound.cipher._replace(**{fault: lambda *_arguments: b"\1"})
    require_sound_kernel()
    monkeypatch.setattr(kernel, "active", lambda: dataclasses.replace(sound, cipher=wrong))
    with pytest.raises(SetupError, match="self-test"):
        require_sound_kernel()


def test_sealing_releases_the_gil():
    sealed = Sealed(payload(32 * MIB))
    sealed.sealer._cipher, groups = CIPHERS["portable"], range(sealed.shape.groups)
    files = [memoryview(bytearray(len(it))) for it in sealed.files]
    marks = [sealed.segment.record_offset(group, 0) for group in groups]
    work = threading.Thread(
        target=sealed.sealer.seal, args=(Rope([sealed.plaintext]), files, groups)
    )
    seen = set()
    work.start()
    while work.is_alive():
        first, last = (any(files[0][at : at + 8]) for at in (marks[0], marks[-1]))
        seen.add((first, last))
    assert (True, False) in seen  # which holds only while the call runs


def test_no_argument_makes_the_kernel_stray_from_its_buffers():
    sanitized.main(rounds=300)
