"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "bodies",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("bodies_key")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("bodies_by_state"), "bodies", ["state", "expires_at"], unique=False)
    op.create_table(
        "buckets",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column(
            "name", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), nullable=False
        ),
        sa.Column("profile", sa.Text(), nullable=False),
        sa.Column("grouping", sa.Text(), nullable=False),
        sa.Column("tag_key_id", sa.LargeBinary(), nullable=False),
        sa.Column("tagged_blocks", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("object_count", sa.BigInteger(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("buckets_key")),
        sa.UniqueConstraint("name", name=op.f("buckets_one_name")),
    )
    op.create_table(
        "cluster",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column("sequence", sa.BigInteger(), nullable=False),
        sa.Column("master_key_id", sa.LargeBinary(), nullable=False),
        sa.Column("token_salt", sa.LargeBinary(), nullable=False),
        sa.Column("default_profile", sa.Text(), nullable=False),
        sa.Column("tag_key_id", sa.LargeBinary(), nullable=False),
        sa.Column("tagged_blocks", sa.BigInteger(), nullable=False),
        sa.Column("hold", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("cluster_key")),
    )
    op.create_table(
        "monitor",
        sa.Column("id", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("pins", sa.Text(), nullable=False),
        sa.Column("pages_patched", sa.BigInteger(), nullable=False),
        sa.Column("bytes_rewritten", sa.BigInteger(), nullable=False),
        sa.Column("groups_damaged", sa.BigInteger(), nullable=False),
        sa.Column("groups_recovered", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("monitor_key")),
    )
    op.create_table(
        "nodes",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column(
            "name", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), nullable=False
        ),
        sa.Column("url", sa.Text(), nullable=False),
        sa.Column("zone", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("nodes_key")),
        sa.UniqueConstraint("name", name=op.f("nodes_one_name")),
    )
    op.create_table(
        "receipts",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column("fingerprint", sa.LargeBinary(), nullable=False),
        sa.Column("reply", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("receipts_key")),
    )
    op.create_index(op.f("receipts_by_expires_at"), "receipts", ["expires_at"], unique=False)
    op.create_table(
        "reports",
        sa.Column(
            "id", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), nullable=False
        ),
        sa.Column("running", sa.Boolean(), nullable=False),
        sa.Column("summary", sa.Text(), nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("reports_key")),
    )
    op.create_index(op.f("reports_by_running"), "reports", ["running"], unique=False)
    op.create_table(
        "samples",
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("amount", sa.Double(), nullable=False),
        sa.Column("since", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("kind", name=op.f("samples_key")),
    )
    op.create_table(
        "segments",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column("bucket_id", sa.LargeBinary(), nullable=False),
        sa.Column("header", sa.LargeBinary(), nullable=False),
        sa.Column("stored_bytes", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("segments_key")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("segments_by_bucket_id"), "segments", ["bucket_id", "id"], unique=False)
    op.create_table(
        "tunings",
        sa.Column("number", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("number", name=op.f("tunings_key")),
    )
    op.create_table(
        "extents",
        sa.Column("body_id", sa.LargeBinary(), nullable=False),
        sa.Column("start", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("segment_id", sa.LargeBinary(), nullable=False),
        sa.Column("offset", sa.Integer(), nullable=False),
        sa.Column("length", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["body_id"], ["bodies.id"], name=op.f("extents_to_bodies")),
        sa.ForeignKeyConstraint(["segment_id"], ["segments.id"], name=op.f("extents_to_segments")),
        sa.PrimaryKeyConstraint("body_id", "start", name=op.f("extents_key")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("extents_by_segment_id"), "extents", ["segment_id"], unique=False)
    op.create_table(
        "fragments",
        sa.Column("segment_id", sa.LargeBinary(), nullable=False),
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("generation", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("node_id", sa.LargeBinary(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["node_id"], ["nodes.id"], name=op.f("fragments_to_nodes")),
        sa.PrimaryKeyConstraint("segment_id", "number", "generation", name=op.f("fragments_key")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("fragments_by_node_id"), "fragments", ["node_id", "state"], unique=False)
    op.create_table(
        "logs",
        sa.Column("body_id", sa.LargeBinary(), nullable=False),
        sa.Column("base_bytes", sa.BigInteger(), nullable=False),
        sa.Column("page_count", sa.Integer(), nullable=False),
        sa.Column("page_bytes", sa.BigInteger(), nullable=False),
        sa.Column("oldest_at", sa.Double(), nullable=False),
        sa.Column("retry_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["body_id"], ["bodies.id"], name=op.f("logs_to_bodies")),
        sa.PrimaryKeyConstraint("body_id", name=op.f("logs_key")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("logs_by_oldest_at"), "logs", ["oldest_at"], unique=False)
    op.create_table(
        "objects",
        sa.Column("bucket_id", sa.LargeBinary(), nullable=False),
        sa.Column("key", sa.LargeBinary(), nullable=False),
        sa.Column("body_id", sa.LargeBinary(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("etag", sa.Text(), nullable=False),
        sa.Column("content_type", sa.Text(), nullable=False),
        sa.Column("metadata", sa.JSON(), nullable=False),
        sa.Column("modified_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["body_id"], ["bodies.id"], name=op.f("objects_to_bodies")),
        sa.ForeignKeyConstraint(["bucket_id"], ["buckets.id"], name=op.f("objects_to_buckets")),
        sa.PrimaryKeyConstraint("bucket_id", "key", name=op.f("objects_key")),
        sa.UniqueConstraint("body_id", name=op.f("objects_one_body_id")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "pins",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column("body_id", sa.LargeBinary(), nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["body_id"], ["bodies.id"], name=op.f("pins_to_bodies")),
        sa.PrimaryKeyConstraint("id", name=op.f("pins_key")),
    )
    op.create_index(op.f("pins_by_body_id"), "pins", ["body_id"], unique=False)
    op.create_table(
        "repairs",
        sa.Column("segment_id", sa.LargeBinary(), nullable=False),
        sa.Column("margin", sa.Integer(), nullable=False),
        sa.Column("groups", sa.Integer(), nullable=False),
        sa.Column("suspects", sa.JSON(), nullable=False),
        sa.Column("lost", sa.Boolean(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("noticed_at", sa.Double(), nullable=False),
        sa.Column("due_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["segment_id"], ["segments.id"], name=op.f("repairs_to_segments")),
        sa.PrimaryKeyConstraint("segment_id", name=op.f("repairs_key")),
    )
    op.create_index(op.f("repairs_by_due_at"), "repairs", ["due_at"], unique=False)
    op.create_table(
        "pages",
        sa.Column("body_id", sa.LargeBinary(), nullable=False),
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("offset", sa.BigInteger(), nullable=False),
        sa.Column("removed", sa.BigInteger(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["body_id"], ["logs.body_id"], name=op.f("pages_to_logs")),
        sa.PrimaryKeyConstraint("body_id", "number", name=op.f("pages_key")),
        sqlite_with_rowid=False,
    )
