"""Merging small segments."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.add_column("segments", sa.Column("is_settled", sa.Boolean()))
    is_open, columns = sa.text("is_settled IS NULL"), ["bucket_id", "sequence", "id"]
    op.create_index(
        "segments_unsettled", "segments", columns, sqlite_where=is_open, postgresql_where=is_open
    )
    op.add_column("sparse", sa.Column("is_urgent", sa.Boolean()))
