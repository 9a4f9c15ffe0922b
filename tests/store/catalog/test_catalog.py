"""What the catalog records, on SQLite and on PostgreSQL."""

import math
import random
import time
from datetime import UTC, datetime

import pytest
from sqlalchemy import event

from nacre_auditor.audit.tally import AuditSpec, Tally
from nacre_auditor.monitor.loop import retune
from nacre_core.format.page import Page
from nacre_core.wire import errors
from nacre_core.wire.grants import GrantInfo
from nacre_core.wire.reports import Alert
from nacre_store.catalog.admin import cluster, grants, node_history, nodes
from nacre_store.catalog.backup import restore
from nacre_store.catalog.namespace import history, listing, objects, receipts, usage
from nacre_store.catalog.storage import bodies, garbage, moves, pages, segments
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.upkeep import alerts, monitor, passes, repairs, reports
from support.catalog import NODES, begin, commit, dead, delete, put


def test_an_object_reads_back_as_committed(catalog):
    body_id, placed = catalog.write_now(begin, 3)
    info = catalog.write_now(commit, "k", body_id)
    assert catalog.read_now(objects.get, "bkt", "k").info == info
    assert catalog.read_now(bodies.extents_over, body_id, range(40, 70), 9) == [
        Extent(32, placed[1].segment.id, 0, 32),
        Extent(64, placed[2].segment.id, 0, 32),
    ]
    assert catalog.read_now(segments.page, segments.Scope(body_ids=[body_id]), b"", 9) == sorted(
        placed, key=lambda item: item.segment.id
    )
    assert catalog.read_now(usage.storage, body_id).node_ids == set(NODES)


def test_an_expired_intent_can_neither_commit_nor_be_renewed(catalog):
    body_id, [placed] = catalog.write_now(begin)
    assert dead(catalog) == set()
    assert catalog.read_now(segments.page, segments.Scope(), b"", 9) == []
    catalog.write_now(garbage.expire_leases, math.inf)
    catalog.write_now(bodies.renew, body_id, 60)
    for _ in ("before the sweep", "after it"):
        with pytest.raises(errors.UnavailableError, match="lease ran out"):
            catalog.write_now(commit, "k", body_id)
        assert dead(catalog) == {placed.segment.id}


def test_abandoning_a_committed_body_does_nothing(catalog):
    body_id, _ = catalog.write_now(put, "k")
    catalog.write_now(bodies.abandon, body_id)
    assert dead(catalog) == set()


def test_a_pin_keeps_a_deleted_body(catalog):
    body_id, [placed] = catalog.write_now(put, "k")
    catalog.write_now(bodies.pin, b"pin", body_id, 60)
    catalog.write_now(delete, "k")
    assert dead(catalog) == set()
    assert not catalog.read_now(garbage.has_work)
    catalog.write_now(bodies.unpin, b"pin")
    assert dead(catalog) == {placed.segment.id}


def test_a_shared_segment_lives_until_its_last_user_goes(catalog):
    _, [placed] = catalog.write_now(put, "first")
    body_id, _ = catalog.write_now(put, "second", 0)
    catalog.write_now(bodies.add_extents, body_id, [Extent(0, placed.segment.id, 4, 8)])
    assert [name.key for name in catalog.read_now(usage.using, placed.segment.id, 9)] == [
        "first",
        "second",
    ]
    catalog.write_now(delete, "first")
    assert dead(catalog) == set()
    catalog.write_now(delete, "second")
    assert dead(catalog) == {placed.segment.id}


def test_a_held_catalog_names_nothing_to_delete(catalog):
    catalog.write_now(put, "k")
    catalog.write_now(delete, "k")
    catalog.write_now(cluster.hold, "behind")
    assert dead(catalog) == set()
    catalog.write_now(restore.finish, 2**62 - 1)
    assert len(dead(catalog)) == 1
    assert 2**40 < catalog.sequence < 2**41


