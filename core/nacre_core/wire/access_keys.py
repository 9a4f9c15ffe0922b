"""The documents of access keys."""

from datetime import datetime

from pydantic import Field

from nacre_core.wire.api import Reply, Request


class AccessKeyRequest(Request):
    label: str = Field(default="", max_length=200, pattern=r"^[^\x00]*$", description="Who has it.")
    read_only: bool = False
    buckets: list[str] | None = Field(
        default=None, min_length=1, max_length=100, description="By name. Without it, all."
    )


class AccessKey(Reply):
    access_key: str
    label: str
    read_only: bool
    buckets: list[str] | None = Field(description="Null for all.")
    created_at: datetime
    revoked_at: datetime | None


class RevokedKey(AccessKey):
    journalled: bool = Field(
        default=True,
        description="False if too few nodes took it, so that losing the catalog now would undo it.",
    )


class NewAccessKey(AccessKey):
    """The only document that shows the key's secrets."""

    secret_key: str = Field(repr=False, description="For S3.")
    token: str = Field(repr=False, description="For REST, with the same rights.")


class AccessKeyPage(Reply):
    keys: list[AccessKey]
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")
