import asyncio
import contextlib
import random

import pytest

from nacre_auditor.challenge import sampling
from nacre_auditor.upkeep import pacing
from nacre_auditor.upkeep.walk import Walk
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.storage.segments import Scope
from nacre_store.catalog.upkeep import passes
from nacre_store.cluster import standing
from support.catalog import found
from support.data import MIB

DAY = 24 * 3600


def test_a_pass_is_paced_to_end_within_half_its_period():
    costs = [pacing.cost(1, 24 * MIB)] * 5000
    rate = pacing.bytes_per_s(sum(costs), 3600)
    steps = list(pacing.steps(enumerate(costs), rate))
    assert [item for step, _ in steps for item in step] == list(range(5000))
    assert sum(seconds for _, seconds in steps) == pytest.approx(1800)
    assert max(seconds for _, seconds in steps) < 2


def test_a_small_cluster_is_checked_often_and_gently():
    assert pacing.bytes_per_s(100 * MIB, 7 * DAY) == 4 * MIB
    assert [pacing.is_due(1000, 7 * DAY, now) for now in (1030, 1060, 900)] == [False, True, True]


def test_standing_falls_with_faults_and_recovers_with_time():
    scores = [0.0]
    for _ in range(1000):
        scores.append(standing.after_fault(scores[-1]))
    assert [standing.of(scores[count]) for count in (0, 1, 7, 8)] == [
        "good",
        *["suspect"] * 2,
        "failing",
    ]
    later = [standing.of(standing.faded(scores[-1], 0, days * DAY)) for days in (13, 15, 42)]
    assert later == ["failing", "suspect", "good"]


@pytest.mark.parametrize(("coverage", "damaged"), [(0.01, 1), (0.05, 10), (0.3, 3), (0.9, 1)])
def test_the_stated_chance_is_the_sampler_s(coverage, damaged):
    rng = random.Random(1)
    caught = sum(bool(sampling.choose_groups(damaged, coverage, rng)) for _ in range(20_000))
    assert caught / 20_000 == pytest.approx(
        sampling.chance_of_detection(coverage, damaged), abs=0.01
    )


def test_a_sample_never_claims_certainty():
    assert sampling.chance_of_detection(0.5, 10**9) < 1


def test_a_walk_that_was_paused_leaves_a_later_pass_alone(tmp_path):
    async def story():
        await catalog.record(passes.begin_full, 1)
        paused, other = (Walk(catalog, passes.FULL, Scope(), 60) for _ in range(2))
        for walk in (paused, other):
            assert await walk.is_under_way(may_begin=False)
            assert [it async for it in walk.steps()] == []
        await other.save()
        assert await catalog.read(passes.under_way, passes.FULL) == []
        await catalog.record(passes.begin_full, 1)
        await paused.save()
        assert await catalog.read(passes.under_way, passes.FULL) == [passes.FULL]

    with contextlib.closing(Catalog(str(tmp_path / "db"), create=True)) as catalog:
        found(catalog, "rs:1+1")
        asyncio.run(story())
