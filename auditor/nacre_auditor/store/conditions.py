"""HTTP's conditional requests (RFC 9110, section 13), judged against one state of an object."""

import re
from dataclasses import dataclass
from datetime import datetime

from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.errors import PreconditionFailedError

# Quotes are optional, since shells and people drop them.
_ENTITY_TAG = re.compile(r'(W/)?(?:"([^"]*)"|([^\s,"]+))')


@dataclass(frozen=True)
class Conditions:
    if_match: str | None = None
    if_none_match: str | None = None
    if_modified_since: datetime | None = None
    if_unmodified_since: datetime | None = None
    size: int | None = None  # as a Content-Range states it

    def require_for_write(self, current: ObjectInfo | None) -> None:
        self._require_unchanged(current)
        if current and self.size not in (None, current.size):
            raise PreconditionFailedError(
                f"The object has {current.size} bytes, not {self.size}. Nothing was changed. "
                "Read it again, then retry."
            )
        if current and self.if_none_match and _matches(self.if_none_match, current, weak=True):
            raise PreconditionFailedError(
                f"The object exists, with ETag {current.etag}, which If-None-Match rules out. "
                "Nothing was changed. Use another key, or drop the condition."
            )

    def client_is_current(self, current: ObjectInfo) -> bool:
        """For a read: whether the reply is 304. Raises if it is 412."""
        self._require_unchanged(current)
        if self.if_none_match is not None:
            return _matches(self.if_none_match, current, weak=True)
        return self.if_modified_since is not None and modified(current) <= self.if_modified_since

    def _require_unchanged(self, current: ObjectInfo | None) -> None:
        if self.if_match is not None:
            holds = current is not None and _matches(self.if_match, current, weak=False)
        elif self.if_unmodified_since is not None and current is not None:
            holds = modified(current) <= self.if_unmodified_since
        else:
            return
        if not holds:
            state = f"now has ETag {current.etag}" if current else "does not exist"
            raise PreconditionFailedError(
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
