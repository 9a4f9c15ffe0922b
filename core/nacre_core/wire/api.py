"""The documents of the REST API for buckets, objects and the cluster."""

from datetime import datetime
from http import HTTPStatus
from typing import Literal

from pydantic import Field

from nacre_core.wire.documents import Reply, Request
from nacre_core.wire.errors import NacreError
from nacre_core.wire.names import Grouping, Health, NodeState, Standing
from nacre_core.wire.rules import (
    DAY_S,
    DAYS_MAX,
    RULES_MAX,
    Expiry,
    LifecycleRule,
    LifecycleRuleRequest,
    Lock,
    ObjectLock,
    ObjectLockRequest,
    Versioning,
)
from nacre_core.wire.sharing import Opening, Publicity

PAGE_ENTRIES_MAX = 1000
PROBLEM_TYPE = "application/problem+json"


class Problem(Reply):
    """An RFC 9457 problem document."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="What happened, and what to do next.")
    code: str = Field(description="A stable name for the kind of problem.")

    @classmethod
    def of(cls, error: NacreError) -> "Problem":
        title = HTTPStatus(error.status).phrase
        return cls(title=title, status=error.status, detail=error.detail, code=error.code)


class BucketSettings(Request):
    profile: str | None = Field(default=None, examples=["rs:4+2"])
    grouping: Grouping | None = None
    undo_s: float | None = Field(
        default=None, ge=0, le=DAYS_MAX * DAY_S, description="0 turns undo off."
    )
    quota_bytes: int | None = Field(default=None, ge=0, lt=2**62, description="0 removes it.")
    versioning: Versioning | None = None
    object_lock: ObjectLockRequest | None = Field(default=None, description="It stays on for good.")
    lifecycle: list[LifecycleRuleRequest] | None = Field(
        default=None, max_length=RULES_MAX, description="All of its rules."
    )


class Bucket(Reply):
    name: str
    profile: str
    grouping: Grouping
    created_at: datetime
    object_count: int
    size: int = Field(description="The objects' sizes added up, in bytes.")
    undo_s: float = Field(default=0, description="For so long, a change can be undone.")
    undo_count: int = Field(default=0, description="The versions that only undo keeps.")
    undo_bytes: int = Field(default=0, description="At most, since versions may share bytes.")
    quota_bytes: int | None = None
    used_bytes: int = Field(default=0, description="What a quota counts: all but its parity.")
    versioning: Versioning | None = None
    version_count: int = Field(default=0, description="S3's old versions and delete markers.")
    object_lock: ObjectLock | None = None
    lifecycle: list[LifecycleRule] = Field(default=[])
    deleted_at: datetime | None = None
    deposited_count: int = Field(default=0, description="Old versions that only a deposit keeps.")
    openings: list[Opening] = Field(default=[], description="Apart from its objects' own ACLs.")


class BucketPage(Reply):
    buckets: list[Bucket]
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


class ObjectInfo(Reply):
    bucket: str
    key: str
    size: int
    etag: str = Field(description="Quoted, as in the ETag header.")
    content_type: str
    metadata: dict[str, str]
    modified_at: datetime
    version: str | None = Field(default=None, description="Its id, if S3 has one for it.")


class Checksum(Reply):
    algorithm: str = Field(description="Such as sha256, md5 or crc32.")
    value: str = Field(description="In hex.")
    source: Literal["sender", "nacre"] | None = Field(description="Null if it is not recorded.")
    at: datetime | None = Field(description="When it was verified or computed.")
    is_composite: bool = Field(default=False, description="It is of its parts' checksums.")

    @property
    def origin(self) -> str:
        """As people read it."""
        if self.source is None or self.at is None:
            return "of the checksums of its parts" * self.is_composite
        how = (
            "given by the sender, and verified" if self.source == "sender" else "computed by Nacre"
        )
        return f"{how} at {self.at:%Y-%m-%d %H:%M:%S} UTC"


class ObjectDetail(ObjectInfo):
    health: Health = Field(description="`ok` means that no damage is known. An audit is proof.")
    segment_count: int
    stored_bytes: int
    pending_pages: int = Field(description="Edits that have not yet been patched in.")
    nodes: list[str]
    checked_at: datetime | None = Field(description="Since then, every byte has been audited.")
    lock: Lock | None = None
    expiry: Expiry | None = Field(default=None, description="By a lifecycle rule.")
    sha256: str | None = Field(default=None, description="In hex. Null until it is computed.")
    checksums: list[Checksum] = Field(default=[], description="All that are known.")
    is_public: bool = Field(default=False, description="Anyone may read it.")


class ObjectPage(Reply):
    objects: list[ObjectInfo]
    prefixes: list[str] = Field(description="Keys that share a start up to `delimiter`, as one.")
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")
    similar: str | None = Field(
        default=None, description="If it is empty: a prefix that differs only in its accents' form."
    )


class NodeInfo(Reply):
    name: str
    zone: str
    url: str
    online: bool
    problem: str | None
    free_bytes: int | None
    total_bytes: int | None
    kernel: str | None
    standing: Standing
    fault_count: int = Field(description="Fragments for which it was ever blamed.")
    away_since: datetime | None
    scrubbed_at: datetime | None = Field(description="When, by its own word, a scrub last ended.")
    state: NodeState = "active"
    fragment_count: int = 0
    held_bytes: int = 0
    safe_to_switch_off: bool = Field(default=False, description="It holds and gets nothing.")
    version: str | None = Field(default=None, description="Of Nacre, if the node says.")


class Status(Reply):
    cluster_id: str
    version: str
    kernel: str = Field(description="The gateway's: gfni, avx2, neon, portable or numpy.")
    default_profile: str
    nodes_tolerated: int = Field(description="Nodes that may be lost, under the default profile.")
    zones_tolerated: int = Field(description="Whole zones that may be lost, likewise.")
    auditor_online: bool
    nodes: list[NodeInfo]
    bucket_count: int
    object_count: int
    size: int
    segments_awaiting_repair: int
    segments_lost: int
    checked_since: datetime | None = Field(description="All was written or audited since then.")
    pass_period_s: float = Field(description="The time within which every byte is to be audited.")
    warnings: list[str]
    healthy: bool = Field(
        default=False, description="All data has its full tolerance now, and so has the catalog."
    )
    snapshot_at: datetime | None = Field(
        default=None, description="Of the catalog's last snapshot."
    )
    margin: int | None = Field(
        default=None, description="More nodes that may fail now, for the most endangered data."
    )
    catalog_problems: list[str] = Field(
        default=[], description="Of the catalog, its journal and its snapshots. Also in `warnings`."
    )
    shared_disks: list[list[str]] = Field(
        default=[], description="Groups of nodes that are on one disk, and would be lost together."
    )
    undo_count: int = Field(default=0, description="The versions that only undo keeps.")
    undo_bytes: int = Field(default=0, description="Their bytes at most, without parity.")
    changed_deposits: list[str] = Field(default=[], description="The first few folders.")
    public: list[Publicity] = Field(default=[], description="The first 100 buckets that have any.")


class PublicKey(Reply):
    public_key: str = Field(description="Ed25519, in hex. It signs reports and grants.")


class CollectionRequest(Request):
    accept_catalog: bool = Field(
        default=False,
        description="End a hold: keep this catalog, without what it cannot catch up on.",
    )
    delete_unknown: bool = Field(
        default=False, description="Also delete, for good, what the catalog does not know."
    )
    drop_snapshot: bool = Field(
        default=False, description="Give up the snapshot that a recovery can do without."
    )
    keep_undo: bool = Field(default=False, description="Leave what can still be restored.")


class Collection(Reply):
    """What one collection of dead fragments did."""

    fragments_deleted: int
    bytes_freed: int
    fragments_waiting: int = Field(
        description="Dead, but their nodes are away or cannot delete them."
    )
    fragments_unknown: int = Field(description="On a node but not in the catalog, and so kept.")
    held: str | None = Field(description="Why nothing was deleted, if the catalog is in doubt.")
    bytes_kept: int = Field(
        default=0, description="Always 0, since snapshots no longer keep deleted data."
    )
    undo_ended: int = Field(default=0, description="Versions that can no longer be restored.")
    bytes_written: int = Field(
        default=0, description="To merge or compact small objects. The gain is that much less."
    )
