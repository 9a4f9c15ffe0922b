"""Which operation a request asks for. Nothing is ignored that would change its meaning."""

import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from starlette.responses import Response

from nacre_core.runtime.http import unheeded
from nacre_core.runtime.http.unheeded import CONDITIONS
from nacre_gateway.s3 import (
    acls,
    buckets,
    copying,
    cors,
    deleting,
    describing,
    features,
    listings,
    locking,
    multipart,
    publishing,
    reading,
    rules,
    tagging,
    writing,
)
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error, lacking
from nacre_gateway.s3.head import Head, check_name, version_in
from nacre_store.api import not_public

Handler = Callable[[Call], Awaitable[Response]]


class _Operation(NamedTuple):
    run: Handler
    takes: tuple[str, ...] = ()
    heeds: tuple[str, ...] = ()  # the conditions that it reads, by how their names begin


_LIST = listings.PARAMETERS
_VERSION = ("versionId",)
_READ = _Operation(reading.get, ("partNumber", *_VERSION, *describing.OVERRIDES), CONDITIONS)
_PART = ("partNumber",)
_OFFSET = "x-amz-write-offset-bytes"
_OF_SOURCE = f"{copying.SOURCE_HEADER}-"
_LOCK = locking.HEADER_PREFIX
_OF_DELETE = (*CONDITIONS, "x-amz-if-match-size", "x-amz-if-match-last-modified-time")
_OWN_CONDITIONS = ("x-amz-if-", _OFFSET, f"{_OF_SOURCE}if-", f"{_OF_SOURCE}range")
# Every query parameter that S3 has on any operation, in lower case.
_PARAMETERS = frozenset(
    """
    abac accelerate acl analytics annotation annotation-prefix annotationname attributes
    bucket-region continuation-token cors delete delimiter encoding-type encryption fetch-owner
    id intelligent-tiering inventory key-marker legal-hold lifecycle list-type location logging
    marker max-annotation-results max-buckets max-directory-buckets max-keys max-parts
    max-uploads metadataannotationtable metadataconfiguration metadatainventorytable
    metadatajournaltable metadatatable metrics notification object-lock ownershipcontrols
    part-number-marker partnumber policy policystatus prefix publicaccessblock renameobject
    replication requestpayment restore retention select select-type session start-after tagging
    torrent upload-id-marker uploadid uploads version-id-marker versionid versioning versions
    website
    """.split()  # noqa: SIM905
)