def test_tag_keys_change_before_they_wear_out(catalog, monkeypatch):
    monkeypatch.setattr(segments, "BLOCKS_PER_TAG_KEY_MAX", 7)
    _, placed = catalog.write_now(begin, 5)  # of three blocks each
    for kind in ("audit", "grant"):
        ids = [getattr(item.segment.key_ids, kind) for item in placed]
        assert [ids.index(key_id) for key_id in ids] == [0, 0, 2, 2, 4]


def test_the_repair_queue_ranks_backs_off_and_clears(catalog):
    _, placed = catalog.write_now(put, "k", 3)
    safe, risky, lost = (item.segment.id for item in placed)
    catalog.write_now(repairs.notice, safe, 1)
    catalog.write_now(repairs.notice, risky, 0)
    catalog.write_now(repairs.postpone, lost, -1, True)
    assert catalog.read_now(repairs.count) == (3, 1)
    catalog.write_now(repairs.bring_forward)
    assert catalog.read_now(repairs.due, 9) == [risky, safe, lost]
    for _ in range(20):
        catalog.write_now(repairs.postpone, lost, -1, None)
    catalog.write_now(repairs.clear, [risky], 0)  # noticed after that check
    catalog.write_now(repairs.clear, [safe], time.time())
    assert catalog.read_now(repairs.due, 9) == [risky]
    assert catalog.read_now(repairs.count) == (2, 1)
    catalog.write_now(repairs.notice, lost, -1, [5])  # new damage ends the backoff
    assert catalog.read_now(repairs.due, 9) == [risky, lost]
    catalog.write_now(repairs.postpone, lost, -1, None, [5])
    catalog.write_now(repairs.notice, lost, -1, [5])
    assert catalog.read_now(repairs.due, 9) == [risky]


def test_reports_are_paged_newest_first(catalog):
    made = [
        Tally(AuditSpec("c", "request", "all"), datetime.now(UTC)).report(0, 0, None)
        for _ in range(3)
    ]
    for report in made:
        catalog.write_now(reports.save, report)
    newest = sorted((report.id for report in made), reverse=True)
    first = catalog.read_now(reports.page, "", 2)
    rest = catalog.read_now(reports.page, first.next, 2)
    assert [item.id for item in first.reports + rest.reports] == newest
    assert rest.next is None
    assert catalog.read_now(reports.text, made[0].id) == made[0].model_dump_json()


def test_listing_matches_a_model(catalog):
    rng = random.Random(1)

    def word(longest):
        return "".join(rng.choices("ab/é%\U0010ffff", k=rng.randint(0, longest)))

    keys = {word(5) or "a" for _ in range(300)}
    catalog.write_now(lambda db: [put(db, key, 0) for key in keys])
    for _ in range(150):
        prefix, delimiter, after = word(2), rng.choice(["", "/", "/", "b/", "é"]), word(3)
        entries = set()
        for key in (key for key in keys if key.startswith(prefix)):
            cut = key.find(delimiter, len(prefix)) if delimiter else -1
            entries.add((key, False) if cut < 0 else (key[: cut + len(delimiter)], True))
        found, cursor, limit = [], after, rng.choice([1, 7, 1000])
        while cursor is not None:
            query = listing.Query(prefix, delimiter, cursor, limit)
            page = catalog.read_now(listing.of_objects, "bkt", query)
            names = [(i.info.key, False) for i in page.entries] + [(p, True) for p in page.prefixes]
            assert len(names) == limit or page.next is None
            found, cursor = found + sorted(names), page.next
        assert found == sorted(entry for entry in entries if entry[0] > after)


def test_listing_skips_over_a_crowded_prefix(catalog):
    catalog.write_now(
        lambda db: [put(db, key, 0) for key in [*(f"a/{n}" for n in range(200)), "b"]]
    )
    statements = []
    with catalog.transaction(writing=False) as db:
        event.listen(db, "before_execute", lambda _db, *call: statements.append(call))
        page = listing.of_objects(db, "bkt", listing.Query("", "/", "", 10))
    assert (page.prefixes, [it.info.key for it in page.entries]) == (["a/"], ["b"])
    assert len(statements) <= 3


