"""The documents for listing an object's past, and for restoring it."""

from collections import Counter
from datetime import datetime
from typing import Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from nacre_core.wire.api import PAGE_ENTRIES_MAX, ObjectInfo
from nacre_core.wire.documents import Reply, Request
from nacre_core.wire.rules import Lock

VersionState = Literal["current", "old", "undo", "deposited"]
RestoreAction = Literal["restored", "deleted", "left", "gone"]


class VersionInfo(ObjectInfo):
    version: str
    state: VersionState = Field(description="S3's versioning keeps an `old` one.")
    is_marker: bool = Field(description="S3's delete marker, which has no bytes.")
    ended_at: datetime | None = Field(description="When it was last replaced or deleted.")
    kept_until: datetime | None = Field(description="When undo lets it go.")
    lock: Lock | None


class VersionPage(Reply):
    versions: list[VersionInfo] = Field(description="By key, and then newest first.")
    prefixes: list[str]
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")
    at: datetime = Field(description="The cluster's time, to which a later restore can go back.")


class RestoreRequest(Request):
    path: str = Field(default="", description="A key, a folder, or nothing for the whole bucket.")
    as_of: AwareDatetime | None = None
    version: str | None = Field(default=None, description="Of one key, in the place of `as_of`.")
    delete_later: bool = Field(default=False, description="Delete the files that came later.")
    dry_run: bool = False
    after: str = Field(default="", description="The `next` of the step before.")

    @model_validator(mode="after")
    def _says_when(self) -> Self:
        if (self.as_of is None) == (self.version is None):
            raise ValueError("give either a time or a version")
        return self


class Restored(Reply):
    key: str
    action: RestoreAction = Field(
        description="What came later is `left` or `deleted`. `gone`: its past is no longer kept."
    )
    version: str | None = Field(description="The one that it is put back to.")
    size: int


class RestoreStep(Reply):
    """A restore takes a few hundred keys at a time, and can be repeated without harm."""

    changes: list[Restored] = Field(description="Without the keys that are as they were.")
    bucket_restored: bool
    began_at: datetime = Field(description="To undo a restore, go back to its first step's time.")
    next: str | None = Field(description="Pass as `after` for the next step; null after the last.")
    warnings: list[str] = Field(default=[], description="Of what may keep it from working.")


class Restoration(Reply):
    """The steps of one restore, added up."""

    counts: dict[str, int] = Field(description="By action.")
    changes: list[Restored] = Field(description="The first 1,000.")
    bucket_restored: bool
    began_at: datetime
    warnings: list[str] = Field(default=[])

    @classmethod
    def of(cls, first: RestoreStep) -> Self:
        own = first.model_dump(include={"bucket_restored", "began_at"})
        return cls(counts={}, changes=[], **own).then(first)

    def then(self, step: RestoreStep) -> Self:
        counts = Counter(self.counts) + Counter(change.action for change in step.changes)
        changes = [*self.changes, *step.changes][:PAGE_ENTRIES_MAX]
        warnings = list(dict.fromkeys([*self.warnings, *step.warnings]))
        return self.model_copy(
            update={"counts": dict(counts), "changes": changes, "warnings": warnings}
        )
