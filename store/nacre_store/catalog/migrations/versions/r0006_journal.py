"""The journal, and MACs on rows. Those need the master key, so `backup.sealing` adds them."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

_JOURNALLED = (
    "cluster nodes buckets bodies objects uploads parts joined_parts segments extents logs pages "
    "receipts monitor reports grants access_keys jobs"
)


def upgrade() -> None:
    for table, name in [
        ("cluster", "floor"),
        ("cluster", "settled"),
        ("objects", "page_count"),
        ("segments", "users"),
    ]:
        op.add_column(table, sa.Column(name, sa.BigInteger(), server_default="0", nullable=False))
    op.add_column("cluster", sa.Column("head", sa.LargeBinary()))
    for name in ("is_damaged", "lacks_copies", "is_upgrading"):
        op.add_column("cluster", _flag(name))
    op.add_column("objects", sa.Column("broken", sa.Text()))
    is_broken = sa.text("broken IS NOT NULL")
    op.create_index(
        "objects_by_broken",
        "objects",
        ["broken"],
        sqlite_where=is_broken,
        postgresql_where=is_broken,
    )
    for table in _JOURNALLED.split():
        op.add_column(table, sa.Column("mac", sa.LargeBinary()))
    _replace_snapshots()
    _create_working_tables()
    for statement in (
        "UPDATE cluster SET is_upgrading = true",
        "UPDATE segments SET users = (SELECT count(*) FROM extents WHERE segment_id = segments.id)",
        "UPDATE objects SET page_count = (SELECT page_count FROM logs WHERE body_id = "
        "objects.body_id) WHERE body_id IN (SELECT body_id FROM logs)",
        # Pages with no log, so that their object is found to be broken.
        "UPDATE objects SET page_count = 1 WHERE page_count = 0 "
        "AND body_id IN (SELECT body_id FROM pages)",
        "INSERT INTO audits SELECT id, summary, document FROM reports WHERE number IS NULL",
        "DELETE FROM reports WHERE number IS NULL",
    ):
        op.execute(statement)


def _flag(name: str) -> sa.Column[bool]:
    return sa.Column(name, sa.Boolean(), server_default=sa.false(), nullable=False)


def _replace_snapshots() -> None:
    """The old snapshot, and what it kept, are collected once the journal is on the nodes."""
    op.execute(
        "UPDATE bodies SET state = 'retired' WHERE state IN ('kept', 'discarded') "
        "OR id IN (SELECT body_id FROM snapshots)"
    )
    op.drop_table("snapshots")
    op.create_table(
        "snapshots",
        sa.Column("body_id", sa.LargeBinary(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("journal_bytes", sa.BigInteger(), nullable=False),
        sa.Column("tolerance", sa.Integer(), nullable=False),
        sa.Column("taken_at", sa.Double(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("object_count", sa.BigInteger(), nullable=False),
        sa.Column("mac", sa.LargeBinary()),
        sa.ForeignKeyConstraint(["body_id"], ["bodies.id"], name="snapshots_to_bodies"),
        sa.PrimaryKeyConstraint("body_id", name="snapshots_key"),
    )


def _create_working_tables() -> None:
    op.create_table(
        "outbox",
        sa.Column("number", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("entry", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("number", name="outbox_key"),
    )
    op.create_table(
        "audits",
        sa.Column(
            "id", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), nullable=False
        ),
        sa.Column("summary", sa.Text(), nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="audits_key"),
    )
    op.create_table(
        "unchecked",
        sa.Column("segment_id", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("segment_id", name="unchecked_key"),
    )
    op.create_table(
        "quarantine",
        sa.Column("number", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        _flag("is_reported"),
        sa.PrimaryKeyConstraint("number", name="quarantine_key"),
    )
