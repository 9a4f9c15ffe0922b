"""What nodes owe and were last given, and the cluster's own count of time."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "debts",
        sa.Column("node_id", sa.LargeBinary(), nullable=False),
        sa.Column("segment_id", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("node_id", "segment_id", name="debts_key"),
    )
    op.add_column(
        "nodes", sa.Column("is_local", sa.Boolean(), server_default=sa.false(), nullable=False)
    )
    op.add_column(
        "nodes", sa.Column("sequence", sa.BigInteger(), server_default="0", nullable=False)
    )
    op.add_column("nodes", sa.Column("run", sa.Text(), nullable=True))
    op.execute("UPDATE nodes SET sequence = (SELECT sequence FROM cluster)")
    for table in ("cluster", "uploads", "receipts", "reports"):
        op.add_column(table, sa.Column("uptime_s", sa.Double(), server_default="0", nullable=False))
