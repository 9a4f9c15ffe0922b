"""Old versions, quotas, and narrower access keys."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    added: dict[str, list[sa.Column[Any]]] = {
        "cluster": [_count("room_wanted"), sa.Column("undo_cut_at", sa.Double())],
        "buckets": [
            sa.Column("deleted_at", sa.Double()),
            *map(_count, ("version_count", "undo_count", "undo_bytes", "stored_bytes")),
        ],
        "bodies": [sa.Column("sharers", sa.Integer()), sa.Column("is_ragged", sa.Boolean())],
        "logs": [
            sa.Column("settled_count", sa.Integer()),
            sa.Column("settled_bytes", sa.BigInteger()),
        ],
        "access_keys": [
            sa.Column("add_only", sa.Boolean()),
            sa.Column("prefix", sa.Text()),
            sa.Column("expires_at", sa.Double()),
            sa.Column("bypass_governance", sa.Boolean()),
        ],
    }
    for table, columns in added.items():
        for column in columns:
            op.add_column(table, column)
    _index("bodies_by_ragged", "id", "is_ragged")
    with op.batch_alter_table("pages", table_kwargs={"sqlite_with_rowid": False}) as pages:
        pages.drop_constraint("pages_to_logs", type_="foreignkey")
    _create_versions()
    op.create_table(
        "sign_outs",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=False),
        sa.Column("uptime_s", sa.Double(), server_default="0", nullable=False),
        sa.Column("mac", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("id", name="sign_outs_key"),
    )
    op.execute(
        "UPDATE buckets SET stored_bytes = "
        "(SELECT coalesce(sum(stored_bytes), 0) FROM segments WHERE bucket_id = buckets.id)"
    )


def _create_versions() -> None:
    op.create_table(
        "versions",
        *(sa.Column(it, sa.LargeBinary(), nullable=False) for it in ("bucket_id", "place", "key")),
        sa.Column("body_id", sa.LargeBinary()),
        sa.Column("size", sa.BigInteger(), nullable=False),
        *(sa.Column(it, sa.Text(), nullable=False) for it in ("etag", "content_type")),
        sa.Column("metadata", sa.JSON(), nullable=False),
        sa.Column("modified_at", sa.Double(), nullable=False),
        sa.Column("extras", sa.Text()),
        _count("page_count"),
        sa.Column("broken", sa.Text()),
        *map(_count, ("base_bytes", "page_bytes", "own_bytes")),
        sa.Column("null_of", sa.LargeBinary()),
        *(sa.Column(it, sa.Double()) for it in ("dropped_at", "uptime_s")),
        sa.Column("mac", sa.LargeBinary()),
        sa.ForeignKeyConstraint(["bucket_id"], ["buckets.id"], name="versions_to_buckets"),
        sa.ForeignKeyConstraint(["body_id"], ["bodies.id"], name="versions_to_bodies"),
        sa.PrimaryKeyConstraint("bucket_id", "place", name="versions_key"),
        sqlite_with_rowid=False,
    )
    op.create_index("versions_by_body_id", "versions", ["body_id"])
    _index("versions_by_null_of", "bucket_id", "null_of")
    _index("versions_by_bucket_and_age", "bucket_id", "uptime_s", "dropped_at")
    _index("versions_by_age", "uptime_s", "dropped_at")
    _index("versions_by_broken", "broken")


def _count(name: str) -> sa.Column[int]:
    return sa.Column(name, sa.BigInteger(), server_default="0", nullable=False)


def _index(name: str, *columns: str) -> None:
    is_set, table = sa.text(f"{columns[-1]} IS NOT NULL"), name.partition("_by_")[0]
    op.create_index(name, table, columns, sqlite_where=is_set, postgresql_where=is_set)
