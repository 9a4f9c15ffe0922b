"""Signature Version 4, in a header, a URL or a form, and Version 2. Free of I/O and of clocks."""

import base64
import contextlib
import hashlib
import hmac
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from urllib.parse import quote

from nacre_core.runtime.http.requests import http_date
from nacre_gateway.s3.errors import PAYLOAD_HASH_HEADER, S3Error, lacking
from nacre_gateway.s3.head import Head

SKEW_S_MAX = 15 * 60
EXPIRY_S_MAX = 7 * 24 * 3600
UNSIGNED = "UNSIGNED-PAYLOAD"

_V4 = "AWS4-HMAC-SHA256"
_V4_PARAMETERS = ("Algorithm", "Credential", "Date", "Expires", "SignedHeaders", "Signature")
_V4_NAMES = tuple(f"X-Amz-{name}" for name in _V4_PARAMETERS)
_V4_FIELDS = ("x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature")
_V2_PARAMETERS = ("AWSAccessKeyId", "Expires", "Signature")
_V2_HEADERS = ("content-md5", "content-type")
_V2_SIGNED = re.compile(
    r"accelerate|acl|analytics|cors|delete|inventory|lifecycle|location|logging|metrics"
    r"|notification|object-lock|partNumber|policy|replication|requestPayment|restore|select"
    r"|select-type|tagging|torrent|uploadId|uploads|versionId|versioning|versions|website"
    r"|response-.*"
)
_CREDENTIAL = re.compile(r"([^/]+)/(([0-9]{8})/.{0,255}/s3/aws4_request)")
_HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_STAMP = re.compile(r"[0-9]{8}T[0-9]{6}Z")
_UNRESERVED = re.compile(r"[0-9A-Za-z._~-]*")
_SPACES = re.compile(r"[ \t]+")
_EMPTY_HASH = hashlib.sha256().hexdigest()


class Chain:
    """The signatures of a body's chunks. Each covers the one before, so none can be moved."""

    def __init__(self, key: bytes, stamp: str, scope: str, seed: str) -> None:
        self._key = key
        self._context = f"{stamp}\n{scope}"
        self._last = seed

    def require_chunk(self, digest: str, signature: str) -> None:
        self._require("PAYLOAD", f"{_EMPTY_HASH}\n{digest}", signature)

    def require_trailer(self, lines: bytes, signature: str) -> None:
        self._require("TRAILER", hashlib.sha256(lines).hexdigest(), signature)

    def _require(self, kind: str, digests: str, signature: str) -> None:
        text = f"{_V4}-{kind}\n{self._context}\n{self._last}\n{digests}"
        if not _same(_mac(self._key, text).hex(), signature):
            raise S3Error(
                "SignatureDoesNotMatch",
                "A chunk or trailer does not match its signature, so nothing was stored. "
                "Send the request again.",
            )
        self._last = signature


@dataclass(frozen=True)
class Version4:
    access_key: str
    scope: str
    stamp: str
    signed_headers: str
    signature: str
    presigned: bool

    def verify(self, head: Head, secret: str) -> Chain:
        signed = self.signed_headers.split(";")
        for name in ("host", *head.headers):
            needed = name == "host" or (name.startswith("x-amz-") and name != PAYLOAD_HASH_HEADER)
            if needed and name not in signed:
                raise S3Error("AccessDenied", f"The header {name[:60]} is not signed. Sign it.")
        key = _signing_key(secret, self.scope)
        for request in self._canonical_requests(head, signed):
            digest = hashlib.sha256(request.encode("latin-1", "replace")).hexdigest()
            expected = _mac(key, f"{_V4}\n{self.stamp}\n{self.scope}\n{digest}").hex()
            if _same(expected, self.signature):
                return Chain(key, self.stamp, self.scope, expected)
        raise _mismatch()

    def verify_policy(self, policy: str, secret: str) -> None:
        if not _same(_mac(_signing_key(secret, self.scope), policy).hex(), self.signature):
            raise _mismatch()

    def _canonical_requests(self, head: Head, signed: list[str]) -> Iterator[str]:
        """With the path as it was sent, and as the specification would have it encoded."""
        pairs = sorted(
            (_encoded(name), _encoded(value))
            for name, value in head.query.items()
            if not (self.presigned and name == "X-Amz-Signature")
        )
        lines = [f"{it}:{_SPACES.sub(' ', head.headers.get(it, '')).strip(' ')}" for it in signed]
        rest = "\n".join(["&".join(map("=".join, pairs)), *lines, "", self.signed_headers])
        payloads = [head.headers.get(PAYLOAD_HASH_HEADER, UNSIGNED)]
        if self.presigned:
            payloads += [UNSIGNED, head.query.get("X-Amz-Content-Sha256", UNSIGNED)]
        _require_plain(self.scope, *payloads)
        for payload in dict.fromkeys(payloads):
            yield f"{head.method}\n{head.prefix}{head.path}\n{rest}\n{payload}"
            name = head.key if head.hosted else f"{head.bucket}/{head.key}"
            yield f"{head.method}\n{head.prefix}/{quote(name)}\n{rest}\n{payload}"


