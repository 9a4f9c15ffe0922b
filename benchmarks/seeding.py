"""Puts many small objects into a cluster without the syncs of real uploads."""

import contextlib
import hashlib
import random
import secrets
import time
from collections import defaultdict
from itertools import islice

from sqlalchemy import text

from benchmarks.harness import BUCKET
from nacre_core.buffers import Rope
from nacre_core.coding.geometry import plan, plan_pack
from nacre_core.coding.profile import Profile
from nacre_core.crypto.sealing import Sealer
from nacre_core.format.segment import KeyIds, Segment
from nacre_core.wire.node import FragmentName
from nacre_node.disk import fragment_path
from nacre_store.catalog import schema
from nacre_store.catalog.admin import cluster, nodes
from nacre_store.catalog.backup import restore
from nacre_store.catalog.backup.placement import Row
from nacre_store.catalog.engine import ledger
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.engine.rows import JOURNALLED
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.namespace.extras import Digest, Extras
from nacre_store.catalog.storage import bodies, segments
from nacre_store.catalog.storage.bodies import Extent
from nacre_store.cluster.context import identify
from nacre_store.streams import checksums
from nacre_store.streams.upload import SEGMENT_BYTES

OBJECT_BYTES = 4096

_OBJECTS_PER_COMMIT = 6400
_ETAG = f'"{hashlib.md5().hexdigest()}"'
_EXTRAS = '{"checksum":{"algorithm":"CRC32","value":"AAAAAA=="}}'
_DIGESTED = Extras(
    digests={"SHA256": Digest(value=checksums.text_of(hashlib.sha256().digest()), at=0)}
).dump()


def seed(layout, numbers, *, with_files=True, size=OBJECT_BYTES, per_pack=1):
    """Without files, the objects only fill the catalog, and cannot be read."""
    with opened(layout) as catalog:
        members, bucket = catalog.read_now(nodes.every), catalog.read_now(buckets.get, BUCKET)
        master, plaintext = catalog.master, Rope([bytes(total := size * per_pack)])
        shape = (plan if per_pack == 1 else plan_pack)(total, Profile(4, 2))
        key_ids, numbers = KeyIds(master.id, *(secrets.token_bytes(8) for _ in "ag")), iter(numbers)
        while some := list(islice(numbers, _OBJECTS_PER_COMMIT)):
            rows, now = defaultdict(list), time.time()
            for first in range(0, len(some), per_pack):
                segment, own = (
                    Segment(cluster.new_id(), total, shape, key_ids),
                    some[first : first + per_pack],
                )
                holders = random.sample(members, shape.n)
                for at, node in enumerate(holders):
                    rows["fragments"].append(
                        (segment.id, at, 0, node.id, "placed", segment.fragment_bytes)
                    )
                if with_files:
                    files = Sealer(segment, master).sealed(plaintext)
                    for at, node in enumerate(holders):
                        path = fragment_path(
                            layout.nodes / node.name, FragmentName(segment.id, at, 0)
                        )
                        path.parent.mkdir(exist_ok=True)
                        path.write_bytes(files[at])
                rows["segments"].append(
                    (segment.id, bucket.id, segment.header(0), segment.stored_bytes, len(own))
                )
                for at, number in enumerate(own):
                    body_id = _add_object(rows, bucket.id, f"{number:07}", size)
                    rows["extents"].append((body_id, 0, segment.id, at * size, size))
            catalog.write_now(_insert, rows, bucket.id, now)


def seed_large(layout, key, size):
    """One object that is only in the catalog."""

    def enter(db):
        bucket, master_id = buckets.get(db, BUCKET), cluster.get(db).master_key_id
        shape, holders = plan(SEGMENT_BYTES, Profile(4, 2)), list(nodes.active(db))[:6]
        body_id = _add_object(rows := defaultdict(list), bucket.id, key, size)
        _insert(db, rows, bucket.id)
        for start in range(0, size, SEGMENT_BYTES):
            placed = segments.create(db, bucket, master_id, SEGMENT_BYTES, shape, holders)
            bodies.add_extents(db, body_id, [Extent(start, placed.segment.id, 0, SEGMENT_BYTES)])

    with opened(layout) as catalog:
        catalog.write_now(enter)


def seed_names(layout, bucket, keys, *, sha256=False):
    """Empty objects, which have no files."""
    with opened(layout) as catalog:
        bucket_id = catalog.read_now(buckets.get, bucket).id
        while some := list(islice(keys, _OBJECTS_PER_COMMIT)):
            rows = defaultdict(list)
            for key in some:
                _add_object(rows, bucket_id, key, 0, _DIGESTED if sha256 else _EXTRAS)
            catalog.write_now(_insert, rows, bucket_id)


@contextlib.contextmanager
def opened(layout):
    with contextlib.closing(Catalog(layout.location)) as catalog:
        identify(catalog, layout.master_key)
        yield catalog


def _add_object(rows, bucket_id, key, size, extras=_EXTRAS):
    rows["bodies"].append((body_id := cluster.new_id(), "live"))
    described = _ETAG, "a/b", {}, time.time(), extras, 0, None, True  # so that no digest is due
    rows["objects"].append((bucket_id, key.encode(), body_id, size, *described))
    return body_id


def _insert(db, rows, bucket_id, now=0.0):
    """A journalled row is given as its journalled values."""
    if db.dialect.name == "sqlite":
        db.exec_driver_sql("PRAGMA cache_size = -1000000")
    for name, own in JOURNALLED.items():
        if changes := [own.change([*values]) for values in rows[name]]:
            assert not restore.apply(db, changes, now)
            ledger.of(db).changes += changes
    if rows["fragments"]:
        db.execute(schema.fragments.insert(), [Row(*it)._asdict() for it in rows["fragments"]])
    nodes.count_in(db, [(row[3], row[5]) for row in rows["fragments"]], 1)
    buckets.count_stored(db, bucket_id, sum(row[3] for row in rows["segments"]))
    buckets.count_in(db, bucket_id, len(rows["objects"]), sum(row[3] for row in rows["objects"]))
    db.execute(text(f"UPDATE cluster SET segment_count = segment_count + {len(rows['segments'])}"))
