"""The light audit: sums of signatures, and one proof over many steps."""

import zlib
from functools import reduce

import msgpack
import pytest

from nacre_core.field import gf64, gf256
from nacre_core.field.signature import Signer
from nacre_core.format.record import block_of
from nacre_core.format.signature_sum import Signed, signature_sum
from nacre_core.nodes.steps import Step
from nacre_core.wire.errors import InvalidRequestError
from support.data import KIB, MIB, findings, flip_block, payload
from support.sealed import Sealed

ALPHA, SEED = payload(8), payload(32)


def total(held):
    def signed(sealed, number):
        stripes = range(sealed.shape.stripes)
        blocks = [block_of(sealed.record(it, number)) for it in stripes]
        return Signed(sealed.segment, number, stripes, b"".join(Signer(ALPHA).sign(blocks)))

    numbers = range(held[0].shape.n)
    sums = [signature_sum(ALPHA, SEED, [signed(it, at) for it in held]) for at in numbers]
    assert gf64.ZERO not in sums
    return reduce(gf256.add, sums)


@pytest.mark.parametrize("profile", ["rs:4+2", "pqrs:4", "array:4+2", "xor:3", "copies:3"])
def test_the_sums_add_up_to_zero_unless_a_byte_is_wrong_or_the_same_byte_twice(profile):
    held = [Sealed(payload(300 * KIB, it), profile, name=bytes([it]) * 16) for it in range(2)]
    assert total(held) == gf64.ZERO
    for number in range(held[0].shape.n):
        for sealed in held:
            sealed.record(0, number)[7] ^= 1
            assert total(held) != gf64.ZERO
        for sealed in held:
            sealed.record(0, number)[7] ^= 1


@pytest.mark.parametrize(
    "content",
    [
        bytes(5 * MIB),
        b"\xc1",
        msgpack.packb([bytes(16), 0, False, ALPHA, SEED, [[b"no header", 0, [], b""]]]),
        msgpack.packb([bytes(16), 0, False, ALPHA, SEED, 7]),
        msgpack.packb([bytes(16), 0, False, ALPHA, b"", []]),
    ],
    ids=range(5),
)
def test_a_malformed_step_is_refused(content):
    for packed in (content, zlib.compress(content)):
        with pytest.raises(InvalidRequestError):
            Step.unpack(packed)


@pytest.fixture
def stepwise(cluster, client, bucket):
    """An auditor whose every step is one segment, and four of those with a proof of 64 KiB."""
    for key in range(4):
        client.put(bucket, str(key), payload(6 * MIB, key))
    cluster.revive("auditor", rogue="short_steps")
    return sorted(map(str, range(4)), key=lambda it: cluster.fragments(bucket, it)[0].segment.id)


def test_many_steps_share_one_proof_and_a_bad_step_is_left_out(cluster, client, bucket, stepwise):
    one_proof = cluster.fragments(bucket, "0")[0].segment.coded_bytes
    clean = client.audit(bucket)
    assert (clean.verdict, clean.bytes_transferred < 7.2 * one_proof) == ("intact", True)
    assert clean.bytes_covered == sum(path.stat().st_size for path in cluster.files())

    victim = cluster.fragments(bucket, stepwise[1])[2]
    for spoil in (
        lambda: flip_block(victim),
        lambda: cluster.chaos("forge", f"{bucket}/{stepwise[1]}", "--node", victim.node),
    ):
        spoil()
        report = client.audit(bucket)
        assert (report.verdict, findings(report)) == ("repaired", [(victim.node, "corrupt")])
        assert report.bytes_covered == clean.bytes_covered
        # In detail, the bad segment and the one after it; a repair; and that one proof.
        assert report.bytes_transferred < (12 + 12 + 7.2) * one_proof


@pytest.mark.parametrize("step", [0, 3])
def test_collusion_in_any_step_fails_the_proof(cluster, client, bucket, stepwise, step):
    cluster.chaos("forge", f"{bucket}/{stepwise[step]}")
    report = client.audit(bucket)
    assert (report.verdict, [it.key for it in report.objects_lost]) == ("lost", [stepwise[step]])


def test_a_node_that_forgets_its_job_is_asked_in_detail(cluster, client, bucket, stepwise):
    cluster.revive(cluster.fragments(bucket, "0")[0].node, rogue="forget_proofs")
    assert client.audit(bucket).verdict == "intact"
    cluster.chaos("forge", f"{bucket}/0")
    assert client.audit(bucket).verdict == "lost"
