"""The documents of public reading, and of links that expire."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from nacre_core.wire.documents import Reply, Request
from nacre_core.wire.rules import DAY_S

LINK_LIFE_S, LINK_LIFE_S_MAX = 7 * DAY_S, 366 * DAY_S

Right = Literal["read", "old-versions", "list"]

_VERBS: dict[Right, str] = {
    "read": "read",
    "old-versions": "read the old versions of",
    "list": "list",
}


class Opening(Reply):
    """One thing that anyone may do in a bucket."""

    right: Right
    path: str
    is_prefix: bool = Field(description="It is for every key that begins with `path`.")

    def covers(self, path: str) -> bool:
        return path.startswith(self.path) if self.is_prefix else path == self.path

    def sentence(self, bucket: str) -> str:
        what = f"everything that begins with {bucket}/" if self.is_prefix else f"{bucket}/"
        what = f"all of {bucket}" if self.is_prefix and not self.path else what + self.path
        return f"Anyone may {_VERBS[self.right]} {what}"


class Publicity(Reply):
    """What is public in one bucket."""

    bucket: str
    openings: list[Opening]
    keys: list[str] = Field(description="The first 100 that have a version with a public ACL.")
    is_blocked: bool = Field(description="Nothing is public, and nothing can be made so.")

    @property
    def sentences(self) -> list[str]:
        own = (f"Anyone may read {self.bucket}/{key}" for key in self.keys)
        return [*(it.sentence(self.bucket) for it in self.openings), *own]


class PublicChange(Request):
    action: Literal["open", "close", "block", "unblock"]
    path: str = Field(default="", description="A key, a folder with its slash, or nothing for all.")
    listing: bool = Field(default=False, description="With `open`: the names may be listed too.")
    old_versions: bool = Field(default=False, description="With `open`: S3's old versions too.")


class LinkRequest(Request):
    life_s: float = Field(default=LINK_LIFE_S, ge=1, le=LINK_LIFE_S_MAX)
    version: str | None = Field(default=None, description="Without it, the current one.")


class Link(Reply):
    url: str = Field(repr=False, description="Whoever has it may read this version.")
    version: str
    expires_at: datetime
    warnings: list[str]
