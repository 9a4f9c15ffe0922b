"""Faults for demos and tests. They touch only a local cluster's own files, and use no key."""

import contextlib
import secrets
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection

from nacre.local.directory import Layout
from nacre_core.catalog import bodies, cluster, objects, segments
from nacre_core.catalog.database import Catalog
from nacre_core.coding.reed_solomon import generator
from nacre_core.field.signature import stored_signer
from nacre_core.format.record import Trailer, block_of
from nacre_core.format.segment import TRAILER_BYTES, Segment
from nacre_core.wire import names
from nacre_core.wire.errors import InvalidRequestError
from nacre_node.disk import fragment_path

_EXTENTS_MAX = 4096


class FragmentOnDisk(NamedTuple):
    segment: Segment
    number: int
    node: str
    path: Path


def fragments_of(layout: Layout, bucket: str, key: str) -> list[FragmentOnDisk]:
    """The files that hold an object, in the order of its segments and then by number."""

    def look_up(db: Connection) -> list[FragmentOnDisk]:
        record = objects.get(db, names.check_bucket_name(bucket), names.check_key(key))
        extents = bodies.extents_over(db, record.body_id, range(record.log.end), _EXTENTS_MAX)
        segment_ids = list(dict.fromkeys(extent.segment_id for extent in extents))
        placed = segments.placements(db, segment_ids)
        nodes = {node.id: node.name for node in cluster.all_nodes(db)}
        return [
            FragmentOnDisk(
                placed[segment_id].segment,
                name.number,
                nodes[node_id],
                fragment_path(layout.nodes / nodes[node_id], name),
            )
            for segment_id in segment_ids
            for name, node_id, _ in placed[segment_id].fragments
        ]

    with contextlib.closing(Catalog(str(layout.catalog))) as catalog:
        return catalog.read_now(look_up)


def forge(layout: Layout, bucket: str, key: str, node: str | None) -> list[FragmentOnDisk]:
    """Changes one coded byte and mends every keyless checksum. Returns the files changed.

    Without `node`, the parity holders change theirs to match, so that all still agree.
    """
    files = fragments_of(layout, bucket, key)
    chosen = next((file for file in files if node in (None, file.node)), None)
    if chosen is None:
        holders = ", ".join(sorted({file.node for file in files}))
        advice = f"Choose one of {holders}." if holders else "It is empty: choose another."
        subject = "No node holds anything" if node is None else f"{node!r} holds nothing"
        raise InvalidRequestError(f"{subject} of that object. {advice}")
    segment, shape = chosen.segment, chosen.segment.geometry
    changes = {chosen: 1}
    if node is None:
        column = [row[chosen.number] for row in generator(shape.k, shape.m)]
        same_segment = [file for file in files if file.segment == segment]
        changes = {file: column[file.number] for file in same_segment if column[file.number]}
    group, position = secrets.randbelow(shape.groups), secrets.randbelow(shape.block_bytes)
    for file, difference in changes.items():
        _forge_record(file, group, position, difference)
    return list(changes)


def _forge_record(file: FragmentOnDisk, group: int, position: int, difference: int) -> None:
    offset = file.segment.record_offset(group, file.number)
    record = memoryview(bytearray(file.segment.record_bytes))
    with file.path.open("r+b") as stored:
        stored.seek(offset)
        stored.readinto(record)
        record[position] ^= difference
        [signature] = stored_signer().sign([block_of(record)])
        record[-TRAILER_BYTES:] = Trailer.of(record)._replace(signature=signature).pack()
        stored.seek(offset)
        stored.write(record)