@dataclass(frozen=True)
class Version2:
    access_key: str
    expires: str
    signature: str

    def verify(self, head: Head, secret: str) -> None:
        given = head.headers | _headers_in_query(head)
        lines = [head.method, *(given.get(name, "") for name in _V2_HEADERS), self.expires]
        lines += [f"{name}:{given[name]}" for name in sorted(given) if name.startswith("x-amz-")]
        signed = sorted(pair for pair in head.query.items() if _V2_SIGNED.fullmatch(pair[0]))
        query = "&".join(f"{name}={_as_header(value)}" if value else name for name, value in signed)
        path = f"/{head.bucket}{head.path}" if head.hosted else head.path
        paths = [path] if head.key or not head.bucket else [f"/{head.bucket}/", f"/{head.bucket}"]
        paths += [head.prefix + it for it in paths if head.prefix]  # clients differ on that
        _require_plain(*lines, *paths, query)
        for each in paths:
            text = "\n".join([*lines, f"{each}?{query}" if query else each])
            if self._signs(text, secret):
                return
        raise _mismatch()

    def verify_policy(self, policy: str, secret: str) -> None:
        if not self._signs(policy, secret):
            raise _mismatch()

    def _signs(self, text: str, secret: str) -> bool:
        digest = hmac.digest(secret.encode(), text.encode("latin-1", "replace"), "sha1")
        return _same(base64.b64encode(digest).decode(), self.signature)

    @staticmethod
    def require_covered(subresource: str) -> None:
        """Whoever holds the URL could add or drop a parameter that is not signed."""
        # Both kinds of listing show the same.
        if subresource not in ("", "list-type") and not _V2_SIGNED.fullmatch(subresource):
            raise S3Error(
                "AccessDenied",
                f"Signature Version 2 does not cover ?{subresource}. Sign it with Version 4.",
            )


def parse(head: Head, now: float, *, takes_v2: bool = True) -> Version4 | Version2 | None:
    """Refuses a signature that is malformed, or not for this time. None if there is none."""
    ways = ("authorization" in head.headers, "X-Amz-Algorithm" in head.query)
    if sum(ways) + ("AWSAccessKeyId" in head.query) > 1:
        raise S3Error("InvalidArgument", "The request is signed in two ways. Use one.")
    if "x-amz-security-token" in head.headers.keys() | map(str.lower, head.query):
        raise _no_tokens()
    if "authorization" in head.headers:
        return _from_header(head, now)
    if "X-Amz-Algorithm" in head.query:
        return _from_url(head, now)
    if "AWSAccessKeyId" in head.query:
        _require_v2_taken(takes_v2)
        return _from_old_url(head, now)
    return None


