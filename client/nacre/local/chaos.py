"""Faults for demos and tests. They touch only a local cluster's own files."""

import contextlib
import dataclasses
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection

from nacre.local.directory import Layout
from nacre_core.buffers import Rope
from nacre_core.crypto import key_file
from nacre_core.crypto.keys import MasterKey
from nacre_core.crypto.sealing import Sealer
from nacre_core.crypto.tags import TagKeys
from nacre_core.field.signature import stored_signer
from nacre_core.format.record import Trailer, block_of
from nacre_core.format.segment import HEADER_BYTES, TRAILER_BYTES, Segment
from nacre_core.runtime.process.files import make_directories, write_durably
from nacre_core.wire import names
from nacre_core.wire.errors import InvalidRequestError, SetupError
from nacre_core.wire.node import FragmentName
from nacre_node import identity
from nacre_node.disk import fragment_path
from nacre_store.catalog.admin import nodes
from nacre_store.catalog.admin.cluster import new_id
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import buckets, objects
from nacre_store.catalog.storage import bodies, segments
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.catalog.storage.segments import Fragment, PlacedSegment
from nacre_store.cluster.context import identify
from nacre_store.segments.assembly import Assembly

_EXTENTS_MAX = 4096
_LEASE_S = 600
_SECTOR_BYTES = 512
_TRAILER_FIELDS = {"identity": 0, "signature": 22, "audit-tag": 30, "grant-tag": 46, "crc": 62}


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
        named = {node.id: node.name for node in nodes.every(db)}
        return [
            FragmentOnDisk(
                placed[segment_id].segment,
                name.number,
                named[node_id],
                fragment_path(layout.nodes / named[node_id], name),
            )
            for segment_id in segment_ids
            for name, node_id, _ in placed[segment_id].fragments
        ]

    with _catalog_of(layout) as catalog:
        return catalog.read_now(look_up)


def forge(layout: Layout, bucket: str, key: str, node: str | None) -> list[FragmentOnDisk]:
    """Changes one coded byte and mends every keyless checksum. Returns the files changed.

    Without `node`, the parity holders change theirs to match, so that all still agree.
    """
    files = fragments_of(layout, bucket, key)
    chosen = _held_by(files, node)
    segment, shape = chosen.segment, chosen.segment.geometry
    group, position = secrets.randbelow(shape.groups), secrets.randbelow(shape.block_bytes)
    if node is not None:
        _forge_record(chosen, group * shape.depth, position, 1)
        return [chosen]
    differences = [bytearray(segment.coded_bytes) for _ in range(shape.k + shape.m)]
    differences[0][position] = 1
    shape.code.encode(differences[: shape.k], differences[shape.k :])
    holders, changed = {it.number: it for it in files if it.segment == segment}, {}
    for index, difference in enumerate(differences):
        if byte := difference.strip(b"\0"):
            stripe, number = shape.place(group, index)
            _forge_record(holders[number], stripe, difference.index(byte), byte[0])
            changed[number] = holders[number]
    return list(changed.values())


def flip(layout: Layout, bucket: str, key: str, node: str | None, field: str) -> FragmentOnDisk:
    file = _held_by(fragments_of(layout, bucket, key), node)
    segment = file.segment
    record = segment.record_offset(secrets.randbelow(segment.geometry.stripes), file.number)
    offsets = {name: record + segment.coded_bytes + at for name, at in _TRAILER_FIELDS.items()} | {
        "block": record + secrets.randbelow(segment.coded_bytes),
        "header": secrets.randbelow(HEADER_BYTES),
        "footer": segment.fragment_bytes - 1 - secrets.randbelow(HEADER_BYTES),
    }
    with _editing(file, offsets[field], 1) as byte:
        byte[0] ^= 1
    return file


