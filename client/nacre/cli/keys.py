"""Commands for access keys."""

from datetime import UTC, datetime
from typing import Annotated

import typer

from nacre.cli import output, quantities
from nacre.cli.output import Json, local_time
from nacre.cli.targets import bucket_name, connect

key = typer.Typer(name="key", help="Manage access keys, for S3 and REST.", no_args_is_help=True)


@key.command()
def create(
    read_only: Annotated[bool, typer.Option("--read-only", help="It may only read.")] = False,
    buckets: Annotated[
        list[str] | None, typer.Option("--bucket", help="Only this one. May be repeated.")
    ] = None,
    add_only: Annotated[
        bool, typer.Option("--add-only", help="It may read and add, but not replace or delete.")
    ] = False,
    prefix: Annotated[str, typer.Option(help="It reaches only the keys that begin so.")] = "",
    expires: Annotated[
        str | None, typer.Option(metavar="WHEN", help="A period such as 90d, or a time.")
    ] = None,
    bypass_governance: Annotated[
        bool,
        typer.Option("--bypass-governance", help="It may end governance locks and legal holds."),
    ] = False,
    label: Annotated[str, typer.Option(help="Who it is for.")] = "",
    as_json: Json = False,
) -> None:
    """Make a key, and show its secrets this once. It reaches buckets and objects only."""
    buckets = buckets and [bucket_name(name) for name in buckets]
    expires_at = None if expires is None else quantities.future_time(expires, datetime.now(UTC))
    with connect() as client:
        known = {it.name for it in client.buckets()} if buckets else set()
        made = client.create_key(
            read_only=read_only,
            buckets=buckets,
            label=label,
            add_only=add_only,
            prefix=prefix,
            expires_at=expires_at,
            bypass_governance=bypass_governance,
        )
    for name in sorted(set(buckets or ()) - known):
        output.complain(f"There is no bucket {name} yet. If that is a typo, revoke this key.")
    output.show(
        made,
        as_json,
        f"# {made.rights(local_time)}. The secrets are not shown again.",
        f"AWS_ENDPOINT_URL={made.url or client.url}",
        f"AWS_ACCESS_KEY_ID={made.access_key}",
        f"AWS_SECRET_ACCESS_KEY={made.secret_key}",
        f"NACRE_URL={made.url or client.url}",
        f"NACRE_TOKEN={made.token}",
    )


@key.command("ls")
def list_keys(as_json: Json = False) -> None:
    """List the keys, without their secrets."""
    with connect() as client, output.listing(as_json) as add:
        for item in client.keys():  # noqa: SIM118  (no dictionary)
            is_over = item.expires_at and item.expires_at < datetime.now(UTC)
            word = "revoked" if item.revoked_at else "expired" if is_over else "valid"
            state = f"{word:<8} {local_time(item.created_at)}"
            add(
                item,
                f"{item.access_key}  {state}  {item.rights(local_time)}  {item.label}".rstrip(),
            )


@key.command()
def revoke(access_key: str, as_json: Json = False) -> None:
    """End a key at once, with the URLs that it has signed."""
    with connect() as client:
        done = client.revoke_key(access_key)
    output.show(
        done,
        as_json,
        f"Key {done.access_key} is revoked.",
        *output.unless_journalled(done.journalled),
    )
