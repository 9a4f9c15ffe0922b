"""The catalog's end of the journal: its head, and the entries on their way to the nodes.

An entry is written in the transaction that it describes, so any process can ship it.
"""

import hmac
import time
from collections.abc import Iterable, Sequence

from sqlalchemy import Connection, bindparam, select
from sqlalchemy.dialects import postgresql, sqlite

from nacre_core.buffers import MIB
from nacre_core.coding.profile import Profile
from nacre_core.crypto import entries
from nacre_core.crypto.entries import Entry
from nacre_core.crypto.keys import MasterKey
from nacre_core.format import entry as framing
from nacre_core.wire.errors import InvalidRequestError, SetupError, UnavailableError
from nacre_store.catalog import migrations
from nacre_store.catalog.engine import ledger, rows
from nacre_store.catalog.engine.head import Head, Position
from nacre_store.catalog.engine.ledger import Change
from nacre_store.catalog.engine.prepared import Prepared
from nacre_store.catalog.schema import buckets, cluster, outbox

BATCH_BYTES = 2 * MIB
# So many stay after they are shipped, to be compared with the last ones that nodes have.
ENTRIES_KEPT = 256

# In the place of any row whose number has rotted into this one.
_PUT = Prepared(
    *(
        it.on_conflict_do_update(index_elements=["number"], set_={"entry": it.excluded.entry})
        for it in (sqlite.insert(outbox), postgresql.insert(outbox))
    )
)
_SET_HEAD = Prepared(cluster.update().values(head=bindparam("to")))
_GET_HEAD = Prepared(select(cluster.c.head))
_ROWS_PER_STEP = 32
_BETWEEN = Prepared(
    select(outbox)
    .where(outbox.c.number > bindparam("after"), outbox.c.number <= bindparam("last"))
    .order_by(outbox.c.number)
    .limit(_ROWS_PER_STEP)
)
_MAC_BYTES = 16


def parse_head(master: MasterKey, stored: object) -> Head | None:
    """None if it fails its MAC."""
    if not isinstance(stored, bytes):
        return None
    packed, mac = stored[:-_MAC_BYTES], stored[-_MAC_BYTES:]
    if not hmac.compare_digest(mac, master.row_mac(b"head" + packed)):
        return None
    last, firm, *counts = rows.unpack(packed)
    return Head(Position(*last), Position(*firm), *counts)


def find_head(db: Connection) -> Head | None:
    row = _GET_HEAD.first(db)
    return parse_head(ledger.of(db).key, row and row.head)


def head(db: Connection) -> Head:
    return find_head(db) or rows.refuse(db, cluster)


def set_head(db: Connection, new: Head) -> None:
    packed = rows.pack(new)
    _SET_HEAD.run(db, to=packed + ledger.of(db).key.row_mac(b"head" + packed))


def append(
    db: Connection, cluster_id: bytes, old: Head, *, is_firm: bool
) -> tuple[Head, list[bytes]]:
    """Makes the ledger's changes into entries."""
    book, last, made = ledger.of(db), old.last, []
    newest = {(it.table, *it.key): it for it in book.changes}
    content, size = (
        rows.pack([migrations.REVISIONS[-1], [*newest.values()]]),
        framing.CHANGES_BYTES_MAX,
    )
    for at in range(0, len(content), size):
        number = max(book.skips_past, last.number) + 1
        ends = at == 0, at + size >= len(content)
        entry = Entry(number, *last, time.time(), *ends, content[at : at + size])
        made.append(stored := entries.seal(book.key, cluster_id, entry))
        _PUT.run(db, number=number, entry=stored)
        last = Position(number, entries.digest_of(stored))
    copies = old.copies
    if any(change.table in (buckets.name, cluster.name) for change in book.changes):
        copies = copies_wanted(db)
    if copies > old.copies and old.firm.number:
        db.execute(cluster.update().values(lacks_copies=True))
    book.changes.clear()
    total_bytes = old.total_bytes + sum(map(len, made))
    firm, events = last if is_firm else old.firm, max(old.events, book.last_event)
    set_head(db, new := Head(last, firm, old.shipped, copies, total_bytes, events))
    if old.last.number // ENTRIES_KEPT != last.number // ENTRIES_KEPT:
        done = min(old.shipped, last.number - ENTRIES_KEPT)
        db.execute(outbox.delete().where(outbox.c.number <= done))
    return new, made


def changes_in(content: bytes) -> list[Change]:
    """Of one commit, whose entries' contents have been joined."""
    revision, changes = rows.unpack(content)
    if revision not in migrations.REVISIONS:
        raise SetupError("The journal is from a newer Nacre. Upgrade to use it.")
    return list(map(Change._make, changes))


def copies_wanted(db: Connection) -> int:
    profiles = {*db.scalars(select(buckets.c.profile).distinct())}
    profiles.update(db.scalars(select(cluster.c.default_profile)))
    return 1 + max(map(_tolerance, profiles), default=1)


def between(db: Connection, cluster_id: bytes, number: int, last: int) -> tuple[list[bytes], int]:
    """A batch of entries after `number`, without rotten ones; and the number that it reaches."""
    book, found, size = ledger.of(db), [], 0
    while number < last and (some := _BETWEEN.rows(db, after=number, last=last)):
        for row in (true := [it for it in some if _is_true(book.key, cluster_id, it)]):
            found.append(row.entry)
            if (size := size + len(row.entry)) >= BATCH_BYTES:
                return found, row.number
        number = max((true or some)[-1].number, number + 1)  # a rotten row may name any number
    return found, last


def ids_of(db: Connection, numbers: Iterable[int]) -> dict[int, bytes]:
    """Of those that are still here."""
    found = db.scalars(select(outbox.c.entry).where(outbox.c.number.in_(set(numbers))))
    whole = (it for stored in found if isinstance(stored, bytes) for it in framing.scan(stored))
    return {header.number: header.id for header in map(framing.header_of, whole)}


def confirm(db: Connection) -> Head:
    """Ends the tentative state, so that the entries may be shipped."""
    if (old := head(db)).is_tentative and (hold := ledger.of(db).hold):
        raise UnavailableError(hold)
    set_head(db, new := old._replace(firm=old.last))
    return new


def restart(db: Connection, new: Head) -> None:
    """For a catalog whose rows have been brought to another position."""
    if new.shipped == new.last.number:  # else it is this catalog's own, and still to be shipped
        db.execute(outbox.delete())
    set_head(db, new)


def _is_true(master: MasterKey, cluster_id: bytes, row: Sequence[object]) -> bool:
    number, stored = row
    if not isinstance(stored, bytes) or [*framing.scan(stored)] != [stored]:
        return False
    entry = entries.unseal(master, cluster_id, stored)
    return entry is not None and entry.number == number


def _tolerance(profile: str) -> int:
    try:
        return Profile.parse(profile).m
    except (InvalidRequestError, TypeError):  # a rotten row must not stop all writes
        return 1
