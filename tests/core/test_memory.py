import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nacre_core.buffers import Rope
from nacre_core.runtime.process.budget import Budget
from nacre_core.wire.errors import UnavailableError
from support.data import payload


@given(st.lists(st.integers(0, 9000), max_size=8), st.integers(0, 40_000), st.integers(0, 20_000))
def test_a_rope_acts_as_its_joined_bytes(lengths, start, length):
    chunks = [payload(size, seed) for seed, size in enumerate(lengths)]
    rope, joined = Rope(chunks), b"".join(chunks)
    assert rope.view(start, length) == joined[start : start + length].ljust(length, b"\0")
    assert tuple(map(bytes, rope.split(start))) == (joined[:start], joined[start:])


def test_dripped_bytes_do_not_cost_an_object_each():
    assert len(list(Rope([b"x"] * 20_000))) == 5


def test_large_work_waits_its_turn_and_small_work_passes():
    async def story():
        budget = Budget(1280)
        first = await budget.reserve(1000)
        second = asyncio.create_task(budget.reserve(1000))
        await asyncio.sleep(0)
        assert not second.done()
        assert budget.try_reserve(100) is None
        (await budget.reserve(10)).release()
        first.release()
        (await second).release()
        assert budget.free_bytes == 1280

    asyncio.run(story())


def test_a_wait_that_ends_badly_leaks_nothing():
    async def story():
        budget = Budget(1000)
        with await budget.reserve(5000):
            with pytest.raises(UnavailableError, match="no room"):
                await budget.reserve(500, wait_s=0.01)
            cancelled = asyncio.create_task(budget.reserve(500))
            await asyncio.sleep(0)
        cancelled.cancel()
        await asyncio.gather(cancelled, return_exceptions=True)
        assert budget.free_bytes == 1000

    asyncio.run(story())
