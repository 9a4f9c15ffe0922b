"""The tables. Any change here needs a migration, and a test compares the two.

A table with a `mac` is *journalled*: write it only through `engine.rows`. The MAC and the journal
cover its columns in the order given here, but for those marked as *working*. So a new column goes
last, and may be null. Working columns and the other tables can be rebuilt, or done without.
"""

from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    false,
    text,
)

from nacre_core.wire.names import DEFAULT_PASS_PERIOD_S

metadata = MetaData(
    naming_convention={
        "pk": "%(table_name)s_key",
        "ix": "%(table_name)s_by_%(column_0_name)s",
        "uq": "%(table_name)s_one_%(column_0_name)s",
        "fk": "%(table_name)s_to_%(referred_table_name)s",
    }
)

# Sorted by code point on both engines, whatever the server's locale.
_Name = Text().with_variant(Text(collation="C"), "postgresql")


def _count(name: str) -> Column[int]:
    return Column(name, BigInteger, nullable=False, server_default="0")


def _flag(name: str) -> Column[bool]:
    return Column(name, Boolean, nullable=False, server_default=false())


def _mac() -> Column[bytes]:
    return Column("mac", LargeBinary)


def _working(column: Column[Any], initial: object = 0) -> Column[Any]:
    """`initial` is its value in a row that is new, or comes from the journal."""
    column.info["initial"] = initial
    return column


def _index_if_set(name: str, *columns: str) -> Index:
    """Of only those rows in which the last column is not null."""
    is_set = text(f"{columns[-1]} IS NOT NULL")
    return Index(name, *columns, sqlite_where=is_set, postgresql_where=is_set)


def _index_undigested(name: str, condition: str = "") -> Index:
    is_due = text("has_sha256 IS NULL" + condition)
    return Index(name, "size", "body_id", sqlite_where=is_due, postgresql_where=is_due)


def _attributes() -> list[Column[Any]]:
    """Of an object, and of an old version."""
    return [
        Column("size", BigInteger, nullable=False),
        Column("etag", Text, nullable=False),
        Column("content_type", Text, nullable=False),
        Column("metadata", JSON, nullable=False),
        Column("modified_at", Double, nullable=False),
        Column("extras", Text),
        _count("page_count"),  # its log's, so that a missing log is noticed
        Column("broken", Text),  # why it cannot be read, if its rows do not fit together
    ]


def _uptime() -> Column[float]:
    """The cluster's `uptime_s` when the row was last written: see `admin.clock`."""
    return Column("uptime_s", Double, nullable=False, server_default="0")


def moment(seconds: float) -> datetime:
    """Times are stored as seconds since 1970."""
    return datetime.fromtimestamp(seconds, UTC)


cluster = Table(
    "cluster",
    metadata,
    Column("id", LargeBinary, primary_key=True),
    _working(Column("sequence", BigInteger, nullable=False)),
    Column("master_key_id", LargeBinary, nullable=False),
    Column("token_salt", LargeBinary, nullable=False),
    Column("default_profile", Text, nullable=False),
    _working(Column("tag_key_id", LargeBinary, nullable=False), b""),  # the audit key in use
    _working(Column("tagged_blocks", BigInteger, nullable=False)),
    _working(Column("hold", Text), None),  # why nothing may be changed or deleted
    _working(_count("segment_count")),
    # The lease of the auditor on duty. It is here since every write takes this row anyway.
    _working(Column("auditor", Text), None),
    _working(Column("auditor_until", Double), None),
    _working(_count("auditor_term")),
    _working(_uptime()),
    _count("floor"),  # the journal is kept from the entry after this one
    _count("settled"),  # up to this entry, any other history has been dismissed
    _working(Column("head", LargeBinary), None),  # of the journal, with a MAC of its own
    _working(_flag("is_damaged"), False),  # a row has failed its check
    _working(_flag("lacks_copies"), False),  # the journal may
    _working(_flag("is_upgrading"), False),
    _working(_count("room_wanted")),  # bytes, by a write that has found the disks full
    _working(Column("undo_cut_at", Double), None),  # when undo last gave way to that
    _mac(),
)

