"""Checks what a node is asked to store, so that a bad transfer is refused and never kept."""

from collections.abc import Iterator

from nacre_core.buffers import Buffer
from nacre_core.format.record import Trailer, find_damage
from nacre_core.format.segment import HEADER_BYTES, FormatError, Purpose, Segment, parse_header
from nacre_core.wire.errors import ConflictError, InvalidRequestError
from nacre_core.wire.node import FragmentName
from nacre_node.disk import Disk
from nacre_node.fragment_file import FragmentFile


def segment_of(name: FragmentName, header: Buffer) -> Segment:
    try:
        segment, index = parse_header(header)
    except FormatError as error:
        raise InvalidRequestError(f"Fragment {name} is refused: {error}.") from error
    if (segment.id, index) != (name.segment_id, name.number):
        raise InvalidRequestError(f"Fragment {name} came with another fragment's header.")
    return segment


def store(disk: Disk, name: FragmentName, content: memoryview, *, in_reserve: bool = False) -> None:
    header, footer = content[:HEADER_BYTES], content[-HEADER_BYTES:]
    segment = segment_of(name, header)
    if len(content) != segment.fragment_bytes or footer != header:
        raise InvalidRequestError(f"Fragment {name} does not end as its header says.")
    stripes = list(range(segment.geometry.stripes))
    offsets = (segment.record_offset(stripe, name.number) for stripe in stripes)
    _require_whole(name, segment, stripes, [content[at:][: segment.record_bytes] for at in offsets])
    if segment.purpose == Purpose.OBJECT_DATA:
        disk.require_room(len(content), in_reserve=in_reserve)
    disk.store(name, [content])


def mend(disk: Disk, name: FragmentName, content: memoryview, *, holes: bool = False) -> None:
    """`content` is a header and any records. The other records are kept from the old file.

    The file is replaced whole, since a torn write in place could harm good neighbours. With
    `holes` there must be no old file, and the other records are left as zeros.
    """
    segment = segment_of(name, content[:HEADER_BYTES])
    size = segment.record_bytes
    records = [content[at : at + size] for at in range(HEADER_BYTES, len(content) - size + 1, size)]
    stripes = [segment.geometry.place(*Trailer.of(record).position)[0] for record in records]
    if (len(content) - HEADER_BYTES) % size or max(stripes, default=0) >= segment.geometry.stripes:
        raise InvalidRequestError(f"The records for {name} do not fit its header.")
    _require_whole(name, segment, stripes, records)
    with disk.open(name) as old:
        fresh = dict(zip(stripes, records, strict=True))
        if old is None:
            disk.require_room(segment.fragment_bytes)
        if holes:
            if old is not None:
                raise ConflictError(
                    f"Fragment {name} exists, so one with holes must not replace it."
                )
            fresh = dict.fromkeys(range(segment.geometry.stripes), memoryview(bytes(size))) | fresh
        disk.store(name, _merged(name, segment, fresh, old or FragmentFile(None)))


def _merged(
    name: FragmentName, segment: Segment, fresh: dict[int, memoryview], old: FragmentFile
) -> Iterator[Buffer]:
    yield segment.header(name.number)
    for [stripe] in segment.runs(name.number, range(segment.geometry.stripes), longest=1):
        record = fresh.get(stripe)
        if record is None:
            record = memoryview(old.records(segment, name.number, [stripe]))
            # Copying a passing read error would make it permanent.
            if find_damage(segment, name.number, [stripe], [record]):
                raise ConflictError(f"Stripe {stripe} of {name} is damaged too. Audit it again.")
        yield record
    yield segment.header(name.number)


def _require_whole(
    name: FragmentName, segment: Segment, stripes: list[int], records: list[memoryview]
) -> None:
    if damage := find_damage(segment, name.number, stripes, records):
        raise InvalidRequestError(f"Stripe {min(damage)} of {name} arrived damaged. Send it again.")
