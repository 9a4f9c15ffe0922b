import random

import pytest

from nacre_auditor.challenge import sampling
from nacre_auditor.challenge.evidence import Evidence
from nacre_core.coding.geometry import Geometry
from nacre_core.field.signature import Signer
from nacre_core.format.record import block_of
from nacre_core.wire.node import FragmentAnswer, ranges_of
from support.data import payload
from support.sealed import Sealed

SIGNER = Signer(payload(8))
GROUPS = list(range(6))


def small(k=4, m=2):
    return Sealed(payload(k * 6 * 16), shape=Geometry(k, m, 6, 16))


def signature(sealed, group, number):
    return SIGNER.sign([block_of(sealed.record(group, number))])[0]


def audit(sealed, lies=None, away=()):
    """Nodes that admit nothing. `lies` maps a block to the signature claimed for it."""
    evidence, fetched = Evidence(sealed.segment, GROUPS, (), SIGNER.alpha), set()
    for number in range(sealed.shape.n):
        if number in away:
            evidence.unreachable(number)
            continue
        claims = [(lies or {}).get((g, number)) or signature(sealed, g, number) for g in GROUPS]
        assert evidence.hear(number, FragmentAnswer(signatures=b"".join(claims)))
    wanted = evidence.blocks_to_fetch()
    while wanted:
        assert fetched.isdisjoint(wanted)
        fetched |= wanted
        for group, number in wanted:
            holds = sealed.keys.hold(sealed.segment, group, number, sealed.record(group, number))
            damage = None if holds else "corrupt"
            evidence.weigh(group, number, damage, signature(sealed, group, number))
        wanted = evidence.blocks_to_fetch()
    return evidence, fetched


def test_agreeing_answers_need_no_fetch():
    evidence, fetched = audit(small())
    assert (evidence.faults, fetched, evidence.margin) == ({}, set(), 2)


def test_one_forged_block_costs_one_fetch():
    sealed = small()
    sealed.record(3, 5)[0] ^= 1
    evidence, fetched = audit(sealed)
    assert fetched == evidence.bad_blocks == {(3, 5)}
    assert evidence.margin == 1


@pytest.mark.parametrize("seed", range(300))
def test_exactly_the_guilty_are_blamed(seed):
    rng = random.Random(seed)
    k, m = rng.randint(1, 6), rng.randint(1, 4)
    sealed = small(k, m)
    away = rng.sample(range(k + m), rng.randint(0, m - 1))
    present = [number for number in range(k + m) if number not in away]
    guilty = {(g, n) for g in GROUPS for n in rng.sample(present, rng.randint(0, m - len(away)))}
    lies = {}
    for position in guilty:
        if rng.random() < 0.5:
            lies[position] = rng.randbytes(8)
        else:
            sealed.record(*position)[rng.randrange(32)] ^= rng.randint(1, 255)
    evidence, _ = audit(sealed, lies, away)
    assert evidence.bad_blocks == guilty
    assert all(fault.blamed for fault in evidence.faults.values())


def test_two_liars_cannot_frame_an_honest_node():
    sealed = small()
    claims = {number: signature(sealed, 0, number) for number in range(4)} | {0: b"not true"}
    parity = sealed.shape.code.derive(claims, [4, 5])  # as if node 0 were the one in error
    evidence, _ = audit(sealed, {(0, 4): bytes(parity[0]), (0, 5): bytes(parity[1])})
    assert evidence.bad_blocks == {(0, 4), (0, 5)}


def test_all_agreeing_on_zeros_is_not_believed():
    everything = {(group, number) for group in GROUPS for number in range(6)}
    evidence, _ = audit(small(), dict.fromkeys(everything, bytes(8)))
    assert evidence.bad_blocks == everything


def test_with_m_nodes_away_nothing_is_compared():
    assert audit(small(), away={0})[0].is_compared
    assert not audit(small(), away={0, 5})[0].is_compared


@pytest.mark.parametrize(
    "answer",
    [FragmentAnswer(), FragmentAnswer(signatures=bytes(48), block_damage={6: "corrupt"})],
)
def test_an_answer_to_another_challenge_is_not_heard(answer):
    evidence = Evidence(small().segment, GROUPS, (), SIGNER.alpha)
    assert not evidence.hear(0, answer)
    assert evidence.answering == []


def test_sampling_takes_the_share_asked_for():
    rng = random.Random(1)
    assert sampling.choose_groups(50, 1, rng) == list(range(50))
    assert 1800 < len(sampling.choose_groups(20_000, 0.1, rng)) < 2200
    assert ranges_of([7, 1, 2, 3, 9, 8, 5]) == [(1, 3), (5, 1), (7, 3)]
