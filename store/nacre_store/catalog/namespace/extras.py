"""What is kept with a bucket, an object or an upload, beyond what REST shows. Stored as JSON."""

from functools import lru_cache
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from nacre_core.wire.rules import (
    DEFAULT_UNDO_S,
    LifecycleRule,
    Lock,
    LockMode,
    ObjectLock,
    Versioning,
)
from nacre_core.wire.sharing import Opening, Right
from nacre_store.catalog.admin.clock import Deadline

Crc = Literal["CRC32", "CRC32C", "CRC64NVME"]
Algorithm = Literal[Crc, "MD5", "SHA1", "SHA256", "SHA512", "XXHASH64", "XXHASH3", "XXHASH128"]
ChecksumType = Literal["FULL_OBJECT", "COMPOSITE"]
# In base64, by algorithm.
DigestTexts = dict[Algorithm, str]


class _Stored(BaseModel):
    """Its empty defaults come from factories, since pydantic would make a deep copy of each."""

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


class Digest(_Stored):
    """Of all of a version's bytes."""

    value: str  # base64
    at: float
    is_sender_s: bool = False


class CorsRule(_Stored):
    origins: list[str]
    methods: list[str]
    headers: list[str] = Field(default_factory=list)
    exposed: list[str] = Field(default_factory=list)
    max_age_s: int | None = None
    id: str | None = None


class PublicBlocks(_Stored):
    """S3's four switches."""

    refuses_acls: bool = False
    ignores_acls: bool = False
    refuses_policy: bool = False
    ignores_policy: bool = False


class Sharing(_Stored):
    """All that a bucket's settings say about anonymous callers."""

    openings: list[Opening] = Field(default_factory=list)  # its policy
    policy: str = ""  # the same, as it was sent over S3, if it was
    lists_by_acl: bool = False
    blocks: PublicBlocks | None = PublicBlocks()  # None once S3 has deleted them
    ownership: str | None = "BucketOwnerPreferred"

    @property
    def switches(self) -> PublicBlocks:
        return self.blocks or PublicBlocks()

    @property
    def has_acls(self) -> bool:
        return self.ownership != "BucketOwnerEnforced"

    @property
    def heeds_acls(self) -> bool:
        return self.has_acls and not self.switches.ignores_acls

    @property
    def is_guarded(self) -> bool:
        return any(dict(self.switches).values())

    @property
    def in_force(self) -> list[Opening]:
        found = [] if self.switches.ignores_policy else self.openings
        if self.lists_by_acl and self.heeds_acls:
            return [*found, Opening(right="list", path="", is_prefix=True)]
        return found

    def allows(self, right: Right, path: str) -> bool:
        return any(it.right == right and it.covers(path) for it in self.in_force)

    def is_within(self, other: "Sharing") -> bool:
        """Whether it opens nothing that the other does not, and lifts none of its guards."""
        switches = zip(dict(self.switches).values(), dict(other.switches).values(), strict=True)
        return (
            set(self.openings) <= set(other.openings)
            and self.lists_by_acl <= other.lists_by_acl
            and self.has_acls <= other.has_acls
            and all(own >= old for own, old in switches)
        )


class BucketExtras(_Stored):
    region: str = ""  # only a name, given at creation
    tags: dict[str, str] = Field(default_factory=dict)
    older_tolerance: int | None = None  # the least of its earlier profiles, until it is recoded
    undo_s: float = DEFAULT_UNDO_S
    quota_bytes: int = 0
    versioning: Versioning | None = None
    object_lock: ObjectLock | None = None
    lifecycle: list[LifecycleRule] = Field(default_factory=list)
    lifecycle_set: Deadline | None = None
    locked: Deadline | None = None  # the end of its last compliance lock
    deleted_uptime_s: float | None = None
    namesakes: int = 0  # that had this row before it
    cors: list[CorsRule] = Field(default_factory=list)
    sharing: Sharing = Field(default_factory=Sharing)

    @classmethod
    @lru_cache(maxsize=256)  # since every request needs its bucket's
    def load(cls, text: str | None) -> Self:
        return super().load(text)


class Version(_Stored):
    """A version's place in the history of its key."""

    id: str  # begins with the time, so ids sort by age
    is_numbered: bool = False  # else S3 knows it as `null`
    uptime_s: float | None = None  # when it was written
    key_since: float | None = None  # if the key was there before that, and has been ever since
    # When it stopped being current, became so again, stopped again, and so on.
    turns: list[float] = Field(default_factory=list)
    turned_uptime_s: float = 0
    origin: str | None = None  # the version that it was restored from
    # When that one, or an earlier copy of it, was current.
    like: list[tuple[float, float]] = Field(default_factory=list)


class VersionLock(_Stored):
    mode: LockMode | None = None
    until: Deadline | None = None
    legal_hold: bool | None = None


class Extras(_Stored):
    headers: dict[str, str] = Field(default_factory=dict)  # such as cache-control
    tags: dict[str, str] = Field(default_factory=dict)
    checksum: Checksum | None = None
    part_count: int = 0  # 0 unless it is, unedited, what a multipart upload made
    version: Version | None = None  # None if it is from before there were versions
    lock: VersionLock | None = None
    digests: dict[Algorithm, Digest] = Field(default_factory=dict)
    # Those that list this version. One that is not closed keeps it.
    deposits: list[str] = Field(default_factory=list)
    is_public: bool = False  # by its own ACL
    storage_class: str = "STANDARD"  # only a label


class Description(_Stored):
    """All that a writer says of a new object, apart from its name and its bytes."""

    content_type: str
    metadata: dict[str, str] = Field(default_factory=dict)
    headers: dict[str, str] = Field(default_factory=dict)
    tags: dict[str, str] = Field(default_factory=dict)
    lock: Lock | None = None
    is_public: bool = False
    storage_class: str = "STANDARD"


class UploadPlan(_Stored):
    description: Description
    algorithm: Algorithm | None = None
    type: ChecksumType = "FULL_OBJECT"
    owner: str | None = None  # the access key that began it
    sha256: str | None = None  # of the whole, in hex, by its sender's word
    origin: str = ""
