"""Each REST call, with the name, parameters and docstring that both clients give its method.

To add a method, write its function here and give it a line in each client.
"""

from collections.abc import Iterable, Mapping
from urllib.parse import quote

from pydantic import ValidationError

from nacre.sdk.exchange import Call, Page, nothing, part, verbatim, whole
from nacre_core.wire import api, names, operations
from nacre_core.wire.access_keys import (
    AccessKey,
    AccessKeyPage,
    AccessKeyRequest,
    NewAccessKey,
    RevokedKey,
)
from nacre_core.wire.edits import MonitorState, Patching, Pins
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.grants import Grant, GrantInfo, GrantPage, GrantRequest, Revocation
from nacre_core.wire.reports import AuditRequest, AuditSummary, Report, ReportPage


def _bucket_path(bucket: str) -> str:
    return f"/v1/buckets/{names.check_bucket_name(bucket)}"


def _encoded(text: str) -> str:
    encoded = quote(names.utf8(text, "The name"), safe="")
    # Else the HTTP library would resolve them as steps in the path.
    return encoded.replace(".", "%2E") if encoded in (".", "..") else encoded


def object_path(bucket: str, key: str, route: str = "objects") -> str:
    return f"{_bucket_path(bucket)}/{route}/{_encoded(names.check_key(key))}"


def conditions(if_match: str | None, if_none_match: str | None = None) -> dict[str, str]:
    given = {"If-Match": if_match, "If-None-Match": if_none_match}
    headers = {name: value.strip() for name, value in given.items() if value is not None}
    if not all(value and value.isascii() and value.isprintable() for value in headers.values()):
        raise InvalidRequestError("A condition takes an ETag as the cluster gave it, or `*`.")
    return headers


_FORMS = {
    names.NODE_URL: "Write it as https://HOST:PORT, or with http://",
    names.NODE_NAME: "Use up to 63 lower-case letters, digits, dots and hyphens",
    names.ZONE: "Use up to 63 letters, digits, dots, hyphens and underscores",
}


def document(model: type[api.Request], **fields: object) -> bytes:
    try:
        return model(**fields).model_dump_json(exclude_none=True).encode()
    except ValidationError as error:
        first = error.errors()[0]
        field, advice = first["loc"][-1], first["msg"].removeprefix("Value error, ")
        if first["type"] == "string_pattern_mismatch":
            advice = _FORMS.get(str(first["ctx"]["pattern"]).strip("^$"), advice)
        raise InvalidRequestError(f"`{field}` is not valid. {advice}.") from None


def status() -> Call[api.Status]:
    return Call("GET", "/v1/status", whole(api.Status))


def create_bucket(
    name: str, *, profile: str | None = None, grouping: names.Grouping | None = None
) -> Call[api.Bucket]:
    """No error if the bucket exists with these settings."""
    settings = document(api.BucketSettings, profile=profile, grouping=grouping)
    return Call("PUT", _bucket_path(name), whole(api.Bucket), content=settings)


def change_bucket(
    name: str, *, profile: str | None = None, grouping: names.Grouping | None = None
) -> Call[api.Bucket]:
    """For later writes. Stored objects keep their settings."""
    settings = document(api.BucketSettings, profile=profile, grouping=grouping)
    return Call("PATCH", _bucket_path(name), whole(api.Bucket), content=settings)


def bucket(name: str) -> Call[api.Bucket]:
    return Call("GET", _bucket_path(name), whole(api.Bucket))


def delete_bucket(name: str) -> Call[None]:
    return Call("DELETE", _bucket_path(name), nothing)


def buckets() -> Call[Page[api.Bucket]]:
    return Call("GET", "/v1/buckets", part(api.BucketPage, lambda it: Page(it.buckets, it.next)))


