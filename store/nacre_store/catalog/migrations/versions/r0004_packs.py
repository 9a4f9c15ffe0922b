"""The packs that wait to be compacted."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "sparse",
        sa.Column("segment_id", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("segment_id", name="sparse_key"),
    )
