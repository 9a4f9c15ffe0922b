"""Commands for buckets, and listing."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nacre.cli import bucket_rules, output, quantities
from nacre.cli.output import Json, counted, local_time, size
from nacre.cli.targets import MasterKey, bucket_name, connect, split
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.words import did_you_mean

if TYPE_CHECKING:
    from nacre.sdk.client import Client

BucketName = Annotated[str, typer.Argument(metavar="BUCKET")]

_EXAMPLES = ("copies:3", "xor:4", "rs:4+2", "rs:4+3", "rs:8+3", "rs:16+4", "pqrs:4", "array:4+2")


def _days(text: str, least: int = 0) -> object:
    return typer.Option(min=least, max=36_500, metavar="N", help=text)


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
    change: Annotated[bool, typer.Option("--change", help="Change a bucket that exists.")] = False,
    recode: Annotated[
        bool, typer.Option("--recode", help="With --change: its old data too, in the background.")
    ] = False,
    undo: Annotated[
        str | None,
        typer.Option(metavar="PERIOD", help="How long changes can be undone. Default: 7d. 0: off."),
    ] = None,
    quota: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Such as 500G. It counts undo. 0: none.")
    ] = None,
    versioning: Annotated[
        bool | None,
        typer.Option("--versioning/--suspend-versioning", help="S3's, which keeps old versions."),
    ] = None,
    object_lock: Annotated[
        bool,
        typer.Option("--object-lock", help="Allow locks, for good. Alone, it sets no default."),
    ] = False,
    lock: Annotated[
        Literal["governance", "compliance"] | None,
        typer.Option(help="Lock each new version. Nobody can end a compliance lock early."),
    ] = None,
    lock_days: Annotated[int | None, _days("For so many days.", 1)] = None,
    expire_days: Annotated[int | None, _days("Delete objects at this age. 0: never.")] = None,
    old_days: Annotated[int | None, _days("Delete old versions after so long. 0: never.")] = None,
    old_kept: Annotated[
        int | None, typer.Option(min=0, max=100, metavar="N", help="Keep so many old versions.")
    ] = None,
    master_key: MasterKey = None,
    as_json: Json = False,
) -> None:
    """Make a bucket, or change its settings."""
    if recode and not change:
        raise InvalidRequestError("--recode is for a bucket that exists. Add --change.")
    name, ages = (
        bucket_name(name),
        {"expire_days": expire_days, "old_days": old_days, "old_kept": old_kept},
    )
    has_lock, rules = object_lock or lock or lock_days, None
    with connect(master_key) as client:
        if any(it is not None for it in ages.values()):
            rules = bucket_rules.with_own_rule(
                client.bucket(name).lifecycle if change else [], **ages
            )
        bucket = (client.change_bucket if change else client.create_bucket)(
            name,
            profile=profile,
            grouping=grouping,
            undo_s=None if undo is None else quantities.period_s(undo),
            quota_bytes=None if quota is None else quantities.size_bytes(quota),
            versioning=None if versioning is None else "enabled" if versioning else "suspended",
            object_lock=bucket_rules.lock_of(lock, lock_days) if has_lock else None,
            lifecycle=rules,
        )
        if recode:
            client.recode(bucket.name)
    line = f"Bucket {bucket.name} is ready, with profile {bucket.profile}."
    has_rules = undo or quota or versioning is not None or has_lock or rules is not None
    rows = output.columns(bucket_rules.settings_of(bucket)[4:]) if has_rules else []
    output.show(bucket, as_json, line + " Follow its recoding with `nacre jobs`." * recode, *rows)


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
        is_kept = not as_json and any(it.name == name for it in client.buckets(deleted=True))
    advice = f" `nacre restore {name} --as-of TIME` can bring it back." * is_kept
    output.show({"bucket": name}, as_json, f"Removed bucket {name}.{advice}")


def ls(
    target: Annotated[str | None, typer.Argument(metavar="[BUCKET[/PREFIX]]")] = None,
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", help="List every key, not one level.")
    ] = False,
    deleted: Annotated[
        bool, typer.Option("--deleted", help="List what was deleted and can be restored.")
    ] = False,
    as_json: Json = False,
) -> None:
    """List the buckets, or the keys that begin with a prefix."""
    with connect() as client:
        if target is None:
            _list_buckets(client, deleted, as_json)
        elif deleted:
            _list_deleted(client, *split(target), "" if recursive else "/", as_json)
        else:
            _list_objects(client, *split(target), "" if recursive else "/", as_json)


def _list_buckets(client: "Client", deleted: bool, as_json: bool) -> None:
    with output.listing(as_json) as add:
        for bucket in client.buckets(deleted=deleted):
            if bucket.deleted_at:
                add(bucket, f"deleted {local_time(bucket.deleted_at)}  {bucket.name}")
                continue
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
            if page.similar:
                output.complain(did_you_mean(f"{bucket}/{page.similar}"))
            after = page.next


def _list_deleted(
    client: "Client", bucket: str, prefix: str, delimiter: str, as_json: bool
) -> None:
    after: str | None = ""
    with output.listing(as_json) as add:
        while after is not None:
            page = client.version_page(
                bucket, prefix=prefix, delimiter=delimiter, deleted=True, after=after
            )
            found = {info.key: info for info in page.versions}
            for name in sorted([*found, *page.prefixes]):
                if (info := found.get(name)) and info.ended_at:
                    add(info, f"deleted {local_time(info.ended_at)}  {size(info.size):>10}  {name}")
                else:
                    add({"prefix": name}, f"{'':41}{name}")
            after = page.next