def list_page(
    bucket: str,
    *,
    prefix: str = "",
    delimiter: str = "",
    after: str = "",
    limit: int = api.PAGE_ENTRIES_MAX,
) -> Call[api.ObjectPage]:
    query = {"prefix": prefix, "delimiter": delimiter, "after": after, "limit": str(limit)}
    return Call("GET", f"{_bucket_path(bucket)}/objects", whole(api.ObjectPage), query)


def put(
    path: str,
    content: object,
    headers: Mapping[str, str],
    content_type: str | None,
    metadata: Mapping[str, str] | None,
) -> Call[api.ObjectInfo]:
    prefix = names.METADATA_HEADER_PREFIX
    described = {prefix + name: text for name, text in names.check_metadata(metadata or {}).items()}
    if content_type is not None:
        described["Content-Type"] = names.check_content_type(content_type)
    return Call(
        "PUT", path, whole(api.ObjectInfo), headers={**headers, **described}, content=content
    )


def stat(bucket: str, key: str) -> Call[api.ObjectDetail]:
    return Call("GET", object_path(bucket, key, "info"), whole(api.ObjectDetail))


def delete(bucket: str, key: str, *, if_match: str | None = None) -> Call[None]:
    return Call("DELETE", object_path(bucket, key), nothing, headers=conditions(if_match))


def audit(
    bucket: str | None = None,
    key: str | None = None,
    *,
    coverage: float = 1.0,
    repair: bool = True,
    wait: bool = True,
) -> Call[Report]:
    """Without `wait`, the report has no verdict yet: follow it with `report`."""
    key = None if key is None else names.check_key(key)
    bucket = None if bucket is None else names.check_bucket_name(bucket)
    asked = document(
        AuditRequest, bucket=bucket, key=key, coverage=coverage, repair=repair, wait=wait
    )
    return Call("POST", "/v1/audits", whole(Report), content=asked, patient=True)


def report(report_id: str) -> Call[Report]:
    return Call("GET", f"/v1/audits/{_encoded(report_id)}", whole(Report))


def report_json(report_id: str) -> Call[bytes]:
    """The very text that the cluster keeps, also if this release could not read it."""
    return Call("GET", f"/v1/audits/{_encoded(report_id)}", verbatim)


def reports() -> Call[Page[AuditSummary]]:
    """Newest first."""
    return Call("GET", "/v1/audits", part(ReportPage, lambda it: Page(it.reports, it.next)))


def collect(
    *, accept_catalog: bool = False, delete_unknown: bool = False, drop_snapshot: bool = False
) -> Call[api.Collection]:
    """Frees all space that can safely be freed."""
    asked = document(
        api.CollectionRequest,
        accept_catalog=accept_catalog,
        delete_unknown=delete_unknown,
        drop_snapshot=drop_snapshot,
    )
    return Call("POST", "/v1/gc", whole(api.Collection), content=asked, patient=True)


def monitor() -> Call[MonitorState]:
    return Call("GET", "/v1/monitor", whole(MonitorState))


def pin_monitor(
    *, period_s: float | None = None, threshold_bytes: int | None = None
) -> Call[MonitorState]:
    """Fixes α and β. One that is not given adapts."""
    pins = document(Pins, period_s=period_s, threshold_bytes=threshold_bytes)
    return Call("PUT", "/v1/monitor/pins", whole(MonitorState), content=pins)


def patch() -> Call[Patching]:
    """Patches all pending pages in now."""
    return Call("POST", "/v1/monitor/patch", whole(Patching), patient=True)


def public_key() -> Call[str]:
    """In hex. It verifies the cluster's reports."""
    return Call("GET", names.PUBLIC_KEY_PATH, part(api.PublicKey, lambda it: it.public_key))


def create_grant(bucket: str, *, days: float = 30, label: str = "") -> Call[Grant]:
    """Its JSON is the file for `nacre audit --grant`, and a secret."""
    names.utf8(label, "The label")
    asked = document(GrantRequest, bucket=names.check_bucket_name(bucket), days=days, label=label)
    return Call("POST", "/v1/grants", whole(Grant), content=asked, patient=True)


