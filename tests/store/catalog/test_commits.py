"""Changes that share a commit, on both engines."""

import asyncio
import contextlib

from nacre_store.catalog.admin import cluster, nodes
from nacre_store.catalog.admin.nodes import NodeRecord
from nacre_store.catalog.engine.database import Catalog
from support.catalog import found


def test_each_of_them_is_whole_or_not_at_all_and_keeps_its_turn(location):
    def change(db, number):
        nodes.save(db, NodeRecord(bytes([number]), f"node-{number}", "url", "zone"))
        if number == 2:
            raise LookupError
        if number == 4:  # the database itself refuses this
            nodes.save(db, NodeRecord(b"another", "node-1", "url", "zone"))
        return len(nodes.every(db))

    async def change_all():
        changes = (catalog.write(change, number) for number in range(1, 7))
        return await asyncio.gather(*changes, return_exceptions=True)

    with contextlib.closing(Catalog(location, create=True)) as catalog:
        found(catalog, "rs:1+1")
        results = asyncio.run(change_all())
        assert results[::2] + results[-1:] == [1, 2, 3, 4]
        assert isinstance(results[1], LookupError) and "unique" in str(results[3]).lower()
        assert [node.id[0] for node in catalog.read_now(nodes.every)] == [1, 3, 5, 6]
        assert catalog.read_now(cluster.state).sequence == 1, "one commit"
