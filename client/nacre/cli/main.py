"""The command line's entry point."""

import gc
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import nacre
from nacre.cli import (
    audits,
    bags,
    buckets,
    catalog,
    chaos,
    deposits,
    edits,
    extract,
    fixity,
    grants,
    keys,
    local,
    log,
    nodes,
    objects,
    reports,
    services,
    sharing,
    sync,
    token,
    undo,
)
from nacre.cli.output import EXIT_FAILURE, EXIT_MISUSE, complain, explain
from nacre.cli.targets import NoEmptyPlaces
from nacre_core.wire.errors import InvalidRequestError, NacreError


class _ByTopic(TyperGroup):
    def format_commands(self, _context: Any, formatter: Any) -> None:
        topics: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            line = name.ljust(11), command.get_short_help_str(200)
            topic = getattr(command, "rich_help_panel", None) or "Commands"
            topics.setdefault(topic, []).append(line)
        for topic, lines in topics.items():
            with formatter.section(topic):
                formatter.write_dl(lines)


app = typer.Typer(
    name="nacre",
    cls=_ByTopic,
    rich_markup_mode=None,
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


def _hide(*modules: str) -> None:
    """httpx and structlog load these where they can, which takes a third of a short start."""
    for name in modules:
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]


@app.callback()
def _root(
    context: typer.Context,
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """An audited, encrypted, erasure-coded object store. Begin with `nacre demo` or `nacre up`.

    Client commands use NACRE_URL and NACRE_TOKEN, or else find your running `nacre up`.
    """
    if context.invoked_subcommand in ("up", "node", "gateway", "auditor"):
        _hide("rich")
        gc.disable()  # until it has loaded: see `startup.prepare` and `processes.preload`


for _panel, _commands in {
    "On this machine": (local.up, local.demo),
    "Buckets": (buckets.mb, buckets.rb, buckets.ls, buckets.profiles),
    "Objects": (objects.put, objects.get, objects.cat, undo.rm, objects.stat),
    "Collections": (sync.sync, fixity.manifest, fixity.verify, log.log, log.certificate),
    "Sharing": (sharing.share,),
    "Undo": (undo.versions, undo.restore),
    "Edits": (edits.edit, edits.monitor),
    "Safety": (audits.status, audits.audit, services.witness, audits.gc),
    "Running a cluster": (nodes.jobs, catalog.snapshot, catalog.recover, extract.extract),
    "One service at a time": (catalog.init, services.node, services.gateway, services.auditor),
}.items():
    for _command in _commands:
        app.command(cls=NoEmptyPlaces, rich_help_panel=_panel)(_command)
app.add_typer(bags.bag, cls=_ByTopic, rich_help_panel="Collections")
app.add_typer(deposits.deposit, cls=_ByTopic, rich_help_panel="Collections")
app.add_typer(sharing.public, cls=_ByTopic, rich_help_panel="Sharing")
app.add_typer(keys.key, cls=_ByTopic, rich_help_panel="Buckets")
app.add_typer(token.token, cls=_ByTopic, rich_help_panel="Running a cluster")
app.add_typer(reports.report, cls=_ByTopic, rich_help_panel="Safety")
app.add_typer(grants.grant, cls=_ByTopic, rich_help_panel="Safety")
app.add_typer(nodes.nodes, cls=_ByTopic, rich_help_panel="Running a cluster")
app.add_typer(catalog.catalog, cls=_ByTopic, rich_help_panel="Running a cluster")
app.add_typer(chaos.chaos, cls=_ByTopic, rich_help_panel="On this machine")


@cache
def command() -> Callable[..., object]:
    """Built once, also for the services that `up` forks."""
    return typer.main.get_command(app)


def main(arguments: Sequence[str] | None = None) -> None:
    _hide("trio", "httpx._main")
    try:
        try:
            command()(arguments, prog_name="nacre")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # Whoever read our output has had enough, as `head` does.
        os._exit(EXIT_FAILURE)
    except (NacreError, OSError) as error:
        complain(explain(error))
        sys.exit(EXIT_MISUSE if isinstance(error, InvalidRequestError) else EXIT_FAILURE)
