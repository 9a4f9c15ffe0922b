"""Possession proofs: what they rest on, what must fail, and the search for the bad block."""

import asyncio
import random

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given
from hypothesis import strategies as st

from nacre_auditor.challenge import possession
from nacre_auditor.challenge.possession import Claim, Inquiry
from nacre_core.coding.geometry import Geometry
from nacre_core.crypto.tags import TagKeys, is_zero
from nacre_core.field import gf128, gf256
from nacre_core.format import proof
from support.data import payload
from support.sealed import MASTER, Sealed

SEED = payload(32)
KEYS = Sealed(b"x").keys


def segment(name=b"s", groups=8):
    return Sealed(payload(groups * 96, name), shape=Geometry(2, 1, groups, 48), name=name * 16)


def prove(held, seed=SEED, record=Sealed.record):
    """As a node does. `held` has a sealed segment and stripes of its fragment 1."""
    given = bytearray(max(proof.lengths(it.segment for it, _ in held).values()))
    for sealed, stripes in held:
        factors = proof.coefficients(seed, sealed.segment, 1)
        proof.add(given, [factors[it] for it in stripes], [record(sealed, it, 1) for it in stripes])
    return bytes(given)


def claims(held):
    return [Claim(sealed.segment, 1, stripes) for sealed, stripes in held]


def passes(held, given, keys=KEYS):
    return is_zero(possession.residual(keys, claims(held), SEED, given))


@given(st.binary(min_size=32, max_size=32), st.binary(min_size=22, max_size=22), st.integers(0, 5))
def test_the_library_s_tag_is_a_polynomial_in_the_block_plus_a_mask(key, nonce, words):
    h = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(bytes(16))
    block, total = payload(16 * words), bytes(16)
    lengths = (8 * len(block)).to_bytes(8) + bytes(8)
    for word in [*(block[at : at + 16] for at in range(0, len(block), 16)), lengths]:
        total = gf128.multiply(gf256.add(total, word), h)
    mask = AESGCM(key).encrypt(nonce, b"", None)
    assert AESGCM(key).encrypt(nonce, b"", block) == gf256.add(total, mask)


@given(
    st.lists(
        st.tuples(
            st.integers(1, 300) | st.integers(1, 300_000),
            st.sampled_from(["rs:4+2", "copies:2", "xor:3", "pqrs:3", "array:5+3"]),
        ),
        min_size=1,
        max_size=4,
    ),
    st.randoms(use_true_random=False),
)
def test_an_honest_proof_passes_over_any_mix_of_blocks(segments, rng):
    held = []
    for at, (size, profile) in enumerate(segments):
        sealed = Sealed(payload(size), profile, name=bytes([at]) * 16)
        stripes = range(sealed.shape.stripes)
        held.append((sealed, sorted(rng.sample(stripes, rng.randint(1, len(stripes))))))
    assert passes(held, prove(held))
    assert passes(held, prove(held), TagKeys(None, MASTER.grant_key(b"grantkey")))


def test_any_changed_byte_of_a_block_or_a_tag_fails():
    held = [(sealed := segment(), range(8))]
    record = sealed.record(5, 1)
    for offset in [*range(64), *range(len(record) - 36, len(record) - 4)]:
        record[offset] ^= 4
        assert not passes(held, prove(held)), offset
        record[offset] ^= 4


def test_a_proof_from_anything_but_the_blocks_asked_for_fails():
    ours, older = segment(), segment(b"o")
    held = [(ours, range(4))]
    true = prove(held)
    cheats = {
        "replayed": prove(held, payload(32, "yesterday")),
        "other blocks": prove([(ours, range(4, 8))]),
        "one left out": prove([(ours, range(3))]),
        "swapped": prove(held, record=lambda it, stripe, at: it.record(stripe ^ 1, at)),
        "a neighbour's": prove(held, record=lambda it, stripe, _at: it.record(stripe, 0)),
        "an older segment": prove(held, record=lambda _it, stripe, at: older.record(stripe, at)),
        "tags alone": true[-32:].rjust(len(true), b"\0"),
        "zeros": bytes(len(true)),
    }
    assert passes(held, true)
    assert [name for name, given in cheats.items() if passes(held, given)] == []


class Holder:
    def __init__(self, held):
        self.held, self.proofs, self.fetched = held, 0, set()

    async def prove(self, blocks, seed):
        self.proofs += 1
        return prove([(self.held[at][0], stripes) for at, stripes in blocks.items()], seed)

    async def fetch(self, blocks):
        wanted = {(at, it): self.held[at][0] for at, stripes in blocks.items() for it in stripes}
        self.fetched |= set(wanted)
        return {
            (at, it): KEYS.residual(sealed.segment, it, 1, sealed.record(it, 1))
            for (at, it), sealed in wanted.items()
        }


def inquire(bad_count, seed, forged=None):
    held = [(segment(bytes([at]), 64), range(64)) for at in range(4)]
    blocks = [(at, stripe) for at in range(4) for stripe in range(64)]
    for at, stripe in (bad := set(random.Random(seed).sample(blocks, bad_count))):
        held[at][0].record(stripe, 1)[7] ^= 1
    failed, holder = (
        possession.residual(KEYS, claims(held), SEED, forged or prove(held)),
        Holder(held),
    )
    return asyncio.run(Inquiry(KEYS, claims(held), holder).explain(SEED, failed)), bad, holder


@pytest.mark.parametrize("bad_count", [1, 2, 3, 10, 60, 256])
def test_a_failed_proof_is_narrowed_to_all_its_bad_blocks(bad_count):
    for seed in range(5):
        explained, bad, holder = inquire(bad_count, seed)
        assert explained
        assert bad <= holder.fetched
        if bad_count in (1, 256):  # one needs no search, and all need no proofs
            assert holder.proofs + len(holder.fetched - bad) <= 9


def test_good_blocks_explain_a_failed_proof_only_if_the_next_one_passes(monkeypatch):
    async def zeros(*_arguments):
        return bytes(96)

    assert inquire(0, 0, forged=bytes(96))[0]
    monkeypatch.setattr(Holder, "prove", zeros)
    assert not inquire(0, 0, forged=bytes(96))[0]
