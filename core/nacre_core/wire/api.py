"""The documents of the REST API for buckets, objects and the cluster."""

import json
from datetime import datetime
from http import HTTPStatus
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from nacre_core.wire.errors import InvalidRequestError, NacreError
from nacre_core.wire.names import Grouping, Health, NodeState, Standing

PAGE_ENTRIES_MAX = 1000
PROBLEM_TYPE = "application/problem+json"


class Reply(BaseModel):
    """Ignores unknown fields, so that an older client can read a newer server."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Request(BaseModel):
    """Refuses unknown fields and loose types, so that a typo is never silently dropped."""

    model_config = ConfigDict(frozen=True, defer_build=True, extra="forbid", strict=True)


Document = TypeVar("Document", bound=BaseModel)


def parse(model: type[Document], text: bytes) -> Document:
    """Takes JSON as editors save it, also with a byte-order mark or as UTF-16. None is `{}`."""
    try:
        return model.model_validate_json(text.decode(json.detect_encoding(text)) or "{}")
    except UnicodeDecodeError:
        raise InvalidRequestError("The JSON is not valid UTF-8. Encode it so.") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))[:60]
        field = f" at {place!r}" if place else ""
        advice = "Give an object with " + (", ".join(model.model_fields) or "no fields") + "."
        if len(first["loc"]) > 1:
            advice = "Places count from 0. See /v1/openapi.json for the fields."
        cause = first["msg"].removeprefix("Value error, ")
        raise InvalidRequestError(f"The JSON is not valid{field}: {cause}. {advice}") from None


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


class Bucket(Reply):
    name: str
    profile: str
    grouping: Grouping
    created_at: datetime
    object_count: int
    size: int = Field(description="The objects' sizes added up, in bytes.")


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


class ObjectDetail(ObjectInfo):
    health: Health = Field(description="`ok` means that no damage is known. An audit is proof.")
    segment_count: int
    stored_bytes: int
    pending_pages: int = Field(description="Edits that have not yet been patched in.")
    nodes: list[str]
    checked_at: datetime | None = Field(description="Since then, every byte has been audited.")


class ObjectPage(Reply):
    objects: list[ObjectInfo]
    prefixes: list[str] = Field(description="Keys that share a start up to `delimiter`, as one.")
    next: str | None = Field(description="Pass as `after` for the next page; null on the last.")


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
