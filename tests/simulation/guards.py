"""Guards that can be taken out, to show that the simulation would miss them if they were gone."""

import importlib
import inspect
import textwrap
from operator import attrgetter

# By name: the function, a piece of its source, and what takes that piece's place.
GUARDS = {
    "file-sync": ("nacre_core.runtime.process.files:synced", "sync(descriptor)", "pass"),
    "folder-sync": ("nacre_node.disk:Disk.store", "files.sync_directory(folder)", "pass"),
    "journal-sync": ("nacre_node.journal:Journal._write", "files.sync(descriptor)", "pass"),
    "wait-for-journal": (
        "nacre_store.catalog.engine.database:Catalog._ship",
        "self.keeper:",
        "False:",
    ),
    "write-margin": (
        "nacre_store.segments.writer:SegmentWrite.send",
        "margin < tolerance_min",
        "margin < 0",
    ),
    "row-mac": (
        "nacre_store.catalog.engine.rows:Journalled.holds",
        "return isinstance",
        "return True or isinstance",
    ),
    "catch-up": (
        "nacre_store.journal.keeper:Keeper._is_behind",
        "head, state = view.head, view.state",
        "return False",
    ),
    "lock": (
        "nacre_store.catalog.namespace.locks:_require_ended",
        "lock = record.extras.lock",
        "return",
    ),
    "early-delete": ("nacre_store.catalog.storage.garbage:release", "if users:", "if users > 1:"),
    "fresh-nonce": (
        "nacre_core.crypto.entries:seal",
        "secrets.token_bytes(16)",
        "(entry.number % 256).to_bytes(16)",
    ),
}


def broken_source(name):
    """The function, and its source without the guard."""
    place, old, new = GUARDS[name]
    module, _, path = place.partition(":")
    function = inspect.unwrap(attrgetter(path)(importlib.import_module(module)))
    source = textwrap.dedent(inspect.getsource(function))
    if source.count(old) != 1:
        raise LookupError(f"{place} no longer has {old!r} once")
    return function, source.replace(old, new)


def take_out(name):
    """In place, so that every module which has imported the function has the broken one."""
    (function, source), made = broken_source(name), {}
    exec(source, function.__globals__, made)
    function.__code__ = inspect.unwrap(made[function.__name__]).__code__
