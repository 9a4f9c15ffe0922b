"""The command line's entry point."""

import os
import sys
from typing import Annotated

import typer

import nacre
from nacre.cli import (
    audits,
    buckets,
    catalog,
    chaos,
    edits,
    grants,
    keys,
    local,
    nodes,
    objects,
    reports,
    services,
)
from nacre.cli.output import EXIT_FAILURE, EXIT_MISUSE, complain, explain
from nacre_core.wire.errors import InvalidRequestError, NacreError

app = typer.Typer(
    name="nacre",
    no_args_is_help=True,
    add_completion=False,
    # A rich traceback would print local variables, and secrets among them.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nacre {nacre.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """An audited, encrypted, erasure-coded object store. Begin with `nacre demo` or `nacre up`.

    Client commands use NACRE_URL and NACRE_TOKEN, or else find your running `nacre up`.
    """


for _panel, _commands in {
    "On this machine": (local.up, local.demo),
    "Buckets": (buckets.mb, buckets.rb, buckets.ls, buckets.profiles),
    "Objects": (objects.put, objects.get, objects.cat, objects.rm, objects.stat),
    "Edits": (edits.edit, edits.monitor),
    "Safety": (audits.status, audits.audit, audits.gc),
    "Running a cluster": (nodes.jobs, catalog.snapshot, catalog.recover),
    "One service at a time": (catalog.init, services.node, services.gateway, services.auditor),
}.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)
app.add_typer(keys.key, rich_help_panel="Buckets")
app.add_typer(reports.report, rich_help_panel="Safety")
app.add_typer(grants.grant, rich_help_panel="Safety")
app.add_typer(nodes.nodes, rich_help_panel="Running a cluster")
app.add_typer(catalog.catalog, rich_help_panel="Running a cluster")
app.add_typer(chaos.chaos, rich_help_panel="On this machine")


def main() -> None:
    # Where trio is installed, httpx's transport loads it, which takes a fifth of a short command.
    sys.modules.setdefault("trio", None)  # type: ignore[arg-type]
    try:
        try:
            app(prog_name="nacre")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # Whoever read our output has had enough, as `head` does.
        os._exit(EXIT_FAILURE)
    except (NacreError, OSError) as error:
        complain(explain(error))
        sys.exit(EXIT_MISUSE if isinstance(error, InvalidRequestError) else EXIT_FAILURE)
