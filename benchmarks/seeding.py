"""Puts many small objects into a cluster without the syncs of real uploads."""

import contextlib
import hashlib
import secrets
import time
from itertools import islice

from benchmarks.harness import BUCKET
from nacre_auditor.store.cluster import identify
from nacre_auditor.store.writing import empty_files, seal_groups
from nacre_core.buffers import Rope
from nacre_core.catalog import buckets, cluster, schema
from nacre_core.catalog.database import Catalog
from nacre_core.coding.geometry import plan
from nacre_core.coding.profile import Profile
from nacre_core.crypto.sealing import Sealer
from nacre_core.format.segment import KeyIds, Segment
from nacre_core.wire.node import FragmentName
from nacre_node.disk import fragment_path

OBJECT_BYTES = 4096


def seed(layout, numbers):
    with contextlib.closing(Catalog(str(layout.catalog))) as catalog:
        _, master = identify(catalog, layout.master_key)
        nodes, bucket = catalog.read_now(cluster.all_nodes), catalog.read_now(buckets.get, BUCKET)
        shape, plaintext = plan(OBJECT_BYTES, Profile(4, 2)), Rope([bytes(OBJECT_BYTES)])
        key_ids, now = (
            KeyIds(master.id, secrets.token_bytes(8), secrets.token_bytes(8)),
            time.time(),
        )
        rows = {name: [] for name in ("bodies", "segments", "extents", "fragments", "objects")}
        for number in numbers:
            segment, body_id = (
                Segment(cluster.new_id(), OBJECT_BYTES, shape, key_ids),
                cluster.new_id(),
            )
            files = empty_files(segment)
            seal_groups(Sealer(segment, master), plaintext, files, range(1))
            for index, content in enumerate(files):
                node, name = (
                    nodes[(number + index) % len(nodes)],
                    FragmentName(segment.id, index, 0),
                )
                path = fragment_path(layout.nodes / node.name, name)
                path.parent.mkdir(exist_ok=True)
                path.write_bytes(content)
                rows["fragments"].append((*name, node.id, "placed"))
            rows["bodies"].append((body_id, "live", None))
            rows["segments"].append(
                (segment.id, bucket.id, segment.header(0), segment.stored_bytes, 0, False, now, 0)
            )
            rows["extents"].append((body_id, 0, segment.id, 0, OBJECT_BYTES))
            rows["objects"].append(
                (bucket.id, b"%d" % number, body_id, OBJECT_BYTES, '""', "a/b", {}, now, None)
            )

        catalog.write_now(_insert, rows)


def seed_names(layout, bucket, keys):
    """Empty objects, which have no files."""
    with contextlib.closing(Catalog(str(layout.catalog))) as catalog:
        bucket_id, etag = catalog.read_now(buckets.get, bucket).id, f'"{hashlib.md5().hexdigest()}"'
        while some := [(key.encode(), cluster.new_id()) for key in islice(keys, 100_000)]:
            rows = {
                "bodies": [(body_id, "live", None) for _, body_id in some],
                "objects": [(bucket_id, *it, 0, etag, "a/b", {}, time.time(), None) for it in some],
            }
            catalog.write_now(_insert, rows)


def _insert(db, rows):
    for name, values in rows.items():
        table = schema.metadata.tables[name]
        db.execute(table.insert(), [dict(zip(table.c.keys(), row, strict=True)) for row in values])
