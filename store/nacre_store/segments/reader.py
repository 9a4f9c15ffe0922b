"""The one read path: fetches a segment's blocks, turning to parity when a node fails or lags."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Sequence

from nacre_core.buffers import KIB
from nacre_core.crypto.sealing import Sealer
from nacre_core.field import kernel
from nacre_core.nodes.client import FragmentMissingError, NodeError, Records
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import cancel, compute
from nacre_core.wire.errors import DataLostError, UnavailableError
from nacre_store.catalog.storage.segments import PlacedSegment
from nacre_store.catalog.upkeep import repairs
from nacre_store.cluster.context import Cluster
from nacre_store.cluster.roster import Node
from nacre_store.segments import strays
from nacre_store.segments.assembly import Assembly

# After this long without any reply, other fragments are asked as well.
PATIENCE_S = 1.0
# This much is opened within a millisecond. A thread would wait for the GIL at every block.
_INLINE_BYTES_MAX = 2560 * KIB

_Call = asyncio.Future[Records]


async def read_segment(
    cluster: Cluster, placed: PlacedSegment, spans: Sequence[range]
) -> list[memoryview]:
    """The verified plaintext of each span, for which the caller has reserved memory."""
    geometry = placed.segment.geometry
    size = geometry.block_bytes
    numbers = sorted({n for s in spans for n in range(s.start // size, (s.stop - 1) // size + 1)})
    plaintext = memoryview(kernel.active().allocate(len(numbers) * size))
    places = {number: plaintext[at * size :] for at, number in enumerate(numbers)}
    wanted = {geometry.position(number): place[:size] for number, place in places.items()}
    assembly = Assembly(Sealer(placed.segment, cluster.master), wanted)
    try:
        await assemble(cluster, placed, assembly)
    finally:
        if assembly.damaged or assembly.wrong_parity:
            await _queue_repair(cluster, placed, assembly)
    return [places[span.start // size][span.start % size :][: len(span)] for span in spans]


async def assemble(cluster: Cluster, placed: PlacedSegment, assembly: Assembly) -> None:
    """Completes `assembly`, or raises DataLostError or UnavailableError with the reason."""
    with cluster.read_memory.overdraft() as draw:
        await _assemble(cluster, placed, assembly, draw)


async def _assemble(
    cluster: Cluster, placed: PlacedSegment, assembly: Assembly, draw: Callable[[int], None]
) -> None:
    holders = await cluster.roster.holders(placed)
    shunned = shunned_fragments(placed, holders)
    calls: dict[_Call, tuple[int, list[int]]] = {}
    problems: dict[int, str] = {}
    try:
        while not assembly.complete:
            for number, stripes in assembly.requests(shunned).items():
                name = placed.fragments[number].name
                call = holders[number].client.records(name, placed.segment, stripes)
                calls[call] = number, stripes
                draw(len(stripes) * placed.segment.record_bytes)
            if not calls:
                await strays.fill_in(cluster, placed, assembly, draw)
                if assembly.complete:
                    return
                raise _failure(placed, holders, assembly, problems)
            done, _ = await asyncio.wait(
                calls, timeout=PATIENCE_S, return_when=asyncio.FIRST_COMPLETED
            )
            for number, stripes in () if done else calls.values():
                assembly.late(number, stripes)
                holders[number].was_slow()
            for task in done:
                number, stripes = calls.pop(task)
                if problem := await _hand_over(assembly, task, number, stripes, holders[number]):
                    problems[number] = problem
    finally:
        await cancel(calls)


def shunned_fragments(placed: PlacedSegment, holders: list[Node]) -> set[int]:
    return {
        number
        for number, node in enumerate(holders)
        if node.shunned or not placed.fragments[number].written
    }


async def _hand_over(
    assembly: Assembly, call: _Call, number: int, stripes: list[int], node: Node
) -> str | None:
    """Gives a call's outcome to the assembly. Returns what went wrong, if anything did."""
    try:
        records = call.result()
    except FragmentMissingError:
        assembly.absent(number, stripes)
        return "has no such fragment"
    except NodeError as error:
        node.failed(error)
        assembly.away(number, stripes)
        return error.detail
    if sum(map(len, records.values())) <= _INLINE_BYTES_MAX:
        assembly.receive(number, records)
    else:
        await compute(assembly.receive, number, records)
    return None


def _failure(
    placed: PlacedSegment, holders: list[Node], assembly: Assembly, problems: dict[int, str]
) -> DataLostError | UnavailableError:
    geometry = placed.segment.geometry
    wrong = {geometry.place(*it)[1]: "sent blocks that fail their check" for it in assembly.damaged}
    causes = [f"{holders[at].name} {cause}" for at, cause in sorted((wrong | problems).items())]
    if assembly.wrong_parity:
        causes.append("a parity block is damaged")
    facts = (
        f"A part of this file cannot be read: {'; '.join(causes)}. That part (segment "
        f"{placed.segment.id.hex()}) needs {geometry.k} good blocks of every "
        f"{geometry.k + geometry.m}."
    )
    if assembly.hopeless:
        return DataLostError(
            f"{facts} What is left is kept. Bring back any disk that was removed, or restore "
            "the object from another copy; `nacre audit` lists all that is lost."
        )
    return UnavailableError(
        f"{facts} Nothing is known to be lost. Start the nodes that `nacre status` shows as "
        "away, then retry.",
        headers={"Retry-After": "5"},
    )


async def _queue_repair(cluster: Cluster, placed: PlacedSegment, assembly: Assembly) -> None:
    faults = Counter([*(group for group, _ in assembly.damaged), *assembly.wrong_parity])
    segment = placed.segment
    away = sum(node.problem is not None for node in await cluster.roster.holders(placed))
    margin = segment.geometry.margin(away, max(faults.values()))
    suspects = [group for group, _ in faults.most_common()]
    log.warning("read met damage", segment=segment.id.hex(), groups=len(faults))
    with contextlib.suppress(UnavailableError):  # the read itself is still good
        await cluster.catalog.record(repairs.notice, segment.id, margin, suspects)
