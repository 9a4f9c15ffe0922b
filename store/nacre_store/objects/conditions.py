"""HTTP's conditional requests (RFC 9110, section 13), judged against one state of an object."""

import re
from dataclasses import dataclass
from datetime import datetime

from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import PreconditionFailedError
from nacre_store.errors import AbsentError, SizeMismatchError

# Quotes are optional, since shells and people drop them.
_ENTITY_TAG = re.compile(r'(W/)?(?:"([^"]*)"|([^\s,"]+))')


@dataclass(frozen=True)
class Conditions:
    if_match: str | None = None
    if_none_match: str | None = None
    if_modified_since: datetime | None = None
    if_unmodified_since: datetime | None = None
    size: int | None = None
    modified_at: datetime | None = None  # to the second

    def require_for_write(self, current: ObjectInfo | None) -> None:
        self.require_unchanged(current)
        if current and self.size not in (None, current.size):
            raise SizeMismatchError(
                f"The object has {current.size} bytes, not {self.size}. Nothing was changed. "
                "Read it again, then retry."
            )
        if current:
            self.require_time(current.modified_at)
        if current and self.if_none_match and _matches(self.if_none_match, current, weak=True):
            raise PreconditionFailedError(
                f"The object exists, with ETag {current.etag}, which If-None-Match rules out. "
                "Nothing was changed. Use another key, or drop the condition."
            )

    def require_time(self, at: datetime) -> None:
        if self.modified_at not in (None, at.replace(microsecond=0)):
            raise PreconditionFailedError(
                f"It dates from {at:%Y-%m-%d %H:%M:%S} UTC, which is not what the request's "
                "condition expects. Nothing was changed."
            )

    def client_is_current(self, current: ObjectInfo) -> bool:
        """For a read: whether the reply is 304. Raises if it is 412."""
        self.require_unchanged(current)
        if self.if_none_match is not None:
            return _matches(self.if_none_match, current, weak=True)
        return self.if_modified_since is not None and modified(current) <= self.if_modified_since

    def require_of_source(self, source: ObjectInfo) -> None:
        """For a copy, which fails where a read would get 304."""
        if self.client_is_current(source):
            raise PreconditionFailedError(
                f"The source has ETag {source.etag}, and has not changed as the condition asks. "
                "Nothing was copied."
            )

    def require_unchanged(self, current: ObjectInfo | None) -> None:
        if self.if_match is not None:
            holds = current is not None and _matches(self.if_match, current, weak=False)
        elif self.if_unmodified_since is not None and current is not None:
            holds = modified(current) <= self.if_unmodified_since
        else:
            return
        if not holds:
            state = f"now has ETag {current.etag}" if current else "does not exist"
            raise (PreconditionFailedError if current else AbsentError)(
                f"The object {state}, which is not what the request's condition expects. "
                "Read it again, then retry."
            )


def modified(info: ObjectInfo) -> datetime:
    """The time as an HTTP date gives it."""
    return info.modified_at.replace(microsecond=0)


def _matches(header: str, current: ObjectInfo, *, weak: bool) -> bool:
    return header.strip() == "*" or any(
        f'"{quoted or bare}"' == current.etag and (weak or not weakness)
        for weakness, quoted, bare in _ENTITY_TAG.findall(header)
    )
