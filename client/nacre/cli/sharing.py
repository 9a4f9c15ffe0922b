"""Commands for links and for public reading."""

from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output, quantities
from nacre.cli.output import Json
from nacre.cli.targets import bucket_name, connect, split, split_object
from nacre_core.wire.errors import InvalidRequestError

if TYPE_CHECKING:
    from nacre_core.wire.sharing import Publicity

Place = Annotated[
    str, typer.Argument(metavar="BUCKET[/PATH]", help="End a folder's name with a slash.")
]

public = typer.Typer(name="public", help="Let anyone read, with no key.", no_args_is_help=True)


def share(
    target: Annotated[str, typer.Argument(metavar="BUCKET/KEY")],
    life: Annotated[
        str, typer.Option("--for", metavar="PERIOD", help="Such as 12h or 30d; 366d at most.")
    ] = "7d",
    version: Annotated[str | None, typer.Option(help="An id from `nacre versions`.")] = None,
    as_json: Json = False,
) -> None:
    """Print a link that expires, to a file as it is now."""
    from nacre_core.wire.sharing import LINK_LIFE_S_MAX

    name, life_s = split_object(target), quantities.period_s(life)
    if name[1].endswith("/"):
        raise InvalidRequestError("A link is for one file. For a folder, see `nacre public open`.")
    if not 1 <= life_s <= LINK_LIFE_S_MAX:
        raise InvalidRequestError("Give --for from 1s to 366d. For longer, see `nacre public`.")
    with connect() as client:
        link = client.share(*name, life_s=life_s, version=version)
    output.show(link, as_json, link.url)
    output.hint(
        f"Whoever has this link can download the file until {output.local_time(link.expires_at)}."
    )
    for warning in link.warnings:
        output.complain(warning)


@public.command("open")
def open_place(
    target: Place,
    listing: Annotated[bool, typer.Option("--list", help="Anyone may list its names too.")] = False,
    old_versions: Annotated[
        bool,
        typer.Option("--old-versions", help="Also open the old versions that versioning keeps."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Let anyone read a file, a folder or a bucket, with all that is put there later."""
    bucket, path = split(target)
    with connect() as client:
        _show(client.open_public(bucket, path, listing=listing, old_versions=old_versions), as_json)
        output.hint(f"A file's address is {client.url}/{bucket}/ and then its name.")


@public.command()
def close(target: Place, as_json: Json = False) -> None:
    """Close all that is public there, whether a command, a policy or an ACL opened it."""
    with connect() as client:
        _show(client.close_public(*split(target)), as_json)


@public.command("ls")
def list_public(
    bucket: Annotated[str | None, typer.Argument(help="Default: all.")] = None,
    as_json: Json = False,
) -> None:
    """Show what is public."""
    with connect() as client:
        if bucket:
            _show(client.public(bucket_name(bucket)), as_json)
            return
        found = [own for it in client.buckets() if (own := client.public(it.name)).sentences]
    lines = [line for it in found for line in it.sentences] or ["Nothing is public."]
    output.show({"public": [it.model_dump(mode="json") for it in found]}, as_json, *lines)


@public.command()
def block(bucket: str, as_json: Json = False) -> None:
    """Stop all public reading of a bucket, whatever its policy and ACLs say. Links go on."""
    with connect() as client:
        _show(client.block_public(bucket_name(bucket)), as_json)


@public.command()
def unblock(bucket: str, as_json: Json = False) -> None:
    """Lift that block. What was open before is open again."""
    with connect() as client:
        _show(client.block_public(bucket_name(bucket), is_on=False), as_json)


def _show(state: "Publicity", as_json: bool) -> None:
    why = ", since it is blocked" * state.is_blocked
    output.show(state, as_json, *state.sentences or [f"Nothing in {state.bucket} is public{why}."])
