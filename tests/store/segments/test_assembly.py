import random

import pytest

from nacre_core.coding.geometry import Geometry
from nacre_store.segments.assembly import Assembly
from support.data import payload
from support.sealed import Sealed


def assemble(sealed, numbers, *, shunned=(), away=(), absent=(), rng=None):
    """Plays the nodes, answering in a random order. Returns the blocks and what was fetched."""
    targets = {number: bytearray(sealed.shape.block_bytes) for number in numbers}
    wanted = {sealed.shape.position(number): target for number, target in targets.items()}
    assembly, pending, fetched = Assembly(sealed.sealer, wanted), [], []
    while not assembly.complete:
        pending += assembly.requests(shunned).items()
        if not pending:
            break
        index, groups = pending.pop(rng.randrange(len(pending)) if rng else 0)
        fetched += [(group, index) for group in groups]
        if index in away:
            assembly.away(index, groups)
        elif index in absent:
            assembly.absent(index, groups)
        else:
            assembly.receive(index, {group: sealed.record(group, index) for group in groups})
    assert len(fetched) == len(set(fetched))
    return assembly, b"".join(targets.values()), fetched


def small(k=4, m=2):
    return Sealed(payload(k * 6 * 16), shape=Geometry(k, m, 6, 16))


def test_a_healthy_read_fetches_only_its_own_blocks():
    sealed = small()
    _, got, fetched = assemble(sealed, range(5, 8))
    assert got == sealed.plaintext[80:128]
    assert fetched == [(5, 0), (0, 1), (1, 1)]


def test_a_shunned_node_is_not_asked_while_others_suffice():
    sealed = small()
    _, got, fetched = assemble(sealed, range(24), shunned={0})
    assert got == sealed.plaintext
    assert {index for _, index in fetched} == {1, 2, 3, 4}


def test_a_late_block_is_replaced_by_k_others():
    assembly = Assembly(small().sealer, {(0, 0): None})
    assert assembly.requests(()) == {0: [0]}
    assert assembly.requests(()) == {}
    assembly.late(0, [0])
    assert assembly.requests(()) == {1: [0], 2: [0], 3: [0], 4: [0]}


@pytest.mark.parametrize("seed", range(300))
def test_any_mix_of_faults_gives_right_bytes_or_says_why_not(seed):
    rng = random.Random(seed)
    k, m = rng.randint(1, 6), rng.randint(1, 4)
    sealed, n = small(k, m), k + m
    down = rng.sample(range(n), rng.randint(0, m))
    away, absent = down[::2], down[1::2]
    rotten = {(rng.randrange(6), rng.randrange(n)) for _ in range(rng.randint(0, 2 * n))}
    for position in rotten:
        sealed.record(*position)[rng.randrange(32)] ^= 1
    first = rng.randrange(6 * k)
    numbers = range(first, rng.randint(first + 1, 6 * k))
    shunned = set(rng.sample(range(n), rng.randint(0, n)))

    assembly, got, _ = assemble(sealed, numbers, shunned=shunned, away=away, absent=absent, rng=rng)

    def readable(group, index):
        good = {i for i in range(n) if i not in down and (group, i) not in rotten}
        return index in good or len(good) >= k

    assert assembly.complete == all(readable(*sealed.shape.position(at)) for at in numbers)
    if assembly.complete:
        assert got == sealed.plaintext[16 * numbers.start : 16 * numbers.stop]
    elif not away:
        assert assembly.hopeless
    assert all(position in rotten or position[1] in absent for position in assembly.damaged)


def test_blocks_on_nodes_that_are_away_are_not_called_lost():
    assembly, _, _ = assemble(small(), [0], away={0, 1, 2})
    assert not assembly.complete
    assert not assembly.hopeless