def log_a_page(db, offset):
    record, (holder_id, [placed]) = objects.get(db, "bkt", "k"), begin(db)
    pages.append(db, record.body_id, record.log, [Page(offset, 1, 0, 32)], holder_id)
    history.revise(db, record, history.Draft(record.stored, 1))
    return placed.segment.id


def test_pages_join_their_body_and_later_ones_outlive_a_patch(catalog):
    old_id, [base] = catalog.write_now(put, "k")
    first = catalog.write_now(log_a_page, 5)
    patched = catalog.read_now(objects.get, "bkt", "k")
    later = catalog.write_now(log_a_page, 7)
    now = catalog.read_now(objects.get, "bkt", "k")
    assert catalog.read_now(pages.read, old_id, now.log) == [Page(5, 1, 32, 32), Page(7, 1, 64, 32)]
    assert catalog.read_now(pages.backlog)[:3] == (1, 2, 64)
    marks = [(60, 65, 3), (-1, 65, 3), (60, 64, 3), (60, 65, 2)]
    assert [catalog.read_now(pages.due, *each, 9) for each in marks] == [[], *[[old_id]] * 3]

    new_id, _ = catalog.write_now(begin, 3)
    catalog.write_now(pages.carry_over, old_id, patched.log, now.log, new_id, 96)
    catalog.write_now(history.swap_body, now, new_id)
    log = catalog.read_now(objects.owning, new_id).log
    assert catalog.read_now(pages.read, new_id, log) == [Page(7, 1, 96, 32)]
    assert catalog.read_now(bodies.extents_over, new_id, range(96, 999), 9) == [
        Extent(96, later, 0, 32)
    ]
    assert catalog.read_now(bodies.measure, new_id) == (128, 128)
    assert dead(catalog) == {base.segment.id, first}
    catalog.write_now(delete, "k")
    assert catalog.read_now(pages.backlog) == (0, 0, 0, None)


def test_a_receipt_is_kept_for_its_time(catalog, monkeypatch):
    receipt = receipts.Receipt(b"print", "{}")
    catalog.write_now(receipts.save, b"fresh", receipt)
    monkeypatch.setattr(receipts, "RECEIPT_LIFE_S", -1)
    catalog.write_now(receipts.save, b"stale", receipt)
    catalog.write_now(receipts.forget, catalog.read_now(receipts.expired))
    assert [catalog.read_now(receipts.find, name) for name in (b"fresh", b"stale")] == [
        receipt,
        None,
    ]


def test_samples_gather_until_there_are_enough_and_history_is_bounded(catalog, monkeypatch):
    monkeypatch.setattr(monitor, "HISTORY_MAX", 2)
    for size in (800, 400, 200):
        catalog.write_now(monitor.add_samples, "edit", 5, 5 * size)
        catalog.write_now(monitor.add_samples, "download", 2, 1.0)
        catalog.write_now(retune, time.time())
    history = catalog.read_now(monitor.history)
    assert [(item.page_bytes, item.response_time_s) for item in history] == [
        (400, None),
        (200, 0.5),
    ]
    assert history[-1].threshold_bytes == 4 * 16 * 2**20


