"""Each REST call, with the name, parameters and docstring that both clients give its method.

To add a method, write its function here or in `file_calls`, and give it a line in each client.
"""

from collections.abc import Iterable, Mapping
from datetime import datetime
from urllib.parse import quote

from pydantic import ValidationError

from nacre.sdk.exchange import Call, Page, nothing, part, verbatim, whole
from nacre_core.wire import api, names, operations
from nacre_core.wire.access_keys import (
    AccessKey,
    AccessKeyPage,
    AccessKeyRequest,
    AdminSecrets,
    NewAccessKey,
    RevokedKey,
)
from nacre_core.wire.documents import Request
from nacre_core.wire.edits import MonitorState, Patching, Pins
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.grants import Grant, GrantInfo, GrantPage, GrantRequest, Revocation
from nacre_core.wire.reports import AuditRequest, AuditSummary, Report, ReportPage
from nacre_core.wire.rules import LifecycleRule, ObjectLock, Versioning
from nacre_core.wire.versions import RestoreRequest, RestoreStep, VersionInfo, VersionPage


def bucket_path(bucket: str) -> str:
    return f"/v1/buckets/{names.check_bucket_name(bucket)}"


def encoded_name(text: str) -> str:
    encoded = quote(names.utf8(text, "The name"), safe="")
    # Else the HTTP library would resolve them as steps in the path.
    return encoded.replace(".", "%2E") if encoded in (".", "..") else encoded


def object_path(bucket: str, key: str, route: str = "objects") -> str:
    return f"{bucket_path(bucket)}/{route}/{encoded_name(names.check_key(key))}"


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


def _unused(fields: Mapping[str, object]) -> set[str]:
    """Of the fields that the first release's gateways would refuse."""
    later = {"keep_undo", "add_only", "prefix", "bypass_governance"}
    return {name for name in later if not fields.get(name)}


def document(model: type[Request], **fields: object) -> bytes:
    try:
        return model(**fields).model_dump_json(exclude_none=True, exclude=_unused(fields)).encode()
    except ValidationError as error:
        first = error.errors()[0]
        field = f"`{first['loc'][-1]}`" if first["loc"] else "The request"
        advice = first["msg"].removeprefix("Value error, ")
        if first["type"] == "string_pattern_mismatch":
            advice = _FORMS.get(str(first["ctx"]["pattern"]).strip("^$"), advice)
        raise InvalidRequestError(
            f"{field} is not valid. {advice[0].upper()}{advice[1:]}."
        ) from None


def status() -> Call[api.Status]:
    return Call("GET", "/v1/status", whole(api.Status))


def create_bucket(
    name: str,
    *,
    profile: str | None = None,
    grouping: names.Grouping | None = None,
    undo_s: float | None = None,
    quota_bytes: int | None = None,
    versioning: Versioning | None = None,
    object_lock: ObjectLock | None = None,
    lifecycle: Iterable[LifecycleRule] | None = None,
) -> Call[api.Bucket]:
    """No error if the bucket exists with these settings."""
    plain = {"undo_s": undo_s, "quota_bytes": quota_bytes, "versioning": versioning}
    settings = _settings(object_lock, lifecycle, profile=profile, grouping=grouping, **plain)
    return Call("PUT", bucket_path(name), whole(api.Bucket), content=settings)


def change_bucket(
    name: str,
    *,
    profile: str | None = None,
    grouping: names.Grouping | None = None,
    undo_s: float | None = None,
    quota_bytes: int | None = None,
    versioning: Versioning | None = None,
    object_lock: ObjectLock | None = None,
    lifecycle: Iterable[LifecycleRule] | None = None,
) -> Call[api.Bucket]:
    """A profile holds for later writes. Stored objects keep theirs."""
    plain = {"undo_s": undo_s, "quota_bytes": quota_bytes, "versioning": versioning}
    settings = _settings(object_lock, lifecycle, profile=profile, grouping=grouping, **plain)
    return Call("PATCH", bucket_path(name), whole(api.Bucket), content=settings)


def _settings(
    lock: ObjectLock | None, rules: Iterable[LifecycleRule] | None, **plain: object
) -> bytes:
    own_lock = None if lock is None else lock.model_dump()
    own_rules = None if rules is None else [rule.model_dump() for rule in rules]
    return document(api.BucketSettings, object_lock=own_lock, lifecycle=own_rules, **plain)


