"""Finding the versions that their own ACLs make public."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    is_set, columns = sa.text("is_public IS NOT NULL"), ["bucket_id", "key", "is_public"]
    for table in ("objects", "versions"):
        op.add_column(table, sa.Column("is_public", sa.Boolean()))
        op.create_index(
            f"{table}_public", table, columns, sqlite_where=is_set, postgresql_where=is_set
        )
