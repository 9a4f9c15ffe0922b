"""The shared vocabulary, and the rules for what users may call things."""

import ipaddress
import re
from collections.abc import Mapping
from typing import Literal
from urllib.parse import urlsplit

from nacre_core.wire.errors import InvalidRequestError, TooLargeError

Grouping = Literal["shell", "linear"]
Verdict = Literal["intact", "repaired", "damaged", "inconclusive", "lost"]  # best to worst
DamageKind = Literal["corrupt", "missing", "truncated", "misdirected", "unreadable"]
AwayKind = Literal["offline", "stalled"]
FindingKind = Literal[DamageKind, "incoherent", AwayKind]
Standing = Literal["good", "suspect", "failing"]
NodeState = Literal["active", "draining", "replaced"]
JobKind = Literal["drain", "rebalance", "recode"]
Health = Literal["ok", "damaged", "lost"]

DEFAULT_PORT = 7400
DEFAULT_STOP_S = 25.0
DEFAULT_PASS_PERIOD_S = 7 * 24 * 3600.0
PUBLIC_KEY_PATH = "/v1/public-key"
DUTY_PATH = "/v1/duty"
READY_PATH = "/-/ready"
CONSOLE_PATH = "/ui/"
HEALTH_PATH = "/-/health"
METRICS_PATH = "/-/metrics"
DEFAULT_PROFILE = "rs:4+2"
DEFAULT_CONTENT_TYPE = "application/octet-stream"
VERSION_HEADER = "x-nacre-version"
METADATA_HEADER_PREFIX = "x-nacre-meta-"

OBJECT_BYTES_MAX = 5 << 40
KEY_BYTES_MAX = 1024
METADATA_BYTES_MAX = 8192
METADATA_ENTRIES_MAX = 64
CONTENT_TYPE_BYTES_MAX = 256

NODE_NAME = r"[a-z0-9][a-z0-9.-]{0,62}"
NODE_URL = r"https?://(?:[A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?"
ZONE = r"[A-Za-z0-9_.-]{1,63}"

# S3's rule. Three characters at least also keeps /v1/, /ui/ and /-/ from being buckets.
_BUCKET_NAME = re.compile(r"[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")
_IP_ADDRESS = re.compile(r"[0-9]+(\.[0-9]+){3}")
_METADATA_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")  # whatever a header's name may hold
_VERSION = re.compile(r"[0-9a-f]{24}|null")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def check_bucket_name(name: str) -> str:
    if not _BUCKET_NAME.fullmatch(name) or ".." in name or _IP_ADDRESS.fullmatch(name):
        raise InvalidRequestError(
            f"{name[:70]!r} is not a bucket name. Use 3 to 63 lower-case letters, digits, hyphens "
            "and single dots, with a letter or digit at each end, and not an IP address."
        )
    return name


def check_key(key: str) -> str:
    length = len(utf8(key, "The key"))
    if not 1 <= length <= KEY_BYTES_MAX:
        raise InvalidRequestError(f"The key has {length} bytes. Use 1 to {KEY_BYTES_MAX}.")
    if "\0" in key:
        raise InvalidRequestError("The key holds a NUL character. Remove it.")
    return key


def check_prefix(prefix: str) -> str:
    return prefix and check_key(prefix)


def as_folder(prefix: str) -> str:
    """So that `photos` never takes in `photos-old/`."""
    return prefix if not prefix or prefix.endswith("/") else prefix + "/"


def check_version(version: str) -> str:
    if not _VERSION.fullmatch(version):
        raise InvalidRequestError(
            f"{version[:40]!r} is not a version's id. List the ids with `nacre versions`."
        )
    return version


def check_size(size: int) -> int:
    if size > OBJECT_BYTES_MAX:
        raise TooLargeError("An object holds 5 TiB at most. Split it into several.")
    return size


def check_content_type(value: str) -> str:
    if not (value.isascii() and value.isprintable() and 0 < len(value) <= CONTENT_TYPE_BYTES_MAX):
        raise InvalidRequestError(
            f"Give a content type of 1 to {CONTENT_TYPE_BYTES_MAX} printable ASCII characters."
        )
    return value


def check_metadata(metadata: Mapping[str, str]) -> dict[str, str]:
    """Refuses whatever an HTTP header would not carry back unchanged."""
    total = 0
    for name, value in metadata.items():
        if not (isinstance(name, str) and isinstance(value, str)):
            raise InvalidRequestError(f"The metadata for {name!r} is not text. Give strings.")
        if not _METADATA_NAME.fullmatch(name):
            raise InvalidRequestError(
                f"{name[:40]!r} is not a metadata name. Use lower-case letters, digits, "
                "'.', '_' and '-'."
            )
        if _CONTROL.search(value) or value != value.strip(" "):
            raise InvalidRequestError(
                f"The metadata value for {name[:40]!r} has a control character, or a space at "
                "one end. Remove or encode it."
            )
        total += len(name) + len(utf8(value, f"The metadata value for {name[:40]!r}"))
    if total > METADATA_BYTES_MAX or len(metadata) > METADATA_ENTRIES_MAX:
        raise InvalidRequestError(
            f"The metadata has {len(metadata)} entries and {total} bytes. Keep it within "
            f"{METADATA_ENTRIES_MAX} entries and {METADATA_BYTES_MAX} bytes."
        )
    return dict(metadata)


def utf8(text: str, what: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise InvalidRequestError(f"{what} is not valid UTF-8. Encode it as UTF-8.") from None


def is_utf8(text: str) -> bool:
    """False for a file's name whose bytes are in another encoding."""
    return text.isascii() or not re.search("[\ud800-\udfff]", text)


def printable(text: str) -> str:
    """`text` with everything escaped that could move a cursor or fake a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def is_service_url(url: str) -> bool:
    try:  # `port` itself refuses a port or an IPv6 address out of range
        return bool(re.fullmatch(NODE_URL, url)) and urlsplit(url).port != 0
    except ValueError:
        return False


def port_of(url: str) -> int:
    parts = urlsplit(url)
    return parts.port or (443 if parts.scheme == "https" else 80)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
