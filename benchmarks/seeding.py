"""Puts many small objects into a cluster without the syncs of real uploads."""

import contextlib
import hashlib
import secrets
import time
from collections import defaultdict
from itertools import islice

from sqlalchemy import text

from benchmarks.harness import BUCKET
from nacre_core.buffers import Rope
from nacre_core.coding.geometry import plan
from nacre_core.coding.profile import Profile
from nacre_core.crypto.sealing import Sealer
from nacre_core.format.segment import KeyIds, Segment
from nacre_core.wire.node import FragmentName
from nacre_node.disk import fragment_path
from nacre_store.catalog import schema
from nacre_store.catalog.admin import cluster, nodes
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import buckets
from nacre_store.catalog.storage import segments
from nacre_store.cluster.context import identify
from nacre_store.segments.writer import empty_files, seal_groups
from nacre_store.streams.upload import SEGMENT_BYTES

OBJECT_BYTES = 4096

_ETAG = f'"{hashlib.md5().hexdigest()}"'
_EXTRAS = '{"checksum":{"algorithm":"CRC32","value":"AAAAAA=="}}'


def seed(layout, numbers, *, with_files=True):
    """Without files, the objects only fill the catalog, and cannot be read."""
    with contextlib.closing(Catalog(layout.location)) as catalog:
        _, master = identify(catalog, layout.master_key)
        members, bucket = catalog.read_now(nodes.every), catalog.read_now(buckets.get, BUCKET)
        shape, plaintext = plan(OBJECT_BYTES, Profile(4, 2)), Rope([bytes(OBJECT_BYTES)])
        key_ids, numbers = KeyIds(master.id, *(secrets.token_bytes(8) for _ in "ag")), iter(numbers)
        while some := list(islice(numbers, 50_000)):
            rows, now = defaultdict(list), time.time()
            for number in some:
                segment = Segment(cluster.new_id(), OBJECT_BYTES, shape, key_ids)
                holders = [members[(number + at) % len(members)] for at in range(shape.n)]
                for at, node in enumerate(holders):
                    rows["fragments"].append(
                        (segment.id, at, 0, node.id, "placed", segment.fragment_bytes)
                    )
                if with_files:
                    seal_groups(
                        Sealer(segment, master), plaintext, files := empty_files(segment), range(1)
                    )
                    for at, node in enumerate(holders):
                        path = fragment_path(
                            layout.nodes / node.name, FragmentName(segment.id, at, 0)
                        )
                        path.parent.mkdir(exist_ok=True)
                        path.write_bytes(files[at])
                described = segment.header(0), segment.stored_bytes
                rows["segments"].append((segment.id, bucket.id, *described, 0, False, now, 0, 0))
                body_id = _add_object(rows, bucket.id, f"{number:07}", OBJECT_BYTES)
                rows["extents"].append((body_id, 0, segment.id, 0, OBJECT_BYTES))
            catalog.write_now(_insert, rows, bucket.id)


def seed_large(layout, key, size):
    """One object that is only in the catalog."""

    def enter(db):
        bucket, master_id = buckets.get(db, BUCKET), cluster.get(db).master_key_id
        shape, holders = plan(SEGMENT_BYTES, Profile(4, 2)), list(nodes.active(db))[:6]
        body_id = _add_object(rows := defaultdict(list), bucket.id, key, size)
        for start in range(0, size, SEGMENT_BYTES):
            placed = segments.create(db, bucket, master_id, SEGMENT_BYTES, shape, holders)
            rows["extents"].append((body_id, start, placed.segment.id, 0, SEGMENT_BYTES))
        _insert(db, rows, bucket.id)

    with contextlib.closing(Catalog(layout.location)) as catalog:
        catalog.write_now(enter)


def seed_names(layout, bucket, keys):
    """Empty objects, which have no files."""
    with contextlib.closing(Catalog(layout.location)) as catalog:
        bucket_id = catalog.read_now(buckets.get, bucket).id
        while some := list(islice(keys, 100_000)):
            rows = defaultdict(list)
            for key in some:
                _add_object(rows, bucket_id, key, 0)
            catalog.write_now(_insert, rows, bucket_id)


def _add_object(rows, bucket_id, key, size):
    rows["bodies"].append((body_id := cluster.new_id(), "live", None))
    rows["objects"].append(
        (bucket_id, key.encode(), body_id, size, _ETAG, "a/b", "{}", time.time(), _EXTRAS)
    )
    return body_id


def _insert(db, rows, bucket_id):
    for name in (table.name for table in schema.metadata.sorted_tables if rows[table.name]):
        if db.dialect.name == "sqlite":
            db.exec_driver_sql("PRAGMA cache_size = -1000000")
            marks = ",".join("?" * len(rows[name][0]))
            db.exec_driver_sql(f"INSERT INTO {name} VALUES ({marks})", rows[name])
            continue
        with db.connection.cursor().copy(f"COPY {name} FROM STDIN") as copy:
            for row in rows[name]:
                copy.write_row(row)
    nodes.count_in(db, [(row[3], row[5]) for row in rows["fragments"]], 1)
    buckets.count_in(db, bucket_id, len(rows["objects"]), sum(row[3] for row in rows["objects"]))
    db.execute(text(f"UPDATE cluster SET segment_count = segment_count + {len(rows['segments'])}"))
