"""Each REST call as a value, and what its reply means. Both clients send these."""

import contextlib
import ssl
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from nacre.sdk.discovery import Address
from nacre_core import __version__
from nacre_core.wire import api, names, operations
from nacre_core.wire.access_keys import AccessKey, AccessKeyPage, AccessKeyRequest, NewAccessKey
from nacre_core.wire.edits import MonitorState, Patching, Pins
from nacre_core.wire.errors import (
    InvalidRequestError,
    NacreError,
    SetupError,
    UnreachableError,
    error_class,
)
from nacre_core.wire.grants import Grant, GrantPage, GrantRequest, Revocation
from nacre_core.wire.reports import AuditRequest, Report, ReportPage

Model = TypeVar("Model", bound=BaseModel)

DEFAULT_TIMEOUT_S = 120.0
_CONNECT_TIMEOUT_S = 10.0


class Nothing(api.Reply):
    """The reply to a call that answers with no content."""


@dataclass(frozen=True)
class Call(Generic[Model]):
    method: str
    path: str
    model: type[Model]
    query: Mapping[str, str | int] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    content: Any = None
    patient: bool = False  # takes as long as the cluster's data needs

    def request(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        return http.build_request(
            self.method,
            self.path,
            params={
                name: names.utf8(str(value), f"`{name}`").decode()
                for name, value in self.query.items()
                if value != ""
            },
            headers=[(name.encode(), value.encode()) for name, value in self.headers.items()],
            content=self.content,
            timeout=httpx.Timeout(None, connect=http.timeout.connect)
            if self.patient
            else http.timeout,
        )

    def result(self, response: httpx.Response) -> Model:
        raise_for_problem(response)
        try:
            return self.model.model_validate_json(response.content or b"{}")
        except ValidationError:
            raise _foreign(response) from None


def http_options(address: Address, timeout_s: float) -> dict[str, Any]:
    return {
        "base_url": address.url,
        "headers": {
            "Authorization": f"Bearer {address.token}",
            "User-Agent": f"nacre/{__version__}",
            "Accept-Encoding": "identity",
        },
        "timeout": httpx.Timeout(timeout_s, connect=min(timeout_s, _CONNECT_TIMEOUT_S)),
        # A proxy named in the environment must not be shown a local cluster's token.
        "trust_env": not address.is_loopback,
        "verify": _trust(address),
    }


def _trust(address: Address) -> ssl.SSLContext | bool:
    if not address.url.startswith("https:"):
        return False  # spares loading the certificates, which no redirect can come to need
    if address.ca_file is None:
        return True
    try:
        context = ssl.create_default_context(cafile=address.ca_file)
    except OSError:
        raise SetupError(
            f"Cannot read certificates from {address.ca_file}. Give a file in PEM as NACRE_CA_FILE."
        ) from None
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    # A local cluster is known by its very certificate, whatever names that gives.
    context.check_hostname = not address.pinned
    return context


@contextlib.contextmanager
def reaching(url: str) -> Iterator[None]:
    """Turns httpx's failures into our own."""
    try:
        yield
    except (httpx.ConnectError, httpx.ConnectTimeout) as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise SetupError(
                f"The certificate of {url} is not trusted: {error}. Use a name that it gives, "
                "and set NACRE_CA_FILE to it or to its issuer's."
            ) from error
        raise UnreachableError(
            f"Cannot connect to {url}: {error or 'timed out'}. "
            "Check that the cluster is running, and NACRE_URL."
        ) from error
    except httpx.RequestError as error:
        raise UnreachableError(
            f"The connection to {url} broke ({type(error).__name__}). A write may or may not "
            "have been made. Check the cluster with `nacre status`, then retry."
        ) from error


def raise_for_problem(response: httpx.Response) -> None:
    if response.is_success:
        return
    try:
        problem = api.Problem.model_validate_json(response.content)
    except ValidationError:
        raise _foreign(response) from None
    raise error_class(problem.code)(problem.detail, headers=response.headers)


def _foreign(response: httpx.Response) -> NacreError:
    return UnreachableError(
        f"{response.url.netloc.decode()} answered with status {response.status_code}, but not as "
        "Nacre does. Check NACRE_URL, and any proxy on the way."
    )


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
    return Call("GET", "/v1/status", api.Status)


def set_bucket(
    method: str, bucket: str, profile: str | None, grouping: names.Grouping | None
) -> Call[api.Bucket]:
    settings = document(api.BucketSettings, profile=profile, grouping=grouping)
    return Call(method, _bucket_path(bucket), api.Bucket, content=settings)


def bucket(name: str) -> Call[api.Bucket]:
    return Call("GET", _bucket_path(name), api.Bucket)


def delete_bucket(name: str) -> Call[Nothing]:
    return Call("DELETE", _bucket_path(name), Nothing)


def buckets(after: str) -> Call[api.BucketPage]:
    return Call("GET", "/v1/buckets", api.BucketPage, {"after": after})


def objects(
    bucket: str, prefix: str, delimiter: str, after: str, limit: int
) -> Call[api.ObjectPage]:
    query = {"prefix": prefix, "delimiter": delimiter, "after": after, "limit": str(limit)}
    return Call("GET", f"{_bucket_path(bucket)}/objects", api.ObjectPage, query)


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
    return Call("PUT", path, api.ObjectInfo, headers={**headers, **described}, content=content)


def stat(bucket: str, key: str) -> Call[api.ObjectDetail]:
    return Call("GET", object_path(bucket, key, "info"), api.ObjectDetail)


def delete(bucket: str, key: str, if_match: str | None) -> Call[Nothing]:
    return Call("DELETE", object_path(bucket, key), Nothing, headers=conditions(if_match))


def audit(
    bucket: str | None, key: str | None, coverage: float, repair: bool, wait: bool
) -> Call[Report]:
    key = None if key is None else names.check_key(key)
    bucket = None if bucket is None else names.check_bucket_name(bucket)
    asked = document(
        AuditRequest, bucket=bucket, key=key, coverage=coverage, repair=repair, wait=wait
    )
    return Call("POST", "/v1/audits", Report, content=asked, patient=True)


def report(report_id: str) -> Call[Report]:
    return Call("GET", f"/v1/audits/{_encoded(report_id)}", Report)


def reports(after: str) -> Call[ReportPage]:
    return Call("GET", "/v1/audits", ReportPage, {"after": after})


def collect(**options: bool) -> Call[api.Collection]:
    asked = document(api.CollectionRequest, **options)
    return Call("POST", "/v1/gc", api.Collection, content=asked, patient=True)


def monitor() -> Call[MonitorState]:
    return Call("GET", "/v1/monitor", MonitorState)


def pin_monitor(period_s: float | None, threshold_bytes: int | None) -> Call[MonitorState]:
    pins = document(Pins, period_s=period_s, threshold_bytes=threshold_bytes)
    return Call("PUT", "/v1/monitor/pins", MonitorState, content=pins)


def patch() -> Call[Patching]:
    return Call("POST", "/v1/monitor/patch", Patching, patient=True)


def public_key() -> Call[api.PublicKey]:
    return Call("GET", names.PUBLIC_KEY_PATH, api.PublicKey)


def create_grant(bucket: str, days: float, label: str) -> Call[Grant]:
    names.utf8(label, "The label")
    asked = document(GrantRequest, bucket=names.check_bucket_name(bucket), days=days, label=label)
    return Call("POST", "/v1/grants", Grant, content=asked, patient=True)


def grants(after: str) -> Call[GrantPage]:
    return Call("GET", "/v1/grants", GrantPage, {"after": after})


def revoke_grant(grant_id: str) -> Call[Revocation]:
    return Call("DELETE", f"/v1/grants/{_encoded(grant_id)}", Revocation)


def create_key(read_only: bool, buckets: Iterable[str] | None, label: str) -> Call[NewAccessKey]:
    names.utf8(label, "The label")
    if buckets is not None:
        given = [buckets] if isinstance(buckets, str) else buckets
        buckets = [names.check_bucket_name(name) for name in given]
    asked = document(AccessKeyRequest, read_only=read_only, buckets=buckets, label=label)
    return Call("POST", "/v1/keys", NewAccessKey, content=asked)


def keys(after: str) -> Call[AccessKeyPage]:
    return Call("GET", "/v1/keys", AccessKeyPage, {"after": after})


def revoke_key(access_key: str) -> Call[AccessKey]:
    return Call("DELETE", f"/v1/keys/{_encoded(access_key)}", AccessKey)


def nodes() -> Call[operations.NodeList]:
    return Call("GET", "/v1/nodes", operations.NodeList)


def add_node(name: str, url: str, zone: str | None) -> Call[operations.Identity]:
    asked = document(operations.NodeRequest, name=name, url=url.removesuffix("/"), zone=zone)
    return Call("POST", "/v1/nodes", operations.Identity, content=asked)


def change_node(
    name: str, url: str | None, zone: str | None, draining: bool | None
) -> Call[api.NodeInfo]:
    asked = document(
        operations.NodeChange, url=url and url.removesuffix("/"), zone=zone, draining=draining
    )
    return Call("PATCH", f"/v1/nodes/{_encoded(name)}", api.NodeInfo, content=asked)


def replace_node(name: str, url: str | None, zone: str | None) -> Call[operations.Identity]:
    asked = document(operations.Placing, url=url and url.removesuffix("/"), zone=zone)
    return Call(
        "POST", f"/v1/nodes/{_encoded(name)}/replacement", operations.Identity, content=asked
    )


def remove_node(name: str) -> Call[Nothing]:
    return Call("DELETE", f"/v1/nodes/{_encoded(name)}", Nothing, patient=True)


def jobs() -> Call[operations.JobList]:
    return Call("GET", "/v1/jobs", operations.JobList)


def start_job(kind: str, bucket: str | None = None) -> Call[operations.Job]:
    bucket = None if bucket is None else names.check_bucket_name(bucket)
    return Call(
        "POST",
        "/v1/jobs",
        operations.Job,
        content=document(operations.JobRequest, kind=kind, bucket=bucket),
    )


def snapshot() -> Call[operations.Snapshot]:
    return Call("POST", "/v1/snapshots", operations.Snapshot, patient=True)
