import contextlib

import pytest

from nacre_core.wire.api import BucketSettings
from nacre_store.catalog.admin import nodes
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import buckets
from support.catalog import NODES, found


@pytest.fixture
def catalog(location):
    with contextlib.closing(Catalog(location, create=True)) as opened:
        found(opened, "rs:2+1")
        for node_id in NODES:
            opened.write_now(nodes.save, nodes.NodeRecord(node_id, node_id.hex(), "", "z"))
        opened.write_now(buckets.create, "bkt", BucketSettings(undo_s=0), "rs:2+1")
        yield opened
