"""What is kept with a bucket, an object or an upload, beyond what REST shows. Stored as JSON."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

Crc = Literal["CRC32", "CRC32C", "CRC64NVME"]
Algorithm = Literal[Crc, "MD5", "SHA1", "SHA256", "SHA512", "XXHASH64", "XXHASH3", "XXHASH128"]
ChecksumType = Literal["FULL_OBJECT", "COMPOSITE"]
# In base64, by algorithm.
DigestTexts = dict[Algorithm, str]


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def load(cls, text: str | None) -> Self:
        return cls.model_validate_json(text or "{}")

    def dump(self) -> str:
        return self.model_dump_json(exclude_defaults=True)


class Checksum(_Stored):
    algorithm: Algorithm
    value: str  # base64
    type: ChecksumType = "FULL_OBJECT"


class BucketExtras(_Stored):
    region: str = ""  # only a name, given at creation
    tags: dict[str, str] = {}
    older_tolerance: int | None = None  # the least of its earlier profiles, until it is recoded


class Extras(_Stored):
    headers: dict[str, str] = {}  # such as cache-control
    tags: dict[str, str] = {}
    checksum: Checksum | None = None
    part_count: int = 0  # 0 unless it is, unedited, what a multipart upload made


class Description(_Stored):
    """All that a writer says of a new object, apart from its name and its bytes."""

    content_type: str
    metadata: dict[str, str] = {}
    headers: dict[str, str] = {}
    tags: dict[str, str] = {}


class UploadPlan(_Stored):
    description: Description
    algorithm: Algorithm | None = None
    type: ChecksumType = "FULL_OBJECT"