def in_form(fields: Mapping[str, str], *, takes_v2: bool) -> Version4 | Version2:
    """Their names are in lower case. The policy that it signs has the time."""
    if "x-amz-security-token" in fields:
        raise _no_tokens()
    if not fields.keys() & {"policy", "signature", "x-amz-signature"}:
        raise S3Error("AccessDenied", "Nobody may write unsigned. Give the form a signed policy.")
    is_old = "x-amz-algorithm" not in fields
    needed = ("awsaccesskeyid", "signature") if is_old else _V4_FIELDS
    if absent := [name for name in ("policy", *needed) if not fields.get(name)]:
        raise S3Error("InvalidArgument", f"The form has no {absent[0]} before its file. Add it.")
    if is_old:
        _require_v2_taken(takes_v2)
        return Version2(fields["awsaccesskeyid"], "", fields["signature"])
    algorithm, credential, stamp, signature = (fields[name] for name in _V4_FIELDS)
    if algorithm != _V4:
        raise lacking(f"any signature but {_V4}")
    _time_of(stamp, "InvalidArgument")
    given = {"Credential": credential, "SignedHeaders": "host", "Signature": signature}
    return _version4(given, stamp, "InvalidArgument", presigned=True)


def absorb(head: Head, signature: Version4 | Version2) -> None:
    """Once verified: drops the signature's parameters, and takes headers out of a signed query."""
    is_old = isinstance(signature, Version2)
    own = _V2_PARAMETERS if is_old else _V4_NAMES
    head.query = {name: value for name, value in head.query.items() if name not in own}
    moved = _headers_in_query(head)
    head.headers |= moved
    head.query = {name: value for name, value in head.query.items() if name.lower() not in moved}


def _from_header(head: Head, now: float) -> Version4:
    code = "AuthorizationHeaderMalformed"
    algorithm, _, rest = head.headers["authorization"].partition(" ")
    if algorithm != _V4:
        raise S3Error("InvalidRequest", f"Sign the request with {_V4}, Signature Version 4.")
    fields = dict(part.strip().partition("=")[::2] for part in rest.split(","))
    if fields.keys() != {"Credential", "SignedHeaders", "Signature"}:
        raise S3Error(code, "Authorization needs Credential, SignedHeaders and Signature.")
    if PAYLOAD_HASH_HEADER not in head.headers:
        raise S3Error("InvalidRequest", f"Send {PAYLOAD_HASH_HEADER}, with a hash or {UNSIGNED}.")
    stamp = head.headers.get("x-amz-date") or head.headers.get("date", "")
    if not _STAMP.fullmatch(stamp) and (moment := http_date(stamp)):
        with contextlib.suppress(OverflowError):
            stamp = f"{moment.astimezone(UTC):%Y%m%dT%H%M%SZ}"
    if abs(_time_of(stamp, "AccessDenied") - now) > SKEW_S_MAX:
        raise S3Error(
            "RequestTimeTooSkewed",
            f"The request's time is over {SKEW_S_MAX // 60} minutes from the gateway's, which is "
            f"{datetime.fromtimestamp(now, UTC):%Y-%m-%d %H:%M:%S} UTC. Set the clock.",
        )
    return _version4(fields, stamp, code, presigned=False)


def _from_url(head: Head, now: float) -> Version4:
    code = "AuthorizationQueryParametersError"
    fields = {name: head.query.get(f"X-Amz-{name}", "") for name in _V4_PARAMETERS}
    if absent := [name for name, value in fields.items() if not value]:
        raise S3Error(code, f"The URL lacks X-Amz-{absent[0]}. Copy all of it.")
    if fields["Algorithm"] != _V4:
        raise lacking(f"any signature but {_V4}")
    if not re.fullmatch(r"[0-9]{1,6}", fields["Expires"]) or int(fields["Expires"]) > EXPIRY_S_MAX:
        raise S3Error(code, f"Give X-Amz-Expires as {EXPIRY_S_MAX} seconds at most.")
    signed_at = _time_of(fields["Date"], code)
    if signed_at > now + SKEW_S_MAX:
        raise S3Error("AccessDenied", "The URL is not yet valid. Set the signer's clock.")
    _require_unexpired(signed_at + int(fields["Expires"]), now)
    return _version4(fields, fields["Date"], code, presigned=True)