# By what the path names and the method, then by subresource. The plain operation is under "".
_OPERATIONS: dict[tuple[str, str], dict[str, _Operation]] = {
    ("service", "GET"): {
        "": _Operation(
            buckets.list_all,
            (*_LIST, "max-keys", "max-buckets", "continuation-token", "bucket-region"),
        ),
    },
    ("bucket", "GET"): {
        "": _Operation(listings.objects_v1, (*_LIST, "max-keys", "marker")),
        "list-type": _Operation(
            listings.objects_v2,
            (*_LIST, "max-keys", "continuation-token", "start-after", "fetch-owner"),
        ),
        "versions": _Operation(
            listings.versions, (*_LIST, "max-keys", "key-marker", "version-id-marker")
        ),
        "uploads": _Operation(
            listings.uploads, (*_LIST, "max-uploads", "key-marker", "upload-id-marker")
        ),
        "versioning": _Operation(rules.get_versioning),
        "lifecycle": _Operation(rules.get_lifecycle),
        "object-lock": _Operation(locking.get_configuration),
        "location": _Operation(buckets.location),
        "tagging": _Operation(tagging.get_of_bucket),
        "acl": _Operation(acls.get),
        "cors": _Operation(cors.get),
        "policy": _Operation(publishing.get_policy),
        "policyStatus": _Operation(publishing.get_status),
        "publicAccessBlock": _Operation(publishing.get_blocks),
        "ownershipControls": _Operation(publishing.get_ownership),
        **{name: _Operation(partial(features.probe, name)) for name in features.PROBES},
    },
    ("bucket", "HEAD"): {"": _Operation(buckets.head)},
    ("bucket", "PUT"): {
        "": _Operation(buckets.create, (), (locking.ENABLED_HEADER,)),
        "versioning": _Operation(rules.put_versioning),
        "lifecycle": _Operation(rules.put_lifecycle),
        "object-lock": _Operation(locking.put_configuration),
        "tagging": _Operation(tagging.put_on_bucket),
        "acl": _Operation(acls.put),
        "cors": _Operation(cors.put),
        "policy": _Operation(publishing.put_policy),
        "publicAccessBlock": _Operation(publishing.put_blocks),
        "ownershipControls": _Operation(publishing.put_ownership),
    },
    ("bucket", "POST"): {"delete": _Operation(deleting.delete_many)},
    ("bucket", "DELETE"): {
        "": _Operation(buckets.delete),
        "lifecycle": _Operation(rules.delete_lifecycle),
        "tagging": _Operation(tagging.delete_from_bucket),
        "cors": _Operation(cors.delete),
        "policy": _Operation(publishing.delete_policy),
        "publicAccessBlock": _Operation(publishing.delete_blocks),
        "ownershipControls": _Operation(publishing.delete_ownership),
    },
    ("object", "GET"): {
        "": _READ,
        "attributes": _Operation(reading.attributes, _VERSION, CONDITIONS),
        "tagging": _Operation(tagging.get_of_object, _VERSION, CONDITIONS),
        "acl": _Operation(acls.get, _VERSION),
        "retention": _Operation(locking.get_retention, _VERSION),
        "legal-hold": _Operation(locking.get_legal_hold, _VERSION),
        "uploadId": _Operation(multipart.list_parts, ("max-parts", "part-number-marker")),
    },
    ("object", "HEAD"): {"": _READ},
    ("object", "PUT"): {
        "": _Operation(writing.put, (), (*CONDITIONS, _OFFSET, _LOCK)),
        "tagging": _Operation(tagging.put_on_object, _VERSION, CONDITIONS),
        "acl": _Operation(acls.put, _VERSION),
        "retention": _Operation(locking.put_retention, _VERSION),
        "legal-hold": _Operation(locking.put_legal_hold, _VERSION),
        "uploadId": _Operation(multipart.put_part, _PART),
    },
    ("object", "COPY"): {
        "": _Operation(copying.copy_object, (), (*CONDITIONS, _OFFSET, _OF_SOURCE, _LOCK)),
        "uploadId": _Operation(copying.copy_part, _PART, (_OF_SOURCE,)),
    },
    ("object", "POST"): {
        "uploads": _Operation(multipart.begin, (), (_LOCK,)),
        "uploadId": _Operation(multipart.complete, (), CONDITIONS),
    },
    ("object", "DELETE"): {
        "": _Operation(deleting.delete, _VERSION, _OF_DELETE),
        "tagging": _Operation(tagging.delete_from_object, _VERSION, CONDITIONS),
        "uploadId": _Operation(multipart.abort, (), ("x-amz-if-match-initiated-time",)),
    },
}
_FOR_ANYONE = reading.get, listings.objects_v1, listings.objects_v2, buckets.head


def choose(head: Head) -> tuple[str, Handler]:
    """The subresource that names the operation, and its handler."""
    level = "object" if head.key else "bucket" if head.bucket else "service"
    if head.method == "COPY" or (level, head.method) not in _OPERATIONS:
        raise S3Error("MethodNotAllowed", f"S3 has no {head.method} for this path.")
    is_copy = (level, head.method) == ("object", "PUT") and copying.SOURCE_HEADER in head.headers
    offered = _OPERATIONS[level, "COPY" if is_copy else head.method]
    subresource = next((name for name in head.query if name in offered), "")
    operation = offered.get(subresource)
    known = (subresource, *operation.takes) if operation else ()
    if stray := [name for name in head.query if name not in known and _has_meaning(head, name)]:
        raise lacking(f"{head.method} with the parameter {stray[0][:40]!r} on this {level}")
    if operation is None or "" in head.query:
        raise lacking(f"this {head.method}")
    _refuse_unheeded(head, operation)
    version_in(head.query.get("versionId"))
    if operation.run is buckets.create:
        buckets.check_new_name(head.bucket)
    elif head.bucket:
        check_name(head.bucket, head.key)
    return subresource, operation.run


def choose_unsigned(head: Head) -> Handler:
    """The store then decides whether this bucket or object is public."""
    with contextlib.suppress(S3Error):
        if (run := choose(head)[1]) in _FOR_ANYONE:
            return run
    raise not_public()


def _has_meaning(head: Head, name: str) -> bool:
    """Or may have. On a write, a name without a value could be an operation that we do not know."""
    if name.startswith("x-"):  # which S3 leaves to clients, for their own logs
        return False
    is_bare_write = head.method not in ("GET", "HEAD") and not head.query[name]
    return is_bare_write or name.lower() in _PARAMETERS or name.startswith("response-")


def _refuse_unheeded(head: Head, operation: _Operation) -> None:
    own = [name for name in head.headers if name.startswith(_OWN_CONDITIONS)]
    of_locks = (
        it for it in head.headers.items() if it[0].startswith((_LOCK, locking.ENABLED_HEADER))
    )
    own += (name for name, value in of_locks if value.lower() not in ("", "off", "false"))
    for name in (*unheeded.conditions(head.method, head.headers), *own):
        if not name.startswith(operation.heeds):
            raise lacking(f"{name[:60]} on this operation")
