"""Commands for the administrator's token."""

import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nacre.cli import output, settings
from nacre.cli.catalog import Directory
from nacre.cli.output import Json
from nacre.cli.targets import NoEmptyPlaces, connect, proof_of
from nacre.sdk import discovery
from nacre_core.wire.errors import NacreError, SetupError, UnreachableError

if TYPE_CHECKING:
    from nacre_core.wire.access_keys import AdminSecrets

token = typer.Typer(
    name="token", help="Show or replace the administrator's token.", no_args_is_help=True
)

KeyFile = Annotated[
    Path | None,
    typer.Option(
        envvar="NACRE_MASTER_KEY_FILE", metavar="FILE", help="Default: the one in --data."
    ),
]


@token.command(cls=NoEmptyPlaces)
def show(
    data: Directory = None,
    master_key: KeyFile = None,
    catalog: settings.OtherCatalog = None,
    proof: Annotated[
        bool,
        typer.Option("--proof", help="Show one with the master key's rights, for 15 minutes."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Print the token. It needs the master key, so run it on the server."""
    directory, master_key = _place(data, master_key)
    if master_key is None:
        raise SetupError("No master key was found. Name it with --master-key, or use --data.")
    if proof:
        output.show({"token": (made := proof_of(master_key))}, as_json, made)
        return
    secrets = _secrets(directory, master_key, catalog, rotate=False)
    output.show(secrets.model_dump(exclude={"journalled"}), as_json, secrets.token)


@token.command(cls=NoEmptyPlaces)
def rotate(
    data: Directory = None,
    master_key: KeyFile = None,
    catalog: settings.OtherCatalog = None,
    as_json: Json = False,
) -> None:
    """Replace the token and its S3 keys everywhere, and end all sign-ins to the console.

    With the master key, it needs no token, and so also works after a thief has done the same.
    """
    from nacre.local import token_files

    directory, master_key = _place(data, master_key)
    paths = [
        *(token_files.in_directory(directory) if directory else ()),
        *token_files.in_environment(),
    ]
    secrets, written = _secrets(directory, master_key, catalog, rotate=True), []
    for path in dict.fromkeys(it.resolve() for it in paths):
        try:
            token_files.update(path, secrets)
            written.append(str(path))
        except (NacreError, OSError) as error:
            output.complain(f"{path} still has the old token. {output.explain(error)}")
    shown = [
        f"NACRE_TOKEN={secrets.token}",
        f"AWS_ACCESS_KEY_ID={secrets.access_key}",
        f"AWS_SECRET_ACCESS_KEY={secrets.secret_key}",
    ]
    output.show(
        secrets.model_dump() | {"files": written},
        as_json,
        "The old token and its S3 keys work no more, and everyone is signed out of the console.",
        *(f"The new token is in {path}." for path in written),
        *(shown if os.environ.get("NACRE_TOKEN") or not written else ()),
        "Access keys still work. If the token was stolen, look for strange ones: `nacre key ls`.",
        *output.unless_journalled(secrets.journalled),
    )


def _place(data: Path | None, master_key: Path | None) -> tuple[Path | None, Path | None]:
    """The cluster's directory and its master key, as far as this machine has them."""
    directory = data or (master_key and master_key.parent)
    if data:
        os.environ["NACRE_DATA"] = str(data)  # so that it is this cluster that is asked
    elif master_key is None:
        directory = discovery.find(None, "any").directory
        if not (directory or os.environ.get("NACRE_URL")):
            directory = discovery.default_directory()
    own_key = directory / "master.key" if directory else None
    return directory, master_key or (own_key if own_key and os.access(own_key, os.R_OK) else None)


def _secrets(
    directory: Path | None, master_key: Path | None, catalog: str | None, *, rotate: bool
) -> "AdminSecrets":
    """From the gateway; or, if none is known to run, straight from the catalog."""
    is_known = os.environ.get("NACRE_URL") or discovery.find(None, "any").directory
    has_catalog = catalog or (directory and (directory / "catalog.db").exists())
    may_go_direct = [UnreachableError] if master_key and has_catalog else []
    if is_known or not may_go_direct:
        with contextlib.suppress(*may_go_direct), connect(master_key) as client:
            return client.rotate_token() if rotate else client.admin_secrets()
    from nacre.local.directory import Layout, admin_secrets

    layout = Layout(directory or Path(), catalog)
    return admin_secrets(layout.location, master_key or layout.master_key, rotate=rotate)
