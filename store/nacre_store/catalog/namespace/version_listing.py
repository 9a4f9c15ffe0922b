"""Listing versions: the current ones and the shelves of old ones, merged."""

import heapq
from collections.abc import Iterator
from itertools import groupby, islice
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import Connection

from nacre_store.catalog import schema
from nacre_store.catalog.namespace import buckets, listing, objects, versions
from nacre_store.catalog.namespace.buckets import BucketRecord
from nacre_store.catalog.namespace.listing import PAST, SEARCHED_KEYS_MAX, Query
from nacre_store.catalog.namespace.objects import WITHOUT_UNDO
from nacre_store.catalog.namespace.records import NULL, ObjectRecord
from nacre_store.catalog.schema import KEPT, UNDO

# A position, with the version that is there; or a folder's name, with None.
_Found = tuple[bytes, ObjectRecord | None]
_PROBED_MAX = 200


class VersionListing(NamedTuple):
    bucket: BucketRecord
    entries: list[ObjectRecord]
    prefixes: list[str]
    next: tuple[str, str] | None  # the last key and its id, or the last prefix, if more follow


def page(
    db: Connection, name: str, query: Query, after_id: str, viewer: float, only_key: bool = False
) -> VersionListing:
    """With `after_id`, it goes on among the versions of the key `query.after`."""
    bucket = buckets.seen(db, name, viewer)
    after = past_key(query.after)
    if after_id == NULL:  # if that is gone, the key's other versions may still be to come
        null = objects.find_version(db, bucket, query.after, NULL, WITHOUT_UNDO)
        after = versions.position(query.after, null.id) + b"\0" if null else query.after.encode()
    elif after_id:
        after = versions.position(query.after, after_id) + b"\0"
    found = merged(db, bucket, query, after, viewer, only_key=only_key)
    return _listing(bucket, list(islice(found, query.limit + 1)), query.limit)


def deleted(db: Connection, name: str, query: Query, viewer: float) -> VersionListing:
    """The last version of each key that is gone, and the folders that may hold one.

    It looks at only so many keys, so a page may be short though more follow.
    """
    bucket, found = buckets.seen(db, name, viewer), list[_Found]()
    past = merged(db, bucket, query, past_key(query.after), viewer, with_current=False)
    for count, (key, own) in enumerate(groupby(past, lambda it: it[0].partition(b"\0")[0]), 1):
        last = next((it for it in own if it[1] is None or it[1].body_id), None)
        if last and _is_gone(db, bucket, last, query, viewer):
            found.append(last)
        if len(found) == query.limit or count == SEARCHED_KEYS_MAX:
            return _listing(bucket, found, query.limit)._replace(next=(key.decode(), ""))
    return _listing(bucket, found, query.limit)


def _is_gone(
    db: Connection, bucket: BucketRecord, found: _Found, query: Query, viewer: float
) -> bool:
    """Of a folder: whether any key in it is, or it has too many old versions to tell."""
    name, record = found
    if record:
        return not objects.find_in(db, bucket, record.info.key)
    below = Query(name.decode(), "", "", _PROBED_MAX, query.within)
    past = [*islice(merged(db, bucket, below, b"", viewer, with_current=False), _PROBED_MAX)]
    gone = (
        it for it in past if it[1] and it[1].body_id and _is_gone(db, bucket, it, below, viewer)
    )
    return len(past) == _PROBED_MAX or any(gone)


def past_key(key: str) -> bytes:
    """The first position after all of its versions."""
    return key.encode() + b"\1"


def merged(
    db: Connection,
    bucket: BucketRecord,
    query: Query,
    first: bytes,
    viewer: float,
    *,
    only_key: bool = False,
    with_current: bool = True,
) -> Iterator[_Found]:
    """From the position `first` on. With `only_key`, the query's prefix is a whole key."""
    shelves = (KEPT,) if viewer == WITHOUT_UNDO else (KEPT, UNDO)
    streams = [_old(db, bucket, shelf, query, first, viewer) for shelf in shelves]
    streams += [_current(db, bucket, query, first)] if with_current else []
    last = None
    for position, record in heapq.merge(*streams, key=itemgetter(0)):
        if only_key and (record is None or record.info.key != query.prefix):
            return
        if position != last:
            yield position, record
        last = position


def _current(db: Connection, bucket: BucketRecord, query: Query, first: bytes) -> Iterator[_Found]:
    key, (start, before) = query.after.encode(), query.bounds()
    if key and start <= key < before and not query.folder_of(key):
        record = objects.find_in(db, bucket, query.after)
        if record and (position := versions.position(query.after, record.id)) >= first:
            yield position, record
    for name, row in listing.walk(db, schema.objects, bucket.id, query, query.after.encode()):
        if row is None:
            yield name, None
        else:
            record = objects.record_of(db, row, bucket.info.name)
            yield versions.position(record.info.key, record.id), record


def _old(
    db: Connection, bucket: BucketRecord, shelf: bytes, query: Query, first: bytes, viewer: float
) -> Iterator[_Found]:
    first, before = query.bounds(first)
    while True:
        for record in versions.between(db, bucket, shelf, first, before):
            if not objects.is_seen(record, bucket, viewer):
                continue
            if folder := query.folder_of(record.row.key):
                break
            yield record.row.place[len(shelf) :], record
        else:
            return
        if folder > query.after.encode():
            yield folder, None
        first = folder + PAST


def _listing(bucket: BucketRecord, found: list[_Found], limit: int) -> VersionListing:
    shown, following = found[:limit], None
    if len(found) > limit > 0:
        name, last = shown[-1]
        following = (last.info.key, last.id) if last else (name.decode(), "")
    prefixes = [name.decode() for name, record in shown if record is None]
    return VersionListing(bucket, [it for _, it in shown if it], prefixes, following)
