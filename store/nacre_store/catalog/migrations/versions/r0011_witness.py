"""Grants that follow their bucket, and grant keys that end with their grants."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.add_column("buckets", sa.Column("tag_key_until", sa.Double()))
    op.add_column("grants", sa.Column("follows", sa.Boolean()))
    op.add_column("grants", sa.Column("witness", sa.Text()))
    op.create_table(
        "successions",
        sa.Column("old_id", sa.LargeBinary(), nullable=False),
        sa.Column("new_id", sa.LargeBinary(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("old_id", "new_id", name="successions_key"),
    )
    op.create_index("successions_by_at", "successions", ["at"])
    # A grant that has ended may have the key in use.
    op.execute("UPDATE buckets SET tag_key_until = 1 WHERE name IN (SELECT bucket FROM grants)")
