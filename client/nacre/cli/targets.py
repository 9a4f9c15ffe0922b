"""BUCKET/KEY as people type it, and keys as paths on this machine."""

import re
import sys
import time
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from nacre_core.wire.errors import InvalidRequestError, ObjectNotFoundError, SetupError
from nacre_core.wire.names import as_folder, check_bucket_name, check_key, check_prefix
from nacre_core.wire.words import did_you_mean

if TYPE_CHECKING:
    from collections.abc import Iterator

    from nacre.sdk.client import Client
    from nacre_core.wire.files import FileInfo

Folder = Annotated[str, typer.Argument(metavar="BUCKET[/PREFIX]")]
MasterKey = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Needed while any version is under a compliance lock."),
]

# Parts of a key that no file can be called, and what stands for each.
_STAND_INS = {"": "%", ".": "%2E", "..": "%2E%2E"}
_LIKE_A_STAND_IN = re.compile(r"%(25)*(2E|2E%2E)?")


class NoEmptyPlaces(TyperCommand):
    """A shell's unset variable must not come to mean this directory, or every address."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[0]
        for it in self.params:
            if it.name in ("data", "directory", "source", "host") and given.get(it.name) == "":
                name = it.opts[0] if it.opts[0].startswith("-") else f"The {it.name}"
                example = "0.0.0.0 for every address" if it.name == "host" else ". for here"
                raise InvalidRequestError(f"{name} is empty. Give a value, such as {example}.")
        return super().parse_args(ctx, args)


def connect(master_key: Path | None = None) -> "Client":
    from nacre.sdk.client import Client

    if master_key is None:
        return Client()
    from nacre_core.crypto import key_file

    with Client(token="none") as client:  # noqa: S106  (so that no other cluster gets the proof)
        if client.public_key() != key_file.load(master_key).signing_key().public.hex():
            raise SetupError(f"{master_key} is not the master key of {client.url}. Check both.")
    return Client(token=proof_of(master_key))


def proof_of(master_key: Path) -> str:
    """A token that is good for a few minutes. The key itself is never sent."""
    from nacre_core.crypto import key_file

    return key_file.load(master_key).proof(int(time.time()))


def standard_input() -> IO[bytes]:
    if sys.stdin is None:
        raise InvalidRequestError("Standard input is closed. Pipe the bytes in, or name a file.")
    return sys.stdin.buffer


def split(target: str) -> tuple[str, str]:
    """The bucket, and the rest, which may be empty."""
    bucket, _, rest = target.removeprefix("s3://").partition("/")
    return check_bucket_name(bucket), rest


def bucket_name(target: str) -> str:
    """For a command that takes a whole bucket."""
    bucket, rest = split(target)
    if rest:
        raise InvalidRequestError(f"{target[:70]!r} is more than a bucket. Write {bucket} alone.")
    return bucket


def split_object(target: str) -> tuple[str, str]:
    bucket, key = split(target)
    if not key:
        raise InvalidRequestError(f"{target!r} names no object. Write BUCKET/KEY.")
    return bucket, check_key(key)


def split_folder(target: str) -> tuple[str, str]:
    bucket, rest = split(target)
    return bucket, as_folder(check_prefix(rest))


def no_such_folder(
    client: "Client", bucket: str, prefix: str, advice: str = ""
) -> ObjectNotFoundError:
    similar = client.list_page(bucket, prefix=prefix, limit=1).similar
    advice = (
        did_you_mean(f"{bucket}/{similar}") if similar else advice or f"See `nacre ls {bucket}`."
    )
    cause = (
        f"No key in {bucket} begins with {prefix!r}." if prefix else f"Bucket {bucket} is empty."
    )
    return ObjectNotFoundError(f"{cause} {advice}")


def files_below(client: "Client", bucket: str, prefix: str) -> "Iterator[FileInfo]":
    """It raises at once if there are none."""
    found = client.files(bucket, prefix=prefix)
    if (first := next(found, None)) is None:
        raise no_such_folder(client, bucket, prefix)
    return chain([first], found)


def relative_path(key: str) -> PurePosixPath:
    """A path that stays below its directory, and that no other key shares."""
    return PurePosixPath(*map(_file_name, key.split("/")))


def _file_name(part: str) -> str:
    if _LIKE_A_STAND_IN.fullmatch(part):
        return "%25" + part[1:]
    return _STAND_INS.get(part, part)
