"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "alerts",
        sa.Column("number", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("number", name=op.f("alerts_key")),
    )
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
        "counters",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("label", sa.Text(), nullable=False),
        sa.Column("value", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name", "label", name=op.f("counters_key")),
    )
    op.create_table(
        "grants",
        sa.Column(
            "id", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), nullable=False
        ),
        sa.Column("bucket", sa.Text(), nullable=False),
        sa.Column("label", sa.Text(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=False),
        sa.Column("revoked_at", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("grants_key")),
    )
    op.create_index(op.f("grants_by_revoked_at"), "grants", ["revoked_at"], unique=False)
    op.create_table(
        "monitor",
        sa.Column("id", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("pins", sa.Text(), nullable=False),
        sa.Column("pass_period_s", sa.Double(), nullable=False),
        sa.Column("report_number", sa.BigInteger(), nullable=False),
        sa.Column("report_digest", sa.Text(), nullable=True),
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
        "passes",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("after", sa.LargeBinary(), nullable=True),
        sa.Column("started_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("passes_key")),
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
        sa.Column("number", sa.BigInteger(), nullable=True),
        sa.Column("finished_at", sa.Double(), nullable=True),
        sa.Column("summary", sa.Text(), nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("reports_key")),
        sa.UniqueConstraint("number", name=op.f("reports_one_number")),
    )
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
        sa.Column("generation", sa.Integer(), nullable=False),
        sa.Column("audited", sa.Boolean(), nullable=False),
        sa.Column("checked_at", sa.Double(), nullable=False),
        sa.Column("mended_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("segments_key")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("segments_by_bucket_id"), "segments", ["bucket_id", "id"], unique=False)
    op.create_index(op.f("segments_by_checked_at"), "segments", ["checked_at"], unique=False)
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
        "histories",
        sa.Column("node_id", sa.LargeBinary(), nullable=False),
        sa.Column("fault_count", sa.BigInteger(), nullable=False),
        sa.Column("score", sa.Double(), nullable=False),
        sa.Column("fault_at", sa.Double(), nullable=True),
        sa.Column("away_since", sa.Double(), nullable=True),
        sa.Column("alerted", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["node_id"], ["nodes.id"], name=op.f("histories_to_nodes")),
        sa.PrimaryKeyConstraint("node_id", name=op.f("histories_key")),
    )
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
        sa.Column("faulty", sa.JSON(), nullable=False),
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
