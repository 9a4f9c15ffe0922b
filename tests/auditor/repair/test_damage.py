"""Disks that rot, lose files and cut them short."""

import os
import random
import shutil

import pytest

import nacre
from nacre_core.format.segment import HEADER_BYTES
from support.data import KIB, MIB, findings, flip, flip_block, overwrite, payload

TWO_SEGMENTS = 18 * MIB  # a full one, and a short one


def test_a_clean_audit_covers_every_byte_and_moves_few(cluster, client, bucket):
    client.put(bucket, "k", payload(64 * MIB))
    report = client.audit()
    assert (report.verdict, report.findings) == ("intact", [])
    assert report.bytes_covered == sum(path.stat().st_size for path in cluster.files())
    assert 100 * report.bytes_transferred < report.bytes_covered
    assert 0.998 * report.bytes_covered < report.bytes_proved < report.bytes_covered
    assert report.tags_checked == 0
    assert client.report(report.id) == report


def test_every_node_in_turn_is_emptied_and_repaired(cluster, client, bucket):
    stored = {
        str(size): payload(size) for size in (1, 40 * KIB, MIB, 2 * MIB, 3 * MIB, TWO_SEGMENTS)
    }
    for key, data in stored.items():
        client.put(bucket, key, data)
    before = cluster.snapshot()
    for node in cluster.nodes:
        held = len(cluster.files(node))
        shutil.rmtree(cluster.layout.nodes / node / "fragments")
        report = client.audit()
        assert findings(report) == [(node, "missing")] * held
        assert report.verdict == ("repaired" if held else "intact")
    assert cluster.snapshot() == before
    assert {key: client.get(bucket, key) for key in stored} == stored


def places_in(fragment, rng):
    """A byte of each field of the file."""
    segment = fragment.segment
    record = segment.record_offset(rng.randrange(segment.geometry.groups), fragment.number)
    trailer = record + segment.coded_bytes
    footer = segment.fragment_bytes - HEADER_BYTES
    return [
        *(rng.randrange(HEADER_BYTES), footer + rng.randrange(HEADER_BYTES)),
        *(record + rng.randrange(segment.geometry.block_bytes), trailer - 1),  # data, GCM tag
        *(trailer + field for field in (0, 17, 21, 22, 30, 46, 62)),
    ]


def flip_and_expect_repair(cluster, bucket, data, fragment, offset):
    original = fragment.path.read_bytes()
    flip(fragment.path, offset)
    assert cluster.client.get(bucket, "k") == data
    report = cluster.client.audit(bucket)
    assert (report.verdict, findings(report)) == ("repaired", [(fragment.node, "corrupt")]), offset
    [finding] = report.findings
    assert (finding.bucket, finding.key, finding.repaired, finding.blamed) == (
        bucket,
        "k",
        True,
        True,
    )
    assert fragment.path.read_bytes() == original


def test_a_flip_in_any_field_of_any_fragment(cluster, client, bucket):
    client.put(bucket, "k", data := payload(MIB + 7))
    rng = random.Random(1)
    for fragment in cluster.fragments(bucket, "k"):
        for offset in places_in(fragment, rng):
            flip_and_expect_repair(cluster, bucket, data, fragment, offset)


def test_a_flip_of_every_single_byte_of_a_small_fragment(cluster, client, bucket):
    client.put(bucket, "k", data := b"x")
    fragments = cluster.fragments(bucket, "k")
    for offset in range(fragments[0].segment.fragment_bytes):
        flip_and_expect_repair(cluster, bucket, data, fragments[offset % 3], offset)


