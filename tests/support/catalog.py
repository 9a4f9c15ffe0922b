"""Transactions that fill a catalog of three nodes and one bucket, `bkt`."""

from datetime import UTC, datetime

from nacre_core.coding.geometry import Geometry
from nacre_core.crypto.keys import MasterKey
from nacre_core.wire.api import ObjectInfo
from nacre_store.catalog.admin import cluster
from nacre_store.catalog.namespace import buckets, history, objects
from nacre_store.catalog.namespace.extras import Extras
from nacre_store.catalog.namespace.history import Draft
from nacre_store.catalog.namespace.records import Stored
from nacre_store.catalog.storage import bodies, garbage, segments
from nacre_store.catalog.storage.bodies import Extent

MASTER, CLUSTER_ID = MasterKey(bytes(32)), b"c" * 16
NODES = [bytes([number]) * 16 for number in range(3)]


def found(catalog, profile):
    catalog.unlock(MASTER, CLUSTER_ID)
    catalog.write_now(cluster.create, CLUSTER_ID, MASTER.id, profile)


def begin(db, segment_count=1):
    body_id, bucket = cluster.new_id(), buckets.get(db, "bkt")
    bodies.begin(db, body_id, 60)
    placed = [
        segments.create(db, bucket, b"master!!", 32, Geometry(2, 1, 1, 16), NODES)
        for _ in range(segment_count)
    ]
    extents = [Extent(32 * at, item.segment.id, 0, 32) for at, item in enumerate(placed)]
    bodies.add_extents(db, body_id, extents)
    return body_id, placed


def commit(db, key, body_id, require=lambda _current: None):
    described = {"etag": body_id.hex(), "content_type": "a/b", "metadata": {"n": "é"}}
    info = ObjectInfo(bucket="bkt", key=key, size=32, modified_at=datetime.now(UTC), **described)
    history.commit(db, buckets.get(db, "bkt"), Draft(Stored(info, Extras())), body_id, require)
    return info


def put(db, key, segment_count=1):
    body_id, placed = begin(db, segment_count)
    commit(db, key, body_id)
    return body_id, placed


def delete(db, key):
    history.delete(db, buckets.get(db, "bkt"), key, objects.get(db, "bkt", key))


def dead(catalog):
    catalog.write_now(garbage.sweep)
    return {name.segment_id for name in catalog.read_now(garbage.dead_on, NODES[0], 0, None)}