def bucket(name: str) -> Call[api.Bucket]:
    return Call("GET", bucket_path(name), whole(api.Bucket))


def delete_bucket(name: str) -> Call[None]:
    return Call("DELETE", bucket_path(name), nothing)


def buckets(*, deleted: bool = False) -> Call[Page[api.Bucket]]:
    """With `deleted`, those that can be restored."""
    page = part(api.BucketPage, lambda it: Page(it.buckets, it.next))
    return Call("GET", "/v1/buckets", page, given_query(deleted=deleted))


def versions(
    bucket: str, key: str | None = None, *, prefix: str = "", deleted: bool = False
) -> Call[Page[VersionInfo]]:
    """By key, and then newest first. With `deleted`, the last of each key that is gone."""
    call = version_page(bucket, key, prefix=prefix, deleted=deleted)
    page = part(VersionPage, lambda it: Page(it.versions, it.next))
    return Call(call.method, call.path, page, call.query)


def version_page(
    bucket: str,
    key: str | None = None,
    *,
    prefix: str = "",
    delimiter: str = "",
    deleted: bool = False,
    after: str = "",
    limit: int = api.PAGE_ENTRIES_MAX,
) -> Call[VersionPage]:
    query = {"prefix": prefix, "delimiter": delimiter, "after": after, "limit": str(limit)}
    query |= given_query(key=None if key is None else names.check_key(key), deleted=deleted)
    return Call("GET", f"{bucket_path(bucket)}/versions", whole(VersionPage), query)


def restore_step(
    bucket: str,
    path: str = "",
    *,
    as_of: datetime | None = None,
    version: str | None = None,
    delete_later: bool = False,
    dry_run: bool = False,
    after: str = "",
) -> Call[RestoreStep]:
    """A few hundred keys of a `restore`."""
    names.utf8(path, "The path")
    flags = {"delete_later": delete_later, "dry_run": dry_run}
    asked = document(RestoreRequest, path=path, as_of=as_of, version=version, after=after, **flags)
    return Call("POST", f"{bucket_path(bucket)}/restore", whole(RestoreStep), content=asked)


def of_version(version: str | None) -> dict[str, str]:
    return {} if version is None else {"version": names.check_version(version)}


def given_query(**query: str | bool | None) -> dict[str, str]:
    """Without defaults, which an older gateway would refuse."""
    return {name: "true" if it is True else it for name, it in query.items() if it}


def list_page(
    bucket: str,
    *,
    prefix: str = "",
    delimiter: str = "",
    after: str = "",
    limit: int = api.PAGE_ENTRIES_MAX,
) -> Call[api.ObjectPage]:
    query = {"prefix": prefix, "delimiter": delimiter, "after": after, "limit": str(limit)}
    return Call("GET", f"{bucket_path(bucket)}/objects", whole(api.ObjectPage), query)


def put(
    path: str,
    content: object,
    headers: Mapping[str, str],
    content_type: str | None,
    metadata: Mapping[str, str] | None,
    query: Mapping[str, str],
) -> Call[api.ObjectInfo]:
    prefix = names.METADATA_HEADER_PREFIX
    described = {prefix + name: text for name, text in names.check_metadata(metadata or {}).items()}
    if content_type is not None:
        described["Content-Type"] = names.check_content_type(content_type)
    return Call("PUT", path, whole(api.ObjectInfo), query, {**headers, **described}, content)


def stat(bucket: str, key: str, *, version: str | None = None) -> Call[api.ObjectDetail]:
    path = object_path(bucket, key, "info")
    return Call("GET", path, whole(api.ObjectDetail), of_version(version))


def delete(
    bucket: str,
    key: str,
    *,
    if_match: str | None = None,
    version: str | None = None,
    bypass_governance: bool = False,
) -> Call[None]:
    query = of_version(version) | given_query(bypass_governance=bypass_governance)
    return Call("DELETE", object_path(bucket, key), nothing, query, conditions(if_match))


