"""Shrinks blocks, segments, volumes and limits, so that kilobytes do the work of gigabytes."""

import sys

from nacre_core.buffers import KIB

_SIZES = {
    "nacre_core.coding.geometry": {
        "BLOCK_BYTES_MAX": 2 * KIB,
        "STAGGERED_BYTES_MIN": 24 * KIB,
        "_STAGGERED_BLOCK_BYTES_MIN": 512,
        "_BYTES_PER_DATA_FRAGMENT": 512,
        "_PACK_BLOCK_BYTES": 512,
    },
    "nacre_core.format.entry": {"ENTRIES_PER_VOLUME": 32, "CHANGES_BYTES_MAX": 4 * KIB},
    "nacre_core.wire.node": {"INVENTORY_NAMES_MAX": 50},
    "nacre_node.journal": {"MIB": KIB},
    "nacre_store.catalog.engine.outbox": {"ENTRIES_KEPT": 32},
    "nacre_store.catalog.engine.transactions": {"_BALLAST_BYTES": KIB},
    "nacre_store.catalog.storage.garbage": {"LEASE_S_MAX": 30.0},
    "nacre_store.catalog.storage.packs": {
        "TENANT_BYTES_MAX": 4 * KIB,
        "COPIED_BYTES_MAX": 2 * KIB,
        "SETTLED_BYTES_MIN": 12 * KIB,
    },
    "nacre_store.catalog.storage.segments": {"SEGMENTS_PER_PAGE": 24},
    "nacre_store.objects.completion": {"PART_BYTES_MIN": KIB},
    "nacre_store.streams.download": {
        "_READ_AHEAD_BYTES": 16 * KIB,
        "_SMALL_SEGMENT_BYTES_MAX": KIB,
    },
    "nacre_store.streams.incoming": {"_DIGESTED_BYTES_MAX": KIB},
    "nacre_store.streams.packer": {"_TINY_BYTES_MAX": 512, "_PACK_BYTES_MAX": 12 * KIB},
    "nacre_store.streams.read_plan": {"_WINDOW_BYTES": 8 * KIB, "_WINDOW_SLACK_BYTES": KIB},
    "nacre_store.streams.upload": {"SEGMENT_BYTES": 32 * KIB, "_TAIL_BYTES": 2 * KIB},
    "nacre_auditor.monitor.patch_plan": {"SLIVER_BYTES": 8 * KIB, "CRUMB_BYTES": 256},
}


def shrink():
    """Also in the modules that have imported a name."""
    own = [module for name, module in sys.modules.items() if name.startswith("nacre")]
    for home, sizes in _SIZES.items():
        for name, size in sizes.items():
            old, is_local = getattr(sys.modules[home], name), name.startswith("_") or name == "MIB"
            for module in [sys.modules[home]] if is_local else own:
                if vars(module).get(name) is old:
                    setattr(module, name, size)
