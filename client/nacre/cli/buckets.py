"""Commands for buckets, and listing."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nacre.cli import output
from nacre.cli.output import Json, counted, local_time, size
from nacre.cli.targets import bucket_name, connect, split
from nacre_core.wire.errors import InvalidRequestError

if TYPE_CHECKING:
    from nacre.sdk.client import Client

BucketName = Annotated[str, typer.Argument(metavar="BUCKET")]

_EXAMPLES = ("copies:3", "xor:4", "rs:4+2", "rs:4+3", "rs:8+3", "rs:16+4", "pqrs:4", "array:4+2")


def mb(
    name: BucketName,
    profile: Annotated[
        str | None,
        typer.Option(help="See `nacre profiles`. Default: the cluster's."),
    ] = None,
    grouping: Annotated[
        Literal["shell", "linear"] | None,
        typer.Option(help="Default: shell. Linear is a baseline for experiments."),
    ] = None,
    change: Annotated[
        bool, typer.Option("--change", help="Change a bucket that exists, for later writes.")
    ] = False,
    recode: Annotated[
        bool, typer.Option("--recode", help="With --change: its old data too, in the background.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Make a bucket."""
    if recode and not change:
        raise InvalidRequestError("--recode is for a bucket that exists. Add --change.")
    with connect() as client:
        call = client.change_bucket if change else client.create_bucket
        bucket = call(bucket_name(name), profile=profile, grouping=grouping)
        if recode:
            client.recode(bucket.name)
    line = f"Bucket {bucket.name} is ready, with profile {bucket.profile}."
    output.show(bucket, as_json, line + " Follow its recoding with `nacre jobs`." * recode)


def profiles(
    names: Annotated[list[str] | None, typer.Argument(metavar="[PROFILE]...")] = None,
    as_json: Json = False,
) -> None:
    """Compare profiles: copies:N, xor:K, rs:K+M, pqrs:K and array:K+M."""
    from nacre_core.coding.profile import Profile

    compared = [
        {
            "profile": str(profile),
            "overhead": round(profile.n / profile.k, 3),
            "nodes": profile.n,
            "nodes_tolerated": profile.m,
            "blocks_tolerated": 4 if profile.kind == "pqrs" else profile.m,
        }
        for profile in map(Profile.parse, names or _EXAMPLES)
    ]
    heading = (
        "profile",
        "bytes stored for each",
        "nodes",
        "may lose: nodes",
        "or blocks of a group",
    )
    first, *lines = output.columns([heading, *([*map(str, it.values())] for it in compared)])
    output.say(*[first] * (not as_json))
    with output.listing(as_json) as add:
        for document, line in zip(compared, lines, strict=True):
            add(document, line)


def rb(name: BucketName, as_json: Json = False) -> None:
    """Remove an empty bucket."""
    name = bucket_name(name)
    with connect() as client:
        client.delete_bucket(name)
    output.show({"bucket": name}, as_json, f"Removed bucket {name}.")


def ls(
    target: Annotated[str | None, typer.Argument(metavar="[BUCKET[/PREFIX]]")] = None,
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", help="List every key, not one level.")
    ] = False,
    as_json: Json = False,
) -> None:
    """List the buckets, or the keys that begin with a prefix."""
    with connect() as client:
        if target is None:
            _list_buckets(client, as_json)
        else:
            _list_objects(client, *split(target), "" if recursive else "/", as_json)


def _list_buckets(client: "Client", as_json: bool) -> None:
    with output.listing(as_json) as add:
        for bucket in client.buckets():
            held = f"{counted(bucket.object_count, 'object'):>16}  {size(bucket.size):>10}"
            add(bucket, f"{bucket.profile:<11}{held}  {bucket.name}")


def _list_objects(
    client: "Client", bucket: str, prefix: str, delimiter: str, as_json: bool
) -> None:
    after: str | None = ""
    with output.listing(as_json) as add:
        while after is not None:
            page = client.list_page(bucket, prefix=prefix, delimiter=delimiter, after=after)
            found = {info.key: info for info in page.objects}
            for name in sorted([*found, *page.prefixes]):
                if info := found.get(name):
                    add(info, f"{local_time(info.modified_at)}  {size(info.size):>10}  {name}")
                else:
                    add({"prefix": name}, f"{'':33}{name}")
            after = page.next
