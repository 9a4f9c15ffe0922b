"""The documents of access keys."""

from collections.abc import Callable
from datetime import datetime

from pydantic import AwareDatetime, Field

from nacre_core.wire.documents import Reply, Request


class AccessKeyRequest(Request):
    label: str = Field(default="", max_length=200, pattern=r"^[^\x00]*$", description="Who has it.")
    read_only: bool = False
    buckets: list[str] | None = Field(
        default=None, min_length=1, max_length=100, description="By name. Without it, all."
    )
    add_only: bool = Field(default=False, description="It may read, and make new objects.")
    prefix: str | None = Field(default=None, description="It reaches only the keys that begin so.")
    expires_at: AwareDatetime | None = None
    bypass_governance: bool = Field(default=False, description="It may also lift legal holds.")


class AccessKey(Reply):
    access_key: str
    label: str
    read_only: bool
    buckets: list[str] | None = Field(description="Null for all.")
    created_at: datetime
    revoked_at: datetime | None
    add_only: bool = False
    prefix: str = ""
    expires_at: datetime | None = None
    bypass_governance: bool = False

    def rights(self, time_text: Callable[[datetime], str]) -> str:
        """As people read them."""
        buckets = "all buckets" if self.buckets is None else ", ".join(self.buckets)
        verb = (
            "Reads"
            if self.read_only
            else "Reads and adds to"
            if self.add_only
            else "Reads and writes"
        )
        limits = [
            self.prefix and f"below {self.prefix!r}",
            f"until {time_text(self.expires_at)}" if self.expires_at else "",
            "and may bypass governance" * self.bypass_governance,
        ]
        return ", ".join([f"{verb} {buckets}", *filter(None, limits)])


_JOURNALLED = "False if too few nodes took it, so that losing the catalog now would undo it."


class RevokedKey(AccessKey):
    journalled: bool = Field(default=True, description=_JOURNALLED)


class NewAccessKey(AccessKey):
    """The only document that shows the key's secrets."""

    secret_key: str = Field(repr=False, description="For S3.")
    token: str = Field(repr=False, description="For REST, with the same rights.")
    url: str | None = Field(default=None, description="The cluster's public address, if it is set.")


class AccessKeyPage(Reply):
    keys: list[AccessKey]
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


class AdminSecrets(Reply):
    token: str = Field(repr=False)
    access_key: str
    secret_key: str = Field(repr=False)
    journalled: bool = Field(default=True, description=_JOURNALLED)