def damage(layout: Layout, bucket: str, key: str, node: str | None, fault: str) -> FragmentOnDisk:
    files = fragments_of(layout, bucket, key)
    if fault == "wrong-parity":
        files = [file for file in files if _holds_parity_first(file)]
    file = _held_by(files, node)
    size, segment = file.segment.fragment_bytes, file.segment
    siblings = (other for other in files if other.segment == segment and other != file)
    match fault:
        case "truncate":
            os.truncate(file.path, size * 3 // 4)
        case "extend":
            os.truncate(file.path, size + _SECTOR_BYTES)
        case "misdirect-block":
            with _editing(file, HEADER_BYTES, segment.record_bytes) as record:
                record[:] = next(siblings).path.read_bytes()[HEADER_BYTES:][: len(record)]
        case "misdirect-file":
            shutil.copyfile(next(siblings).path, file.path)
        case "lose-write":
            file.path.unlink()
        case "tear-write":
            os.truncate(file.path, size // 2 // _SECTOR_BYTES * _SECTOR_BYTES)
            os.truncate(file.path, size)
        case "wrong-parity":
            return _rewrite_with_wrong_parity(layout, bucket, key, file)
        case _:
            raise InvalidRequestError(f"There is no fault {fault!r}. See `nacre chaos --help`.")
    return file


def isolate(layout: Layout, bucket: str, key: str) -> list[FragmentOnDisk]:
    """Writes a decoy's one segment anew, under tag keys that serve it alone."""
    held, own_id = fragments_of(layout, bucket, key), new_id()
    key_ids = held[0].segment.key_ids._replace(audit=own_id[:8], grant=own_id[8:])
    new = dataclasses.replace(held[0].segment, id=own_id, key_ids=key_ids)

    def place(db: Connection, node_ids: list[bytes]) -> PlacedSegment:
        own = [Fragment(FragmentName(own_id, at, 0), it, True) for at, it in enumerate(node_ids)]
        segments.add(db, placed := PlacedSegment(new, buckets.get(db, bucket).id, own))
        return placed

    return _rewrite(layout, held, place, lambda _new, _contents: None)


def retag(layout: Layout, bucket: str, key: str) -> list[FragmentOnDisk]:
    """As an owner could: one byte changes, and parity and every tag are made anew.

    That spends each nonce twice, which would give away the keys to whoever saw both versions.
    """
    held, master = fragments_of(layout, bucket, key), key_file.load(layout.master_key)
    if not held or any(b"".join(it.segment.key_ids[1:]) != it.segment.id for it in held):
        raise InvalidRequestError(
            "That object shares its keys with real data, which this would weaken. Make one with "
            "`nacre chaos decoy`, let the witness take it in, and name that."
        )
    plaintext = _plaintext_of(held, master)
    plaintext[secrets.randbelow(len(plaintext))] ^= 1
    changed = []
    for file, content in zip(
        held, Sealer(held[0].segment, master).sealed(Rope([plaintext])), strict=True
    ):
        if file.path.read_bytes() != content:
            write_durably(file.path, bytes(content))
            changed.append(file)
    return changed


def node_directory(layout: Layout, node: str) -> Path:
    known = {path.parent.name: path.parent for path in layout.nodes.glob(f"*/{identity.FILE_NAME}")}
    if node not in known:
        raise InvalidRequestError(f"{layout.root} has no node {node!r}. Check --data and --node.")
    return known[node]


def snapshot(layout: Layout, node: str) -> Path:
    source, copy = node_directory(layout, node) / "fragments", layout.root / "chaos" / node
    shutil.rmtree(copy, ignore_errors=True)
    make_directories(copy.parent)
    return Path(shutil.copytree(source, copy))


def roll_back(layout: Layout, node: str) -> None:
    target, copy = node_directory(layout, node) / "fragments", layout.root / "chaos" / node
    if not copy.is_dir():
        raise InvalidRequestError(f"There is no copy of {node}. Run `nacre chaos snapshot` first.")
    shutil.rmtree(target)
    shutil.move(copy, target)


def _holds_parity_first(file: FragmentOnDisk) -> bool:
    return file.segment.geometry.block_at(0, file.number)[1] >= file.segment.geometry.k


def _held_by(files: list[FragmentOnDisk], node: str | None) -> FragmentOnDisk:
    for file in files:
        if node in (None, file.node):
            return file
    if not files:
        raise InvalidRequestError("That object is empty, so it has no files. Choose another.")
    holders = ", ".join(sorted({file.node for file in files}))
    raise InvalidRequestError(f"{node!r} holds no such part of that object. Choose from {holders}.")


@contextlib.contextmanager
def _editing(file: FragmentOnDisk, offset: int, length: int) -> Iterator[memoryview]:
    content = memoryview(bytearray(length))
    with file.path.open("r+b") as stored:
        stored.seek(offset)
        stored.readinto(content)
        yield content
        stored.seek(offset)
        stored.write(content)


def _forge_record(file: FragmentOnDisk, stripe: int, position: int, difference: int) -> None:
    """Reads one byte and the trailer: the signature is mended by difference."""
    start = file.segment.record_offset(stripe, file.number)
    with _editing(file, start + position, 1) as byte:
        byte[0] ^= difference
    with _editing(file, start + file.segment.coded_bytes, TRAILER_BYTES) as stored:
        trailer = Trailer.of(stored)
        signature = stored_signer().updated(trailer.signature, position, bytes([difference]))
        stored[:] = trailer._replace(signature=signature).pack()


@contextlib.contextmanager
def _catalog_of(layout: Layout) -> Iterator[Catalog]:
    location = layout.other_catalog or os.environ.get("NACRE_CATALOG")
    if not (location or layout.catalog.is_file()):
        raise SetupError(f"{layout.root} is not a cluster's directory. Check --data.")
    with contextlib.closing(Catalog(location or layout.location)) as catalog:
        identify(catalog, layout.master_key)
        yield catalog


def _rewrite_with_wrong_parity(
    layout: Layout, bucket: str, key: str, victim: FragmentOnDisk
) -> FragmentOnDisk:
    """As a faulty writer would. It takes a new id, since the old segment's nonces are spent."""
    master, old = key_file.load(layout.master_key), victim.segment

    def place(db: Connection, node_ids: list[bytes]) -> PlacedSegment:
        owner = buckets.get(db, bucket)
        return segments.create(db, owner, master.id, old.size, old.geometry, node_ids)

    def spoil(new: Segment, contents: Sequence[memoryview]) -> None:
        record = contents[victim.number][new.record_offset(0, victim.number) :][: new.record_bytes]
        record[0] ^= 1
        nonce, block = Trailer.of(record).identity, block_of(record)
        tags = TagKeys.of(master, new.key_ids).tags(nonce, block)
        record[-TRAILER_BYTES:] = Trailer(nonce, *stored_signer().sign([block]), *tags).pack()

    held = [file for file in fragments_of(layout, bucket, key) if file.segment == old]
    return _rewrite(layout, held, place, spoil)[victim.number]


def _rewrite(
    layout: Layout,
    held: list[FragmentOnDisk],
    place: Callable[[Connection, list[bytes]], PlacedSegment],
    change: Callable[[Segment, Sequence[memoryview]], None],
) -> list[FragmentOnDisk]:
    """Puts a new segment with the same plaintext in the place of one, on the same nodes."""
    master, body_id = key_file.load(layout.master_key), new_id()
    plaintext = _plaintext_of(held, master)

    def begin(db: Connection) -> PlacedSegment:
        placed = place(db, [nodes.get(db, file.node).id for file in held])
        bodies.begin(db, body_id, _LEASE_S)
        bodies.add_extents(db, body_id, [Extent(0, placed.segment.id, 0, len(plaintext))])
        return placed

    with _catalog_of(layout) as catalog:
        new, _, fragments = catalog.write_now(begin)
        change(new, contents := Sealer(new, master).sealed(Rope([plaintext])))
        paths = [fragment_path(layout.nodes / it.node, fragments[it.number].name) for it in held]
        for path, content in zip(paths, contents, strict=True):
            make_directories(path.parent)
            write_durably(path, bytes(content))
        catalog.write_now(bodies.exchange_segments, held[0].segment.id, body_id)
    return [it._replace(segment=new, path=path) for it, path in zip(held, paths, strict=True)]


def _plaintext_of(files: list[FragmentOnDisk], master: MasterKey) -> memoryview:
    segment, shape = files[0].segment, files[0].segment.geometry
    plaintext, size = memoryview(bytearray(shape.capacity_bytes)), shape.block_bytes
    numbers = range(shape.capacity_bytes // size)
    wanted = {shape.position(at): plaintext[at * size :][:size] for at in numbers}
    assembly = Assembly(Sealer(segment, master), wanted)
    for file in files:
        content = memoryview(file.path.read_bytes().ljust(segment.fragment_bytes))
        offsets = {at: segment.record_offset(at, file.number) for at in range(shape.stripes)}
        records = {at: content[offset:][: segment.record_bytes] for at, offset in offsets.items()}
        assembly.receive(file.number, records)
    if not assembly.complete:
        raise InvalidRequestError("That object is too damaged to be read. Choose another.")
    return plaintext[: segment.size]
