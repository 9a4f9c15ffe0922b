"""A request's head as S3 reads it: the bucket and key that it names, its query and its headers."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from nacre_core.runtime.http.requests import decoded, http_date
from nacre_core.wire import names
from nacre_core.wire.errors import InvalidRequestError
from nacre_gateway.s3.errors import S3Error
from nacre_store.api import Conditions

RawHeaders = Iterable[tuple[bytes, bytes]]

_NUMBER = re.compile(r"[0-9]{1,19}")


@dataclass
class Head:
    method: str
    path: str  # as sent
    hosted: bool  # whether it is the host that names the bucket
    bucket: str
    key: str
    query: dict[str, str]
    headers: dict[str, str]  # in Latin-1, so that each character is one byte
    prefix: str = ""  # of the path, that a proxy has taken off

    @classmethod
    def parse(
        cls,
        method: str,
        path: bytes,
        query: bytes,
        headers: RawHeaders,
        domain: str | None,
        prefix: str = "",
    ) -> "Head":
        sent = path.decode("latin-1")
        bucket, key = (hosted := hosted_bucket(headers, domain)) or "", sent[1:]
        if not hosted:
            bucket, _, key = key.partition("/")
        if not sent.startswith("/") or (key and not bucket):
            raise S3Error("InvalidURI", "The path names no bucket. Write it as /BUCKET/KEY.")
        folded: dict[str, str] = {}
        for raw_name, raw_value in headers:
            name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1")
            folded[name] = f"{folded[name]},{value}" if name in folded else value
        name = unescaped(bucket, "The bucket name", "InvalidURI")
        key = unescaped(key, "The key", "InvalidURI")
        pairs = pairs_in(query.decode("latin-1"))
        return cls(method, sent, bool(hosted), name, key, pairs, folded, prefix)

    @property
    def version(self) -> str | None:
        return version_in(self.query.get("versionId"))

    def flag(self, header: str) -> bool:
        return self.choice(header, "TRUE", "FALSE") == "TRUE"

    def conditions(self, prefix: str = "") -> Conditions:
        get = self.headers.get
        return Conditions(
            get(f"{prefix}if-match"),
            get(f"{prefix}if-none-match"),
            http_date(get(f"{prefix}if-modified-since")),
            http_date(get(f"{prefix}if-unmodified-since")),
        )

    def number(self, name: str) -> int | None:
        """Of a header if `name` is an x-amz one, and else of a query parameter."""
        text = (self.headers if name.startswith("x-amz-") else self.query).get(name)
        return None if text is None else whole_number(text, name)

    def limit(self, name: str, most: int) -> int:
        return most if (given := self.number(name)) is None else min(given, most)

    def choice(self, header: str, *allowed: str) -> str | None:
        value = self.headers.get(header)
        if value is not None and value.upper() not in allowed:
            raise S3Error("InvalidArgument", f"Give {header} as one of {', '.join(allowed)}.")
        return value and value.upper()


def hosted_bucket(headers: RawHeaders, domain: str | None) -> str | None:
    if not domain:
        return None
    host = next((value for name, value in headers if name == b"host"), b"").decode("latin-1")
    name = host.partition(":")[0].lower().removesuffix(".")
    return name.removesuffix(f".{domain}") if name.endswith(f".{domain}") else None


def pairs_in(query: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for pair in filter(None, query.replace("+", " ").split("&")):
        name, _, value = pair.partition("=")
        if "%" in pair or not pair.isascii() or "\0" in pair:
            name, value = unescaped(name, "A parameter"), unescaped(value, "A parameter")
        if name in values:
            raise S3Error("InvalidArgument", f"{name[:40]!r} is given twice. Give it once.")
        values[name] = value
    return values


def unescaped(text: str, what: str, code: str = "InvalidArgument") -> str:
    try:
        return decoded(text, what)
    except InvalidRequestError as error:
        raise S3Error(code, error.detail) from None


def whole_number(text: str, name: str) -> int:
    if not _NUMBER.fullmatch(text) or int(text) >= 2**63:
        raise S3Error("InvalidArgument", f"Give {name} as a whole number, from 0.")
    return int(text)


def version_in(text: str | None) -> str | None:
    try:
        return text if text is None else names.check_version(text)
    except InvalidRequestError:
        raise S3Error("InvalidArgument", "Give a version id as a listing shows it.") from None


def check_name(bucket: str, key: str) -> None:
    try:
        names.check_bucket_name(bucket)
    except InvalidRequestError as error:
        raise S3Error("NoSuchBucket", error.detail) from None
    if len(key.encode()) > names.KEY_BYTES_MAX:
        raise S3Error("KeyTooLongError", f"Keep the key within {names.KEY_BYTES_MAX} bytes.")