nodes = Table(
    "nodes",
    metadata,
    Column("id", LargeBinary, primary_key=True),
    Column("name", _Name, nullable=False, unique=True),
    Column("url", Text, nullable=False),
    Column("zone", Text, nullable=False),
    Column("state", Text, nullable=False, server_default="active"),
    _working(_count("fragment_count")),  # placed or unwritten
    _working(_count("held_bytes")),
    _flag("is_local"),  # `nacre up` runs it
    _working(_count("sequence")),  # the catalog's, when its holdings last changed
    # Its last start after which it was checked for missing files.
    _working(Column("run", Text), None),
    _mac(),
)

# See `cluster.node_sets`. A document is JSON, kept as bytes so that a rotten one can be read.
node_sets = Table(
    "node_sets",
    metadata,
    Column("width", Integer, primary_key=True, autoincrement=False),
    Column("document", LargeBinary, nullable=False),
)

buckets = Table(
    "buckets",
    metadata,
    Column("id", LargeBinary, primary_key=True),
    Column("name", _Name, nullable=False, unique=True),
    Column("profile", Text, nullable=False),
    Column("grouping", Text, nullable=False),
    _working(Column("tag_key_id", LargeBinary, nullable=False), b""),  # the grant key in use
    _working(Column("tagged_blocks", BigInteger, nullable=False)),
    Column("created_at", Double, nullable=False),
    _working(Column("object_count", BigInteger, nullable=False)),
    _working(Column("size", BigInteger, nullable=False)),
    Column("extras", Text),
    Column("deleted_at", Double),  # its row stays for undo, and for its quota
    _working(_count("version_count")),
    _working(_count("undo_count")),
    _working(_count("undo_bytes")),
    _working(_count("stored_bytes")),  # of all its segments
    _working(_count("deposited_count")),
    _working(Column("tag_key_until", Double), None),  # when a grant that has that key expires
    _mac(),
)

bodies = Table(
    "bodies",
    metadata,
    Column("id", LargeBinary, primary_key=True),
    Column("state", Text, nullable=False),
    _working(Column("expires_at", Double)),
    Column("sharers", Integer),  # the versions that name it, beyond the first
    Column("is_ragged", Boolean),  # a patch has left work for when its old versions are gone
    _mac(),
    Index(None, "state", "expires_at"),
    _index_if_set("bodies_by_ragged", "id", "is_ragged"),
    sqlite_with_rowid=False,
)

objects = Table(
    "objects",
    metadata,
    Column("bucket_id", LargeBinary, ForeignKey(buckets.c.id), primary_key=True),
    Column("key", LargeBinary, primary_key=True),  # UTF-8, so that order is byte order
    Column("body_id", LargeBinary, ForeignKey(bodies.c.id), nullable=False, unique=True),
    *_attributes(),
    Column("has_sha256", Boolean),  # among its extras; null if not
    Column("is_public", Boolean),  # likewise
    _mac(),
    _index_if_set("objects_public", "bucket_id", "key", "is_public"),
    _index_undigested("objects_undigested"),
    _index_if_set("objects_by_broken", "broken"),
    sqlite_with_rowid=False,
)

# What a version's place begins with: S3's versioning keeps it, or only undo or a deposit does.
KEPT, UNDO = b"k", b"u"

# Every version that is not in `objects`. See `namespace.versions`.
versions = Table(
    "versions",
    metadata,
    Column("bucket_id", LargeBinary, ForeignKey(buckets.c.id), primary_key=True),
    Column("place", LargeBinary, primary_key=True),
    Column("key", LargeBinary, nullable=False),
    Column("body_id", LargeBinary, ForeignKey(bodies.c.id), index=True),  # null: a delete marker
    *_attributes(),
    _count("base_bytes"),
    _count("page_bytes"),
    _count("own_bytes"),  # that the version after it does not have
    Column("null_of", LargeBinary),  # the key, if S3 lists this as its version `null`
    Column("dropped_at", Double),  # into undo
    Column("uptime_s", Double),  # at that time; null while a deposit keeps it
    Column("has_sha256", Boolean),
    Column("is_public", Boolean),
    _mac(),
    _index_if_set("versions_public", "bucket_id", "key", "is_public"),
    _index_undigested("versions_undigested", " AND dropped_at IS NULL AND body_id IS NOT NULL"),
    _index_if_set("versions_by_null_of", "bucket_id", "null_of"),
    _index_if_set("versions_by_bucket_and_age", "bucket_id", "uptime_s", "dropped_at"),
    _index_if_set("versions_by_age", "uptime_s", "dropped_at"),
    _index_if_set("versions_by_broken", "broken"),
    sqlite_with_rowid=False,
)

