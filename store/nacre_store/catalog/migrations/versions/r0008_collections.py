"""Digests, the log and deposits."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

_NAME = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    count = sa.Column("deposited_count", sa.BigInteger(), server_default="0", nullable=False)
    op.add_column("buckets", count)
    kept = " AND dropped_at IS NULL AND body_id IS NOT NULL"
    for table, condition in {"objects": "", "versions": kept}.items():
        op.add_column(table, sa.Column("has_sha256", sa.Boolean()))
        is_due = sa.text("has_sha256 IS NULL" + condition)
        name, columns = f"{table}_undigested", ["size", "body_id"]
        op.create_index(name, table, columns, sqlite_where=is_due, postgresql_where=is_due)
    _create_log()
    _create_deposits()


def _create_log() -> None:
    op.create_table(
        "events",
        sa.Column("number", sa.BigInteger(), nullable=False, autoincrement=False),
        *_required(at=sa.BigInteger(), actor=sa.Text(), action=sa.Text()),
        sa.Column("bucket", _NAME),
        sa.Column("key", sa.LargeBinary()),
        sa.Column("version", sa.Text()),
        sa.Column("size", sa.BigInteger()),
        sa.Column("sha256", sa.LargeBinary()),
        sa.Column("detail", sa.Text(), nullable=False),
        sa.Column("previous", sa.LargeBinary()),
        sa.Column("uptime_s", sa.Double(), server_default="0", nullable=False),
        sa.Column("mac", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("number", name="events_key"),
        sqlite_with_rowid=False,
    )
    op.create_index("events_by_bucket", "events", ["bucket", "key", "number"])
    op.create_table(
        "event_head",
        sa.Column("id", sa.Integer(), nullable=False, autoincrement=False),
        *_required(first=sa.BigInteger(), last=sa.BigInteger()),
        *(sa.Column(name, sa.LargeBinary()) for name in ("digest", "mac")),
        sa.PrimaryKeyConstraint("id", name="event_head_key"),
    )


def _create_deposits() -> None:
    op.create_table(
        "deposits",
        *_required(id=_NAME, bucket=_NAME, prefix=sa.LargeBinary(), state=sa.Text()),
        sa.Column("uptime_s", sa.Double(), server_default="0", nullable=False),
        sa.Column("receipt", sa.Text()),
        sa.Column("is_changed", sa.Boolean()),
        sa.Column("mac", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("id", name="deposits_key"),
    )
    op.create_index("deposits_by_state", "deposits", ["state", "bucket", "prefix"])
    op.create_index("deposits_by_bucket", "deposits", ["bucket", "id"])
    op.create_table(
        "deposit_files",
        *_required(deposit_id=_NAME, key=sa.LargeBinary(), version=sa.Text()),
        *_required(size=sa.BigInteger(), sha256=sa.LargeBinary()),
        sa.Column("mac", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("deposit_id", "key", name="deposit_files_key"),
        sqlite_with_rowid=False,
    )


def _required(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]
