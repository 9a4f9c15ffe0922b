"""The documents for files as their owners see them: digests, and uploads that can be resumed."""

from typing import Annotated, Literal

from pydantic import Field

from nacre_core.wire.api import ObjectInfo
from nacre_core.wire.documents import Reply, Request

DigestName = Literal["md5", "sha1", "sha256", "sha512"]
Sha256 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]

PARTS_MAX = 10_000


class FileInfo(ObjectInfo):
    digests: dict[str, str] = Field(description="Those that are known, in hex, by algorithm.")
    is_lost: bool = Field(description="An audit has found that it cannot be read.")

    @property
    def is_folder(self) -> bool:
        return is_folder_marker(self.key, self.size)


class FilePage(Reply):
    files: list[FileInfo]
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


class DigestRequest(Request):
    algorithms: list[DigestName] = Field(default=["sha256"], min_length=1, max_length=4)
    reread: bool = Field(default=False, description="Compute even those that are known.")
    version: str | None = None


class MetadataChange(Request):
    metadata: dict[str, str] = Field(description="It takes the place of all that there was.")


class UploadRequest(Request):
    key: str
    sha256: Sha256 = Field(description="Of the whole file. It is verified on completion.")
    content_type: str | None = None
    metadata: dict[str, str] = Field(default={})
    origin: str = Field(default="", max_length=64, description="For the sender, to find it again.")


class Upload(Reply):
    id: str
    key: str
    sha256: str | None = Field(description="Null if it was begun over S3.")
    metadata: dict[str, str]
    origin: str


class UploadPage(Reply):
    uploads: list[Upload]
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


class UploadParts(Reply):
    sizes: dict[int, int] = Field(description="By the part's number.")


def is_folder_marker(key: str, size: int) -> bool:
    """How rclone and others keep an empty folder."""
    return key.endswith("/") and not size