# Multipart uploads that are neither completed nor aborted.
uploads = Table(
    "uploads",
    metadata,
    Column("id", _Name, primary_key=True),  # begins with the time, so ids sort by age
    Column("bucket_id", LargeBinary, ForeignKey(buckets.c.id), nullable=False),
    Column("key", LargeBinary, nullable=False),
    Column("place", LargeBinary, nullable=False),  # key, NUL, id: where it comes in a listing
    Column("plan", Text, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("touched_at", Double, nullable=False, index=True),
    _uptime(),
    _mac(),
    Index(None, "bucket_id", "place"),
)

parts = Table(
    "parts",
    metadata,
    Column("upload_id", _Name, ForeignKey(uploads.c.id), primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("body_id", LargeBinary, ForeignKey(bodies.c.id), nullable=False, unique=True),
    Column("size", BigInteger, nullable=False),
    Column("digests", JSON, nullable=False),
    Column("modified_at", Double, nullable=False),
    _mac(),
    sqlite_with_rowid=False,
)

# The parts that a body was joined from, numbered from 1 without gaps.
joined_parts = Table(
    "joined_parts",
    metadata,
    Column("body_id", LargeBinary, ForeignKey(bodies.c.id), primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("start", BigInteger, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("digests", JSON, nullable=False),
    _mac(),
    sqlite_with_rowid=False,
)

segments = Table(
    "segments",
    metadata,
    Column("id", LargeBinary, primary_key=True),
    Column("bucket_id", LargeBinary, nullable=False),  # may outlive its bucket, until collected
    Column("header", LargeBinary, nullable=False),  # fragment 0's, which describes the segment
    Column("stored_bytes", BigInteger, nullable=False),
    _working(Column("generation", Integer, nullable=False)),  # the last that a fragment got
    _working(Column("audited", Boolean, nullable=False), False),
    _working(Column("checked_at", Double, nullable=False, index=True)),  # or else written
    _working(Column("mended_at", Double, nullable=False)),
    _working(_count("sequence")),  # the catalog's, when it was recorded
    _count("users"),  # the extents that name it
    _working(Column("is_settled", Boolean), None),  # it is not to be merged; null if it may be
    _mac(),
    Index(
        "segments_unsettled",
        *("bucket_id", "sequence", "id"),
        sqlite_where=text("is_settled IS NULL"),
        postgresql_where=text("is_settled IS NULL"),
    ),
    Index(None, "bucket_id", "id"),
    sqlite_with_rowid=False,
)

extents = Table(
    "extents",
    metadata,
    Column("body_id", LargeBinary, ForeignKey(bodies.c.id), primary_key=True),
    Column("start", BigInteger, primary_key=True, autoincrement=False),
    Column("segment_id", LargeBinary, ForeignKey(segments.c.id), nullable=False, index=True),
    Column("offset", Integer, nullable=False),
    Column("length", Integer, nullable=False),
    _mac(),
    sqlite_with_rowid=False,
)

# A dead fragment's row outlives its segment's, until its node has deleted the file.
fragments = Table(
    "fragments",
    metadata,
    Column("segment_id", LargeBinary, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("generation", Integer, primary_key=True, autoincrement=False),
    Column("node_id", LargeBinary, ForeignKey(nodes.c.id), nullable=False),
    Column("state", Text, nullable=False),
    _count("size"),
    Index("fragments_by_node", "node_id", "state", "segment_id"),
    sqlite_with_rowid=False,
)

pins = Table(
    "pins",
    metadata,
    Column("id", LargeBinary, primary_key=True),
    Column("body_id", LargeBinary, ForeignKey(bodies.c.id), nullable=False, index=True),
    Column("expires_at", Double, nullable=False),
)

# A body has a row here only while it has pages, and is the current version.
logs = Table(
    "logs",
    metadata,
    Column("body_id", LargeBinary, ForeignKey(bodies.c.id), primary_key=True),
    Column("base_bytes", BigInteger, nullable=False),
    Column("page_count", Integer, nullable=False),
    Column("page_bytes", BigInteger, nullable=False),
    Column("oldest_at", Double, nullable=False, index=True),
    _working(Column("retry_at", Double, nullable=False)),
    # The first pages, which a patch has left where they are. They are no longer pending.
    Column("settled_count", Integer),
    Column("settled_bytes", BigInteger),
    _mac(),
    sqlite_with_rowid=False,
)

# They stay as long as their body, since an edit's old version is that body with fewer of them.
pages = Table(
    "pages",
    metadata,
    Column("body_id", LargeBinary, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("offset", BigInteger, nullable=False),
    Column("removed", BigInteger, nullable=False),
    Column("start", BigInteger, nullable=False),
    Column("length", BigInteger, nullable=False),
    Column("created_at", Double, nullable=False),
    _mac(),
    sqlite_with_rowid=False,
)

receipts = Table(
    "receipts",
    metadata,
    Column("id", LargeBinary, primary_key=True),  # a hash of bucket, key and Idempotency-Key
    Column("fingerprint", LargeBinary, nullable=False),
    Column("reply", Text, nullable=False),
    Column("expires_at", Double, nullable=False, index=True),
    _uptime(),
    _mac(),
)

monitor = Table(
    "monitor",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("pins", Text, nullable=False),
    _working(Column("pass_period_s", Double, nullable=False), DEFAULT_PASS_PERIOD_S),
    Column("report_number", BigInteger, nullable=False),
    Column("report_digest", Text),
    _mac(),
)

# Totals since the cluster began.
counters = Table(
    "counters",
    metadata,
    Column("name", Text, primary_key=True),
    Column("label", Text, primary_key=True),
    Column("value", BigInteger, nullable=False),
)

# What all gateways have measured, and the monitor has not yet used.
samples = Table(
    "samples",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("number", BigInteger, nullable=False),
    Column("amount", Double, nullable=False),
    Column("since", Double, nullable=False),
)

tunings = Table(
    "tunings",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("document", Text, nullable=False),
)

repairs = Table(
    "repairs",
    metadata,
    Column("segment_id", LargeBinary, ForeignKey(segments.c.id), primary_key=True),
    Column("margin", Integer, nullable=False),  # further losses that its worst group can bear
    Column("groups", Integer, nullable=False),  # damaged ones that the monitor has counted
    Column("faulty", JSON, nullable=False),  # fragments whose faults have been counted
    Column("suspects", JSON, nullable=False),  # groups in which a read met a fault
    Column("lost", Boolean, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("noticed_at", Double, nullable=False, index=True),
    Column("due_at", Double, nullable=False, index=True),
    Index("repairs_by_urgency", "lost", "margin", "due_at"),
)

reports = Table(
    "reports",
    metadata,
    Column("id", _Name, primary_key=True),  # begins with the time, so ids sort by age
    Column("number", BigInteger, unique=True),  # in the chain
    Column("finished_at", Double),
    Column("summary", Text, nullable=False),
    Column("document", Text, nullable=False),
    _uptime(),
    _mac(),
)

# The log. See `engine.events`.
events = Table(
    "events",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("at", BigInteger, nullable=False),  # in microseconds, so that it hashes exactly
    Column("actor", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("bucket", _Name),
    Column("key", LargeBinary),
    Column("version", Text),
    Column("size", BigInteger),
    Column("sha256", LargeBinary),
    Column("detail", Text, nullable=False),
    Column("previous", LargeBinary),
    _uptime(),
    _mac(),
    Index(None, "bucket", "key", "number"),
    sqlite_with_rowid=False,
)

# Both ends of the log, so that an event which vanishes from either is missed.
event_head = Table(
    "event_head",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("first", BigInteger, nullable=False),
    Column("last", BigInteger, nullable=False),
    Column("digest", LargeBinary),
    _mac(),
)

# One for each receipt. They are kept for ever, since versions name them.
deposits = Table(
    "deposits",
    metadata,
    Column("id", _Name, primary_key=True),  # begins with the time, so ids sort by age
    Column("bucket", _Name, nullable=False),
    Column("prefix", LargeBinary, nullable=False),
    Column("state", Text, nullable=False),
    _uptime(),
    Column("receipt", Text),
    Column("is_changed", Boolean),
    _mac(),
    Index(None, "state", "bucket", "prefix"),
    Index(None, "bucket", "id"),
)

deposit_files = Table(
    "deposit_files",
    metadata,
    Column("deposit_id", _Name, primary_key=True),
    Column("key", LargeBinary, primary_key=True),
    Column("version", Text, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("sha256", LargeBinary, nullable=False),
    _mac(),
    sqlite_with_rowid=False,
)

# The reports of audits that are running.
audits = Table(
    "audits",
    metadata,
    Column("id", _Name, primary_key=True),
    Column("summary", Text, nullable=False),
    Column("document", Text, nullable=False),
)

histories = Table(
    "histories",
    metadata,
    Column("node_id", LargeBinary, ForeignKey(nodes.c.id), primary_key=True),
    Column("fault_count", BigInteger, nullable=False),
    Column("score", Double, nullable=False),
    Column("fault_at", Double),
    Column("away_since", Double),
    Column("alerted", Boolean, nullable=False),
)

# The segments for which a node was challenged, and has not answered since.
debts = Table(
    "debts",
    metadata,
    Column("node_id", LargeBinary, primary_key=True),
    Column("segment_id", LargeBinary, primary_key=True),
)

passes = Table(
    "passes",
    metadata,
    Column("name", Text, primary_key=True),
    Column("after", LargeBinary),
    Column("started_at", Double, nullable=False),
)

grants = Table(
    "grants",
    metadata,
    Column("id", _Name, primary_key=True),
    Column("bucket", Text, nullable=False),
    Column("label", Text, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("expires_at", Double, nullable=False),
    Column("revoked_at", Double, index=True),
    Column("follows", Boolean),  # the bucket; null if it is only for the segments that it lists
    _working(Column("witness", Text), None),  # its last verdict
    _mac(),
)

# Which segments took the bytes of others, while a grant follows the bucket.
successions = Table(
    "successions",
    metadata,
    Column("old_id", LargeBinary, primary_key=True),
    Column("new_id", LargeBinary, primary_key=True),
    Column("size", BigInteger, nullable=False),  # of the bytes that moved
    Column("at", Double, nullable=False, index=True),
)

alerts = Table(
    "alerts",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("document", Text, nullable=False),
)

# Their secrets derive from the master key, and are not stored.
access_keys = Table(
    "access_keys",
    metadata,
    Column("id", _Name, primary_key=True),
    Column("label", Text, nullable=False),
    Column("read_only", Boolean, nullable=False),
    Column("buckets", JSON, nullable=False),  # JSON's null stands for all
    Column("created_at", Double, nullable=False),
    Column("revoked_at", Double),
    Column("add_only", Boolean),
    Column("prefix", Text),
    Column("expires_at", Double),
    Column("bypass_governance", Boolean),
    _mac(),
)

# The console's sign-ins that were ended before their time.
sign_outs = Table(
    "sign_outs",
    metadata,
    Column("id", LargeBinary, primary_key=True),
    Column("expires_at", Double, nullable=False),
    _uptime(),
    _mac(),
)

# The catalog's copies on the nodes, each read back and checked.
snapshots = Table(
    "snapshots",
    metadata,
    Column("body_id", LargeBinary, ForeignKey(bodies.c.id), primary_key=True),
    Column("number", BigInteger, nullable=False),  # of the last entry that it includes
    Column("journal_bytes", BigInteger, nullable=False),  # ever written, up to that entry
    Column("tolerance", Integer, nullable=False),
    Column("taken_at", Double, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("object_count", BigInteger, nullable=False),
    _mac(),
)

# The journal's newest entries, as they go to the nodes.
outbox = Table(
    "outbox",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("entry", LargeBinary, nullable=False),
)

jobs = Table(
    "jobs",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("subject_id", LargeBinary, primary_key=True),  # a node's, a bucket's, or empty
    Column("subject", Text, nullable=False),
    # The last segment id done in this round.
    _working(Column("after", LargeBinary, nullable=False), b""),
    _working(Column("left_out", BigInteger, nullable=False)),  # segments, in this round
    _working(Column("moved_bytes", BigInteger, nullable=False)),
    _working(Column("share_done", Double, nullable=False)),
    _working(Column("waiting_for", Text), None),
    Column("started_at", Double, nullable=False),
    Column("finished_at", Double),
    _mac(),
)

# Packs from before rows had MACs, whose objects have not yet been held against their digests.
unchecked = Table("unchecked", metadata, Column("segment_id", LargeBinary, primary_key=True))

# Rows that were already broken when the others got their MACs. They are kept for the operator.
quarantine = Table(
    "quarantine",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("source", Text, nullable=False),  # the table
    Column("document", Text, nullable=False),
    _flag("is_reported"),
)

# Segments that have lost users. See `storage.packs`.
sparse = Table(
    "sparse",
    metadata,
    Column("segment_id", LargeBinary, primary_key=True),
    Column("is_urgent", Boolean),  # null until it has been judged
)
