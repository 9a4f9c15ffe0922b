"""BUCKET/KEY as people type it, and keys as paths on this machine."""

import contextlib
import re
import sys
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING

from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import check_bucket_name, check_key

if TYPE_CHECKING:
    from nacre.sdk.client import Client

_DOCUMENT_BYTES_MAX = 256 << 20
# Parts of a key that no file can be called, and what stands for each.
_STAND_INS = {"": "%", ".": "%2E", "..": "%2E%2E"}
_LIKE_A_STAND_IN = re.compile(r"%(25)*(2E|2E%2E)?")


def connect() -> "Client":
    from nacre.sdk.client import Client

    return Client()


def standard_input() -> IO[bytes]:
    if sys.stdin is None:
        raise InvalidRequestError("Standard input is closed. Pipe the bytes in, or name a file.")
    return sys.stdin.buffer


def read_document(name: str) -> object:
    """The JSON in a file, or with - on standard input."""
    from nacre_core import signing

    with contextlib.nullcontext(standard_input()) if name == "-" else Path(name).open("rb") as file:
        content = file.read(_DOCUMENT_BYTES_MAX + 1)
    if len(content) > _DOCUMENT_BYTES_MAX:
        raise InvalidRequestError(f"{name} is larger than 256 MiB. Split it into several files.")
    return signing.load(content, name)


def split(target: str) -> tuple[str, str]:
    """The bucket, and the rest, which may be empty."""
    bucket, _, rest = target.removeprefix("s3://").partition("/")
    return check_bucket_name(bucket), rest


def split_object(target: str) -> tuple[str, str]:
    bucket, key = split(target)
    if not key:
        raise InvalidRequestError(f"{target!r} names no object. Write BUCKET/KEY.")
    return bucket, check_key(key)


def as_folder(prefix: str) -> str:
    """So that `photos` never takes in `photos-old/`."""
    return prefix if not prefix or prefix.endswith("/") else prefix + "/"


def relative_path(key: str) -> PurePosixPath:
    """A path that stays below its directory, and that no other key shares."""
    return PurePosixPath(*map(_file_name, key.split("/")))


def _file_name(part: str) -> str:
    if _LIKE_A_STAND_IN.fullmatch(part):
        return "%25" + part[1:]
    return _STAND_INS.get(part, part)