def test_a_move_is_compare_and_set_and_no_generation_comes_twice(catalog):
    _, [placed] = catalog.write_now(put, "k")
    old, spare = placed.fragments[1].name, nodes.NodeRecord(b"spare", "spare", "", "z", "draining")
    catalog.write_now(nodes.save, spare)
    assert [catalog.write_now(moves.begin, old, it) for it in (NODES[0], spare.id)] == [None, None]
    catalog.write_now(nodes.save, spare._replace(state="active"))
    failed = catalog.write_now(moves.begin, old, spare.id)
    assert catalog.read_now(moves.unfinished) == [failed]
    assert catalog.read_now(segments.placements, [old.segment_id]) == {old.segment_id: placed}
    catalog.write_now(moves.give_up, failed)
    catalog.write_now(garbage.forget, [failed])
    first, second = (catalog.write_now(moves.begin, old, spare.id) for _ in range(2))
    assert [name.generation for name in (failed, first, second)] == [1, 2, 3]
    assert [catalog.write_now(moves.finish, old, name) for name in (first, second)] == [True, False]
    assert catalog.read_now(garbage.dead_on, spare.id, 0, None) == [second]
    held = catalog.read_now(nodes.holdings)
    assert (held[NODES[1]], held[spare.id]) == ((0, 0), (1, placed.segment.fragment_bytes))
    assert catalog.read_now(garbage.dead_on, NODES[1], 0, None) == [old]
    assert catalog.read_now(garbage.dead_on, NODES[1], 0, old) == []
    assert catalog.read_now(segments.page, segments.Scope(node_id=NODES[1]), b"", 9) == []
    assert len(catalog.read_now(segments.page, segments.Scope(node_id=NODES[2]), b"", 9)) == 1


def test_an_object_is_checked_when_its_last_segment_is(catalog):
    body_id, placed = catalog.write_now(put, "k", 2)
    now = time.time()
    for at, expected in [(0, None), (1, now)]:
        catalog.write_now(segments.set_checked, [placed[at].segment.id], now + at)
        assert catalog.read_now(usage.storage, body_id).checked_at == expected
    assert catalog.read_now(segments.checked_since) == now


def test_the_auditor_s_small_records(catalog):
    now = datetime.now(UTC)
    history = node_history.History(3, 2.5, 1.0, None, alerted=True)
    info = GrantInfo(
        id="g", bucket="bkt", label="é", created_at=now, expires_at=now, revoked_at=None
    )

    def enter(db):
        node_history.save(db, NODES[0], history)
        passes.save(db, "full", passes.Progress(b"half", 5.0))
        passes.ask_for(db, "full")
        grants.add(db, info)
        for name in "ab":
            fields = {"at": now, "cluster_id": "c", "nodes": [], "report": None}
            alerts.add(db, Alert(id=name, event="loss", text=name, **fields))
        alerts.delivered(db, alerts.oldest(db)[0])

    catalog.write_now(enter)
    assert catalog.read_now(node_history.of_all) == {NODES[0]: history}
    assert catalog.read_now(passes.get, "full") == (b"half", 5.0)
    assert catalog.read_now(grants.page, "", 9).grants == [info]
    assert catalog.write_now(grants.revoke, "g") == catalog.write_now(grants.revoke, "g")
    assert catalog.read_now(grants.revoked) == ["g"]
    assert '"b"' in catalog.read_now(alerts.oldest)[1]


def test_a_lease_from_a_clock_that_was_ahead_ends_within_an_hour(catalog):
    body_id, _ = catalog.write_now(begin)
    catalog.write_now(bodies.renew, body_id, 9 * 86400)
    catalog.write_now(bodies.pin, b"pin", body_id, 9 * 86400)
    assert catalog.read_now(garbage.has_work)
    catalog.write_now(garbage.sweep)
    assert not catalog.read_now(garbage.has_work)
    assert catalog.read_now(bodies.state, body_id) == bodies.OPEN
    catalog.write_now(garbage.expire_leases, time.time() + 3601)
    catalog.write_now(garbage.sweep)
    assert catalog.read_now(bodies.state, body_id) is None


def test_the_stretches_of_a_pass_meet_and_a_rotten_name_stands_for_all():
    first, second, third = (passes.Stretch.named(f"full-{at}/3") for at in range(3))
    assert (first.after, first.last, second.last, third.last) == (
        b"",
        second.after,
        third.after,
        None,
    )
    assert passes.Stretch.named("full-3/3") == passes.Stretch.named("full") == (0, 1)
