"""Node sets, and a repair queue that is kept in order of urgency."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.create_table(
        "node_sets",
        sa.Column("width", sa.Integer(), nullable=False, autoincrement=False),
        sa.Column("document", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("width", name="node_sets_key"),
    )
    op.create_index("repairs_by_urgency", "repairs", ["lost", "margin", "due_at"])
    op.create_index("repairs_by_noticed_at", "repairs", ["noticed_at"])