def _from_old_url(head: Head, now: float) -> Version2:
    access_key, expires, signature = (head.query.get(name, "") for name in _V2_PARAMETERS)
    if not (access_key and signature and re.fullmatch(r"[0-9]{1,18}", expires)):
        raise S3Error("AccessDenied", "The URL lacks Signature or Expires. Copy all of it.")
    _require_unexpired(int(expires), now)
    # Version 2 leaves newer subresources unsigned, so a URL for one of those would pass for this.
    if head.method == "DELETE" and not head.key:
        raise S3Error("AccessDenied", "Sign a DELETE on a bucket with Signature Version 4.")
    return Version2(access_key, expires, signature)


def _version4(fields: dict[str, str], stamp: str, code: str, *, presigned: bool) -> Version4:
    credential = _CREDENTIAL.fullmatch(fields["Credential"])
    if not credential or credential[3] != stamp[:8]:
        raise S3Error(code, "Write the credential as KEY/DAY/REGION/s3/aws4_request, for its day.")
    signed, signature = fields["SignedHeaders"], fields["Signature"]
    names = signed.split(";")
    # A header enters the text to sign as often as it is named.
    if len({*names}) < len(names) or not all(map(_HEADER_NAME.fullmatch, names)):
        raise S3Error(code, "SignedHeaders is not a list of headers' names. Name each one once.")
    return Version4(credential[1], credential[2], stamp, signed, signature, presigned)


def _time_of(stamp: str, code: str) -> float:
    with contextlib.suppress(ValueError):
        if _STAMP.fullmatch(stamp):
            return datetime.fromisoformat(stamp).timestamp()
    raise S3Error(code, "The request has no valid time. Give x-amz-date as 20260131T235959Z.")


def _require_v2_taken(takes_v2: bool) -> None:
    if not takes_v2:
        raise S3Error(
            "InvalidRequest", f"This gateway takes no Signature Version 2. Sign with {_V4}."
        )


def _no_tokens() -> S3Error:
    return S3Error("InvalidToken", "Nacre has no session tokens. Unset AWS_SESSION_TOKEN.")


def _require_unexpired(expires_at: float, now: float) -> None:
    if now > expires_at:
        raise S3Error("AccessDenied", "Request has expired. Ask for a new URL.")


def _require_plain(*texts: str) -> None:
    """With a line feed in one, the same text to sign would stand for another request too."""
    if _CONTROL.search("".join(texts)):
        raise S3Error(
            "InvalidArgument", "A signed name or value has a control character. Remove it."
        )


def _headers_in_query(head: Head) -> dict[str, str]:
    headers = {}
    for given, value in head.query.items():
        if (name := given.lower()).startswith("x-amz-") or name in _V2_HEADERS:
            # With a colon in it, a name could swallow the start of its value.
            if not _HEADER_NAME.fullmatch(given):
                raise S3Error(
                    "InvalidArgument", f"No header can be named {given[:40]!r}. Rename it."
                )
            headers[name] = _as_header(value)
    return headers


def _as_header(text: str) -> str:
    return text.encode().decode("latin-1")


@lru_cache(maxsize=256)
def _signing_key(secret: str, scope: str) -> bytes:
    day, _, rest = scope.partition("/")
    key = f"AWS4{secret}".encode()
    for part in (day, *rest.rsplit("/", 2)):
        key = _mac(key, part)
    return key


def _mac(key: bytes, text: str) -> bytes:
    mac = _keyed(key).copy()
    mac.update(text.encode())
    return mac.digest()


@lru_cache(maxsize=1024)
def _keyed(key: bytes) -> hmac.HMAC:
    return hmac.new(key, digestmod="sha256")


def _encoded(text: str) -> str:
    return text if _UNRESERVED.fullmatch(text) else quote(text, safe="")


def _same(expected: str, given: str) -> bool:
    return hmac.compare_digest(expected.encode(), given.encode())


def _mismatch() -> S3Error:
    return S3Error(
        "SignatureDoesNotMatch",
        "The signature does not match the request. Check the secret key, and that no proxy "
        "changes the path or the Host header.",
    )
