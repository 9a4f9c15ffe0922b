"""Commands for grants, and the outsider's audit under one."""

import os
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer

from nacre.cli import output, settings
from nacre.cli.documents import as_report, read_document
from nacre.cli.output import EXIT_FAILURE, Json, local_time
from nacre.cli.targets import bucket_name, connect
from nacre.sdk.discovery import default_directory
from nacre_core.wire.errors import IntegrityError, InvalidRequestError
from nacre_core.wire.names import is_loopback

if TYPE_CHECKING:
    from nacre_auditor.outside.route import Route
    from nacre_core.signing import SigningKey
    from nacre_core.wire.grants import Grant
    from nacre_core.wire.reports import Report

GatewayUrl = Annotated[
    str | None,
    typer.Option(
        callback=settings.public_url, help="The owner's gateway, if it is not where the grant says."
    ),
]
Direct = Annotated[
    bool, typer.Option("--direct", help="Call the nodes themselves, and not through the gateway.")
]

grant = typer.Typer(name="grant", help="Let an outsider audit one bucket.", no_args_is_help=True)


@grant.command()
def create(
    bucket: str,
    file: Annotated[Path, typer.Argument(help="A new file, for the outsider's eyes only.")],
    days: Annotated[float, typer.Option(help="Until it expires.")] = 30,
    label: Annotated[str, typer.Option(help="Who it is for.")] = "",
    as_json: Json = False,
) -> None:
    """Write a grant, to audit or witness a bucket. Its holder can neither read nor change data."""
    from nacre_core.runtime.process.files import write_durably

    if os.path.lexists(file):
        raise InvalidRequestError(f"{file} exists. Name a new file.")
    if not file.parent.is_dir():
        raise InvalidRequestError(f"Cannot make {file}. Name one in a directory that exists.")
    with connect() as client:
        made = client.create_grant(bucket_name(bucket), days=days, label=label)
    write_durably(file, made.model_dump_json().encode() + b"\n", replace=False)
    document = made.model_dump(mode="json", include={"id", "bucket", "created_at", "expires_at"})
    output.show(
        document,
        as_json,
        f"Grant {made.id} covers {made.bucket} until {local_time(made.expires_at)}.",
        f"Send {file} in private. Its holder runs `nacre audit --grant FILE`, or `nacre witness`.",
        f"Give them the cluster's public key by another way: {made.signer}",
    )
    if made.url and is_loopback(urlsplit(made.url).hostname or "") and not as_json:
        output.complain(
            f"The grant names {made.url}, which works only on this machine. To serve others, start "
            "Nacre with --host and --public-url."
        )


@grant.command("ls")
def list_grants(as_json: Json = False) -> None:
    """List the grants."""
    with connect() as client, output.listing(as_json) as add:
        for item in client.grants():
            state = "valid" if item.expires_at > datetime.now(UTC) else "expired"
            until = (
                f"{'revoked' if item.revoked_at else state:<8} until {local_time(item.expires_at)}"
            )
            line = f"{item.id}  {until}  {item.bucket}  {item.label}".rstrip()
            if said := item.witness:
                told = f"Its witness said {said.verdict} at {local_time(said.at)}."
                line += f"  {' '.join([told, *said.alerts])}"
            add(item, line)


@grant.command()
def revoke(grant_id: Annotated[str, typer.Argument(metavar="ID")], as_json: Json = False) -> None:
    """Have the nodes refuse a grant. Exits with 1 if a node could not be told yet."""
    with connect() as client:
        done = client.revoke_grant(grant_id)
    untold = [
        f"{name} is away, and may honour it until it is told on its return."
        for name in done.nodes_untold
    ]
    output.show(
        done,
        as_json,
        f"Grant {done.id} is revoked.",
        *untold,
        *output.unless_journalled(done.journalled),
    )
    if untold:
        raise typer.Exit(EXIT_FAILURE)


def route_for(held: "Grant", url: str | None, *, direct: bool) -> "Route":
    from nacre.sdk.exchange import trust_for
    from nacre_auditor.outside.route import Route

    url = (url or held.url) if held.right else None
    ca_file = os.environ.get("NACRE_CA_FILE") or None
    return Route(url, trust_for(url or "", ca_file), direct)


def audit_under(
    held: "Grant", route: "Route", coverage: float, key_path: Path | None, previous: Path | None
) -> "Report":
    import asyncio

    from nacre_auditor.outside import grant_audit
    from nacre_core.reports import chain
    from nacre_core.runtime.process import logs

    if not 0 < coverage <= 1:
        raise InvalidRequestError("Give --coverage as a share above 0, and up to 1.")
    logs.configure("audit", "error")
    key = _own_key(key_path or default_directory().with_name("nacre-auditor.key"))
    last = None
    if previous is not None:
        document = read_document(str(previous))
        try:
            chain.verify([document], key.public)
        except IntegrityError:
            raise IntegrityError(
                f"{previous} is not an unaltered report signed with your key. Give your own."
            ) from None
        last = as_report(document, str(previous))
    return asyncio.run(grant_audit.audit(held, route, coverage, key, last))


def _own_key(path: Path) -> "SigningKey":
    from nacre_core.crypto import key_file
    from nacre_core.runtime.process.files import make_directories

    if os.path.lexists(path):
        return key_file.load_signing_key(path)
    make_directories(path.absolute().parent)
    key = key_file.create_signing_key(path)
    output.complain(f"Made your signing key {path}. Its public key is {key.public.hex()}.")
    return key
