"""Node states, counters, the auditor's lease, snapshots and jobs."""

# ruff: noqa: S608  (no part of these statements varies)

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_table(
        "jobs",
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("subject_id", sa.LargeBinary(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("after", sa.LargeBinary(), nullable=False),
        sa.Column("left_out", sa.BigInteger(), nullable=False),
        sa.Column("moved_bytes", sa.BigInteger(), nullable=False),
        sa.Column("share_done", sa.Double(), nullable=False),
        sa.Column("waiting_for", sa.Text(), nullable=True),
        sa.Column("started_at", sa.Double(), nullable=False),
        sa.Column("finished_at", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("kind", "subject_id", name=op.f("jobs_key")),
    )
    op.create_table(
        "snapshots",
        sa.Column("id", sa.LargeBinary(), nullable=False),
        sa.Column("body_id", sa.LargeBinary(), nullable=True),
        sa.Column("sequence", sa.BigInteger(), nullable=True),
        sa.Column("taken_at", sa.Double(), nullable=False),
        sa.Column("size", sa.BigInteger(), server_default="0", nullable=False),
        sa.Column("object_count", sa.BigInteger(), server_default="0", nullable=False),
        sa.ForeignKeyConstraint(["body_id"], ["bodies.id"], name="snapshots_to_own"),
        sa.ForeignKeyConstraint(["id"], ["bodies.id"], name=op.f("snapshots_to_bodies")),
        sa.PrimaryKeyConstraint("id", name=op.f("snapshots_key")),
    )
    op.add_column(
        "cluster", sa.Column("segment_count", sa.BigInteger(), server_default="0", nullable=False)
    )
    op.add_column("cluster", sa.Column("auditor", sa.Text(), nullable=True))
    op.add_column("cluster", sa.Column("auditor_until", sa.Double(), nullable=True))
    op.add_column(
        "cluster", sa.Column("auditor_term", sa.BigInteger(), server_default="0", nullable=False)
    )
    op.add_column(
        "fragments", sa.Column("size", sa.BigInteger(), server_default="0", nullable=False)
    )
    op.drop_index(op.f("fragments_by_node_id"), table_name="fragments")
    op.create_index(
        "fragments_by_node", "fragments", ["node_id", "state", "segment_id"], unique=False
    )
    op.add_column("nodes", sa.Column("state", sa.Text(), server_default="active", nullable=False))
    op.add_column(
        "nodes", sa.Column("fragment_count", sa.BigInteger(), server_default="0", nullable=False)
    )
    op.add_column(
        "nodes", sa.Column("held_bytes", sa.BigInteger(), server_default="0", nullable=False)
    )
    op.add_column(
        "segments", sa.Column("sequence", sa.BigInteger(), server_default="0", nullable=False)
    )
    held = "FROM fragments AS f WHERE f.state IN ('placed', 'unwritten')"
    op.execute(
        "UPDATE fragments SET size = (SELECT stored_bytes FROM segments WHERE id = segment_id) / "
        f"(SELECT count(*) {held} AND f.segment_id = fragments.segment_id) WHERE state != 'dead'"
    )
    op.execute(
        f"UPDATE nodes SET fragment_count = (SELECT count(*) {held} AND f.node_id = nodes.id), "
        f"held_bytes = (SELECT coalesce(sum(size), 0) {held} AND f.node_id = nodes.id)"
    )
    op.execute("UPDATE cluster SET segment_count = (SELECT count(*) FROM segments)")