def test_the_same_quarter_of_every_file_on_every_node(cluster, client, bucket):
    client.put(bucket, "k", data := payload(TWO_SEGMENTS))
    before = cluster.snapshot()
    noise = payload(2 * MIB)
    damages = [(where, fill) for where in (0, 3 / 8, 3 / 4) for fill in (bytes(2 * MIB), noise)]
    for where, fill in [*damages, (3 / 4, None)]:
        for path, content in before.items():
            start = int(len(content) * where)
            if fill is None:
                os.truncate(path, start)
            else:
                overwrite(path, start, fill[: len(content) // 4])
        assert client.get(bucket, "k") == data
        report = client.audit()
        assert (report.verdict, report.finding_count) == ("repaired", len(before))
        assert {each.kind for each in report.findings} == {"corrupt" if fill else "truncated"}
        assert cluster.snapshot() == before


@pytest.mark.parametrize("where", [0, 3 / 8], ids=["start", "middle"])
def test_the_same_quarter_is_cut_out_so_that_the_rest_shifts(cluster, client, bucket, where):
    client.put(bucket, "k", data := payload(TWO_SEGMENTS))
    before = cluster.snapshot()
    for path, content in before.items():
        start = int(len(content) * where)
        path.write_bytes(content[:start] + content[start + len(content) // 4 :])
    assert client.get(bucket, "k") == data
    report = client.audit()
    assert (report.verdict, report.finding_count) == ("repaired", len(before))
    assert cluster.snapshot() == before


def lengthen(fragment, _other):
    overwrite(fragment.path, fragment.segment.fragment_bytes, b"\0")


def swap_two_blocks(fragment, _other):
    size, content = fragment.segment.record_bytes, fragment.path.read_bytes()[HEADER_BYTES:]
    overwrite(fragment.path, HEADER_BYTES, content[size : 2 * size] + content[:size])


def put_a_directory_there(fragment, _other):
    fragment.path.unlink()
    fragment.path.mkdir()


@pytest.mark.parametrize(
    ("damage", "kind"),
    [
        (lengthen, "corrupt"),
        (lambda it, _: os.truncate(it.path, it.segment.fragment_bytes - 1), "truncated"),
        (lambda it, _: os.truncate(it.path, 0), "truncated"),
        (swap_two_blocks, "misdirected"),
        (lambda it, other: shutil.copyfile(other.path, it.path), "misdirected"),
        (put_a_directory_there, "unreadable"),
    ],
)
def test_each_fault_gets_its_kind(cluster, client, bucket, damage, kind):
    client.put(bucket, "k", data := payload(MIB))
    before, fragments = cluster.snapshot(), cluster.fragments(bucket, "k")
    damage(fragments[1], fragments[2])
    assert client.get(bucket, "k") == data
    assert findings(client.audit()) == [(fragments[1].node, kind)]
    assert cluster.snapshot() == before


def test_a_bad_sector_costs_one_block(cluster, client, bucket):
    client.put(bucket, "k", data := payload(4 * MIB))
    before, victim = cluster.snapshot(), cluster.fragments(bucket, "k")[0]
    cluster.go_rogue("bad-sector", victim.node)
    assert client.get(bucket, "k") == data
    [finding] = client.audit().findings
    assert (finding.kind, finding.groups, finding.repaired) == ("unreadable", [(12, 12)], True)
    assert cluster.snapshot() == before


def test_without_repair_nothing_is_written_and_the_object_shows_as_damaged(cluster, client, bucket):
    client.put(bucket, "k", payload(MIB))
    for fragment in cluster.fragments(bucket, "k")[3:5]:
        flip_block(fragment)
    damaged = cluster.snapshot()
    report = client.audit(repair=False)
    assert (report.verdict, [each.repaired for each in report.findings]) == ("damaged", [False] * 2)
    assert cluster.snapshot() == damaged
    assert client.stat(bucket, "k").health == "damaged"
    assert client.audit().verdict == "repaired"
    assert client.stat(bucket, "k").health == "ok"


@pytest.mark.parametrize("repair", [True, False])
def test_more_damage_than_the_code_bears_is_lost_and_left_alone(cluster, client, bucket, repair):
    client.put(bucket, "k", data := payload(2 * MIB))
    client.put(bucket, "bystander", payload(MIB))
    before, fragments = cluster.snapshot(), cluster.fragments(bucket, "k")
    for fragment in fragments[::2]:
        flip_block(fragment, group=7)
    flip_block(fragments[1], group=9)
    damaged = cluster.snapshot()

    report = client.audit(repair=repair)
    assert (report.verdict, report.objects_lost) == (
        "lost",
        [nacre.ObjectName(bucket=bucket, key="k")],
    )
    assert client.stat(bucket, "k").health == "lost"
    with pytest.raises(nacre.DataLostError, match=f"{fragments[0].node} sent blocks that fail"):
        client.get(bucket, "k")
    assert client.get(bucket, "k", length=1000) == data[:1000]
    client.collect()
    assert cluster.snapshot() == damaged

    fragments[0].path.write_bytes(before[fragments[0].path])  # one disk turns up again
    assert client.audit().verdict == "repaired"
    assert cluster.snapshot() == before


def test_damage_to_checksums_alone_is_never_a_loss(cluster, client, bucket):
    client.put(bucket, "k", payload(100 * KIB))
    before = cluster.snapshot()
    for fragment in cluster.fragments(bucket, "k"):
        flip(fragment.path, fragment.segment.fragment_bytes - HEADER_BYTES - 30)
    assert client.audit(repair=False).verdict == "damaged"
    assert client.audit().verdict == "repaired"
    assert cluster.snapshot() == before


def test_a_stream_that_cannot_go_on_is_cut_after_right_bytes_only(cluster, client, bucket):
    client.put(bucket, "k", data := payload(40 * MIB))
    for fragment in cluster.fragments(bucket, "k")[-6:-3]:
        flip_block(fragment, group=20)
    received = bytearray()
    with pytest.raises(nacre.DataLostError, match="good blocks"), client.stream(bucket, "k") as got:
        for chunk in got:
            received += chunk
    assert 30 * MIB < len(received) < len(data)
    assert data.startswith(received)


def test_a_sampled_audit_covers_its_share_and_mends_whole_segments(cluster, client, bucket):
    client.put(bucket, "k", payload(48 * MIB))
    before = cluster.snapshot()
    share = client.audit(coverage=0.3).bytes_covered / sum(map(len, before.values()))
    assert 0.1 < share < 0.5
    assert client.audit(coverage=1e-12).bytes_covered > 0
    victim = cluster.fragments(bucket, "k")[4]
    for group in range(victim.segment.geometry.groups):
        flip_block(victim, group)
    assert findings(client.audit(coverage=0.3)) == [(victim.node, "corrupt")]
    assert cluster.snapshot() == before


def test_an_audit_keeps_to_its_scope(cluster, client, bucket):
    client.create_bucket("second")
    for name, key in [(bucket, "rotten"), (bucket, "sound"), ("second", "rotten")]:
        client.put(name, key, payload(1000))
    flip_block(cluster.fragments(bucket, "rotten")[0])
    assert client.audit("second").verdict == client.audit(bucket, "sound").verdict == "intact"
    assert client.audit(bucket, repair=False).segments_checked == 2
    assert client.audit(bucket, "rotten").verdict == "repaired"


def test_an_audit_of_many_segments_takes_several_batches(cluster, client, bucket):
    for number in range(300):
        client.put(bucket, str(number), b"x")
    held = len(cluster.files("node-3"))
    shutil.rmtree(cluster.layout.nodes / "node-3/fragments")
    report = client.audit()
    assert (report.verdict, report.segments_checked) == ("repaired", 300)
    assert len({finding.key for finding in report.findings}) == held