def grants() -> Call[Page[GrantInfo]]:
    return Call("GET", "/v1/grants", part(GrantPage, lambda it: Page(it.grants, it.next)))


def revoke_grant(grant_id: str) -> Call[Revocation]:
    return Call("DELETE", f"/v1/grants/{_encoded(grant_id)}", whole(Revocation))


def create_key(
    *, read_only: bool = False, buckets: Iterable[str] | None = None, label: str = ""
) -> Call[NewAccessKey]:
    """For all buckets, or those named. Only this reply has the key's secrets."""
    names.utf8(label, "The label")
    if buckets is not None:
        given = [buckets] if isinstance(buckets, str) else buckets
        buckets = [names.check_bucket_name(name) for name in given]
    asked = document(AccessKeyRequest, read_only=read_only, buckets=buckets, label=label)
    return Call("POST", "/v1/keys", whole(NewAccessKey), content=asked)


def keys() -> Call[Page[AccessKey]]:
    return Call("GET", "/v1/keys", part(AccessKeyPage, lambda it: Page(it.keys, it.next)))


def revoke_key(access_key: str) -> Call[RevokedKey]:
    return Call("DELETE", f"/v1/keys/{_encoded(access_key)}", whole(RevokedKey))


def nodes() -> Call[list[api.NodeInfo]]:
    return Call("GET", "/v1/nodes", part(operations.NodeList, lambda it: it.nodes))


def add_node(name: str, url: str, *, zone: str | None = None) -> Call[operations.Identity]:
    """Its JSON is the node.json for the node's directory, and a secret."""
    asked = document(operations.NodeRequest, name=name, url=url.removesuffix("/"), zone=zone)
    return Call("POST", "/v1/nodes", whole(operations.Identity), content=asked)


def change_node(
    name: str, *, url: str | None = None, zone: str | None = None, draining: bool | None = None
) -> Call[api.NodeInfo]:
    asked = document(
        operations.NodeChange, url=url and url.removesuffix("/"), zone=zone, draining=draining
    )
    return Call("PATCH", f"/v1/nodes/{_encoded(name)}", whole(api.NodeInfo), content=asked)


def replace_node(
    name: str, *, url: str | None = None, zone: str | None = None
) -> Call[operations.Identity]:
    """Like `add_node`. What the old node held is moved or rebuilt."""
    asked = document(operations.Placing, url=url and url.removesuffix("/"), zone=zone)
    return Call(
        "POST", f"/v1/nodes/{_encoded(name)}/replacement", whole(operations.Identity), content=asked
    )


def remove_node(name: str) -> Call[None]:
    return Call("DELETE", f"/v1/nodes/{_encoded(name)}", nothing, patient=True)


def jobs() -> Call[list[operations.Job]]:
    return Call("GET", "/v1/jobs", part(operations.JobList, lambda it: it.jobs))


def rebalance() -> Call[operations.Job]:
    return _start_job("rebalance")


def recode(bucket: str) -> Call[operations.Job]:
    """Begins to write anew whatever the bucket holds under an earlier profile."""
    return _start_job("recode", bucket)


def _start_job(kind: str, bucket: str | None = None) -> Call[operations.Job]:
    bucket = None if bucket is None else names.check_bucket_name(bucket)
    asked = document(operations.JobRequest, kind=kind, bucket=bucket)
    return Call("POST", "/v1/jobs", whole(operations.Job), content=asked)


def snapshot() -> Call[operations.Snapshot]:
    """Copies the catalog to the nodes now."""
    return Call("POST", "/v1/snapshots", whole(operations.Snapshot), patient=True)


def histories(*, take_over: bool = False) -> Call[operations.Histories]:
    """If the catalog has two histories, lists the changes that only one has."""
    asked = document(operations.HistoriesRequest, take_over=take_over)
    return Call("POST", "/v1/histories", whole(operations.Histories), content=asked, patient=True)
