"""The log: who changed what, and when. Each event holds the hash of the one before it."""

import hashlib
import json
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import Field

from nacre_core.wire.documents import Reply, Signed

ADMINISTRATOR, NACRE, LIFECYCLE = "administrator", "nacre", "lifecycle"

Action = Literal[
    "stored", "replaced", "edited", "described", "tagged", "deleted", "version-deleted",
    "reverted", "restored", "locked", "acl-changed", "repaired", "undo-ended",
    "deposited", "deposit-accepted", "deposit-ended",
    "bucket-created", "bucket-changed", "bucket-deleted", "bucket-restored", "public-changed",
    "key-created", "key-revoked", "token-rotated", "grant-created", "grant-revoked",
    "node-added", "node-changed", "node-replaced", "node-removed", "job-started", "monitor-pinned",
]  # fmt: skip

EPOCH, MICROSECOND = datetime.fromtimestamp(0, UTC), timedelta(microseconds=1)
# In the order in which an event's digest covers them.
HASHED = (
    "number", "at", "actor", "action", "bucket", "key", "version", "size", "sha256", "detail",
    "previous",
)  # fmt: skip


class LogHead(Reply):
    """The last event at some time. Whoever keeps it can tell if the log is later rewritten."""

    number: int
    digest: str | None


class Event(Signed):
    kind: Literal["event"] = "event"
    number: int
    at: datetime
    actor: str = Field(description="An access key, or administrator, lifecycle or nacre.")
    actor_label: str = Field(description="The access key's label.")
    action: str
    bucket: str | None
    key: str | None
    version: str | None
    size: int | None
    sha256: str | None = Field(description="If it was known at that time.")
    detail: str
    previous: str | None = Field(description="The digest of the event before.")
    is_selected: bool = Field(default=False, description="A filter has left other events out.")
    signature: str | None = None

    @property
    def digest(self) -> str:
        own = dict(self) | {"at": (self.at - EPOCH) // MICROSECOND}
        return digest_of([own[name] for name in HASHED])

    @property
    def subject(self) -> str:
        return "/".join(filter(None, (self.bucket, self.key)))


class EventPage(Reply):
    events: list[Event] = Field(description="Oldest first. It may be empty though more follow.")
    missing: int = Field(description="Events in this stretch whose rows are gone or altered.")
    head: LogHead
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


def digest_of(values: Sequence[object]) -> str:
    text = json.dumps(values, ensure_ascii=False, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def who(actor: str, label: str = "") -> str:
    own = {ADMINISTRATOR: "the administrator", NACRE: "Nacre", LIFECYCLE: "a lifecycle rule"}
    return own.get(actor) or f"the key {actor}" + f" ({label})" * bool(label)