def audit(
    bucket: str | None = None,
    key: str | None = None,
    *,
    coverage: float = 1.0,
    repair: bool = True,
    wait: bool = True,
    prefix: str | None = None,
) -> Call[Report]:
    """Of one `key`, or of the folder `prefix`. Without `wait`, follow it with `report`."""
    prefix = None if prefix is None else names.check_prefix(prefix)
    key = None if key is None else names.check_key(key)
    bucket = None if bucket is None else names.check_bucket_name(bucket)
    asked = document(
        AuditRequest,
        bucket=bucket,
        key=key,
        prefix=prefix,
        coverage=coverage,
        repair=repair,
        wait=wait,
    )
    return Call("POST", "/v1/audits", whole(Report), content=asked, patient=True)


def report(report_id: str) -> Call[Report]:
    return Call("GET", f"/v1/audits/{encoded_name(report_id)}", whole(Report))


def report_json(report_id: str) -> Call[bytes]:
    """The very text that the cluster keeps, also if this release could not read it."""
    return Call("GET", f"/v1/audits/{encoded_name(report_id)}", verbatim)


def reports() -> Call[Page[AuditSummary]]:
    """Newest first."""
    return Call("GET", "/v1/audits", part(ReportPage, lambda it: Page(it.reports, it.next)))


def collect(
    *,
    accept_catalog: bool = False,
    delete_unknown: bool = False,
    drop_snapshot: bool = False,
    keep_undo: bool = False,
) -> Call[api.Collection]:
    """Frees all space that can safely be freed. Unless `keep_undo`, that ends undo."""
    asked = document(
        api.CollectionRequest,
        accept_catalog=accept_catalog,
        delete_unknown=delete_unknown,
        drop_snapshot=drop_snapshot,
        keep_undo=keep_undo,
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
    return Call("DELETE", f"/v1/grants/{encoded_name(grant_id)}", whole(Revocation))


def create_key(
    *,
    read_only: bool = False,
    buckets: Iterable[str] | None = None,
    label: str = "",
    add_only: bool = False,
    prefix: str = "",
    expires_at: datetime | None = None,
    bypass_governance: bool = False,
) -> Call[NewAccessKey]:
    """For all buckets, or those named. Only this reply has the key's secrets."""
    names.utf8(label, "The label")
    if buckets is not None:
        given = [buckets] if isinstance(buckets, str) else buckets
        buckets = [names.check_bucket_name(name) for name in given]
    asked = document(
        AccessKeyRequest,
        read_only=read_only,
        buckets=buckets,
        label=label,
        add_only=add_only,
        prefix=names.check_prefix(prefix),
        expires_at=expires_at,
        bypass_governance=bypass_governance,
    )
    return Call("POST", "/v1/keys", whole(NewAccessKey), content=asked)


def keys() -> Call[Page[AccessKey]]:
    return Call("GET", "/v1/keys", part(AccessKeyPage, lambda it: Page(it.keys, it.next)))


def revoke_key(access_key: str) -> Call[RevokedKey]:
    return Call("DELETE", f"/v1/keys/{encoded_name(access_key)}", whole(RevokedKey))


def rotate_token() -> Call[AdminSecrets]:
    """Replaces the administrator's token and S3 keys. This client's own then works no more."""
    return Call("POST", "/v1/token/rotation", whole(AdminSecrets))


def admin_secrets() -> Call[AdminSecrets]:
    """Only for a token from `nacre token show --proof`."""
    return Call("GET", "/v1/token", whole(AdminSecrets))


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
    return Call("PATCH", f"/v1/nodes/{encoded_name(name)}", whole(api.NodeInfo), content=asked)


def replace_node(
    name: str, *, url: str | None = None, zone: str | None = None
) -> Call[operations.Identity]:
    """Like `add_node`. What the old node held is moved or rebuilt."""
    asked = document(operations.Placing, url=url and url.removesuffix("/"), zone=zone)
    return Call(
        "POST",
        f"/v1/nodes/{encoded_name(name)}/replacement",
        whole(operations.Identity),
        content=asked,
    )


def may_stop_node(name: str) -> Call[operations.StopAdvice]:
    """Whether it may be stopped for a while just now, as for an upgrade."""
    if not name:
        raise InvalidRequestError("Name a node. `nacre nodes ls` lists them.")
    path = f"/v1/nodes/{encoded_name(name)}/may-stop"
    return Call("GET", path, whole(operations.StopAdvice), patient=True)


def remove_node(name: str) -> Call[None]:
    return Call("DELETE", f"/v1/nodes/{encoded_name(name)}", nothing, patient=True)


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
