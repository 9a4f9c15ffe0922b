"""Access keys, multipart uploads, and what S3 keeps with buckets and objects."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "access_keys",
        sa.Column(
            "id", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), nullable=False
        ),
        sa.Column("label", sa.Text(), nullable=False),
        sa.Column("read_only", sa.Boolean(), nullable=False),
        sa.Column("buckets", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("revoked_at", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("access_keys_key")),
    )
    op.create_table(
        "joined_parts",
        sa.Column("body_id", sa.LargeBinary(), nullable=False),
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("digests", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(["body_id"], ["bodies.id"], name=op.f("joined_parts_to_bodies")),
        sa.PrimaryKeyConstraint("body_id", "number", name=op.f("joined_parts_key")),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "uploads",
        sa.Column(
            "id", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), nullable=False
        ),
        sa.Column("bucket_id", sa.LargeBinary(), nullable=False),
        sa.Column("key", sa.LargeBinary(), nullable=False),
        sa.Column("place", sa.LargeBinary(), nullable=False),
        sa.Column("plan", sa.Text(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("touched_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["bucket_id"], ["buckets.id"], name=op.f("uploads_to_buckets")),
        sa.PrimaryKeyConstraint("id", name=op.f("uploads_key")),
    )
    op.create_index(op.f("uploads_by_bucket_id"), "uploads", ["bucket_id", "place"], unique=False)
    op.create_index(op.f("uploads_by_touched_at"), "uploads", ["touched_at"], unique=False)
    op.create_table(
        "parts",
        sa.Column(
            "upload_id",
            sa.Text().with_variant(sa.Text(collation="C"), "postgresql"),
            nullable=False,
        ),
        sa.Column("number", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("body_id", sa.LargeBinary(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("digests", sa.JSON(), nullable=False),
        sa.Column("modified_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["body_id"], ["bodies.id"], name=op.f("parts_to_bodies")),
        sa.ForeignKeyConstraint(["upload_id"], ["uploads.id"], name=op.f("parts_to_uploads")),
        sa.PrimaryKeyConstraint("upload_id", "number", name=op.f("parts_key")),
        sa.UniqueConstraint("body_id", name=op.f("parts_one_body_id")),
        sqlite_with_rowid=False,
    )
    op.add_column("buckets", sa.Column("extras", sa.Text(), nullable=True))
    op.add_column("objects", sa.Column("extras", sa.Text(), nullable=True))
