"""The settings that services share. Each comes from a flag, or else a variable, or else a file."""

import difflib
import math
import os
import re
from collections.abc import Collection, Mapping
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from nacre.cli import output
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import is_service_url

CONFIG_VARIABLE = "NACRE_CONFIG"
WEBHOOK_VARIABLE = "NACRE_WEBHOOK_URL"

_CONFIGURED = ("up", "init", "node", "gateway", "auditor", "recover")
_WITHOUT_FLAGS = {"webhook_url": WEBHOOK_VARIABLE, "kernel": "NACRE_KERNEL"}
_OF_CLIENTS = ("NACRE_URL", "NACRE_TOKEN", "NACRE_TOKEN_FILE", "NACRE_CA_FILE", "NACRE_NEW_CATALOG")
_STARTED_BY_UP = ("node", "gateway", "auditor")
# `up` gives its services these itself, whatever the variables and the file say.
_SET_BY_UP = ("data", "name", "tls", "catalog", "master_key", "auditor_url")
_FROM_FILE = "nacre.settings"
MEMORY_MIB_MIN = 64


def _options(context: typer.Context) -> dict[str, dict[str, Any]]:
    """By command, and then by name: those that have a variable."""
    commands = context.find_root().command.commands  # type: ignore[attr-defined]
    return {
        command: {
            it.name: it for it in commands[command].params if it.envvar and it.name != "config"
        }
        for command in _CONFIGURED
    }


def _hint(name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name, known, 1)
    return f"Did you mean {close[0]}?" if close else "See docs/running.md for the settings."


def _read_file(context: typer.Context, path: Path | None) -> Path | None:
    if path is None:
        return None
    from nacre.cli import settings_file

    given, options = settings_file.load(path), _options(context)
    sections = {name: it for name, it in given.items() if isinstance(it, dict)}
    everyone_s = {name: it for name, it in given.items() if name not in sections}
    shared = _checked(path, "", everyone_s, {name for own in options.values() for name in own})
    by_command = context.meta[_FROM_FILE] = dict.fromkeys(options, shared)
    for name, section in sections.items():
        if name not in options:
            raise InvalidRequestError(
                f"{path}: [{name[:40]}] is no service. {_hint(name, options)}"
            )
        by_command[name] = shared | _checked(path, f"[{name}] ", section, options[name])
    chosen = dict(by_command.get(context.info_name or "", shared))
    for name, variable in _WITHOUT_FLAGS.items():
        if name in chosen:
            os.environ.setdefault(variable, chosen.pop(name))
    own = options.get(context.info_name or "", {})
    context.default_map = {name: value for name, value in chosen.items() if name in own}
    os.environ[CONFIG_VARIABLE] = str(path.absolute())  # for the services that `up` starts
    return path


def _checked(
    path: Path, where: str, given: Mapping[str, object], known: Collection[str]
) -> dict[str, str]:
    from nacre.cli import settings_file

    for name in given:
        if name not in known and name not in _WITHOUT_FLAGS:
            hint = _hint(name, [*known, *_WITHOUT_FLAGS])
            raise InvalidRequestError(f"{path}: {where}{name[:40]!r} is not a setting. {hint}")
    return {name: settings_file.as_text(path, where, name, it) for name, it in given.items()}


def warn_of_typos(context: typer.Context) -> None:
    """Only warns, since other programs may have variables that begin alike."""
    known = {option.envvar for own in _options(context).values() for option in own.values()}
    known |= {CONFIG_VARIABLE, *_OF_CLIENTS, *_WITHOUT_FLAGS.values()}
    for name in sorted(os.environ.keys() - known):
        if name.startswith("NACRE_"):
            output.complain(f"{name} is not a setting, and is ignored. {_hint(name, known)}")


def check_for_services(context: typer.Context) -> None:
    """For `up`, whose services would else each refuse, in the name of a flag nobody gave."""
    options = _options(context)
    for service in _STARTED_BY_UP:
        in_file = context.meta.get(_FROM_FILE, {}).get(service, {})
        for name, option in options[service].items():
            if name in _SET_BY_UP:
                continue
            if text := os.environ.get(option.envvar):
                _check_value(context, option, option.envvar, text)
            elif name in in_file:
                source = f"{os.environ[CONFIG_VARIABLE]}: {name}"
                _check_value(context, option, source, in_file[name])


def _check_value(context: typer.Context, option: Any, source: str, text: str) -> None:
    try:
        option.process_value(context, text)
    except typer.BadParameter as error:
        is_number = type(option.default) in (int, float) or option.name == "workers"
        advice = (
            "Give a plain number, with no unit." if is_number and not text.isdigit() else "Mend it."
        )
        raise InvalidRequestError(
            f"{source} is {text[:40]!a}: {error.message.removesuffix('.')}. {advice}"
        ) from None


def without_password(
    context: typer.Context, option: typer.CallbackParam, value: str | None
) -> str | None:
    source = context.get_parameter_source(option.name or "")
    has_password = re.search(r"://[^/@]*:[^/]*@|password=", value or "")
    if has_password and source and source.name == "COMMANDLINE":
        raise InvalidRequestError(
            f"Other users can read a command line. Give a URL with a password as {option.envvar}."
        )
    return value


def finite(value: float) -> float:
    if math.isnan(value):
        raise typer.BadParameter("give a number")
    return value


def public_url(url: str | None) -> str | None:
    if not url:
        return None
    origin, path = re.fullmatch(r"((?:\w+://)?[^/]*)(.*?)/?", url, re.DOTALL).groups()  # type: ignore[union-attr]
    if not (is_service_url(origin) and re.fullmatch(r"(/[\w.~-]+)*", path, re.ASCII)):
        raise typer.BadParameter("write it as https://HOST, perhaps with a port and a path")
    return origin + path


def networks_in(text: str) -> "list[IPv4Network | IPv6Network]":
    return [ip_network(it, strict=False) for it in text.replace(",", " ").split()]


def _proxies(text: str) -> str:
    try:
        networks_in(text)
    except ValueError:
        raise typer.BadParameter("write them as in 127.0.0.1,10.0.0.0/8") from None
    return text


def _domain(value: str | None) -> str | None:
    if value and not re.fullmatch(r"([a-z0-9-]+\.)*[a-z][a-z0-9-]*", value.lower()):
        raise typer.BadParameter("give a host's name alone, such as s3.example.org")
    return value and value.lower()


def amount(variable: str | None, meaning: str, least: float = 0.1) -> object:
    return typer.Option(envvar=variable, min=least, max=1e9, callback=finite, help=meaning)


_CATALOG = typer.Option(
    envvar="NACRE_CATALOG",
    callback=without_password,
    help="An SQLite file, or a postgresql:// URL.",
)
Config = Annotated[
    Path | None,
    typer.Option(
        envvar=CONFIG_VARIABLE, is_eager=True, callback=_read_file, help="Settings, in TOML."
    ),
]
Host = Annotated[str, typer.Option(envvar="NACRE_HOST", help="The address to listen on.")]
Port = Annotated[
    int, typer.Option(envvar="NACRE_PORT", min=0, max=65535, help="0 picks a free one.")
]
Descriptor = Annotated[int | None, typer.Option(hidden=True)]
CatalogPlace = Annotated[str, _CATALOG]
OtherCatalog = Annotated[str | None, _CATALOG]
KeyPath = Annotated[Path, typer.Option(envvar="NACRE_MASTER_KEY_FILE", help="The key's file.")]
Memory = Annotated[
    int, typer.Option(envvar="NACRE_MEMORY_MIB", min=MEMORY_MIB_MIN, help="For data in transit.")
]
Lease = Annotated[float, amount("NACRE_LEASE_S", "How long a dead process holds up collection.", 1)]
Deadline = Annotated[
    float, amount("NACRE_NODE_DEADLINE_S", "For a node's reply; more if it is large.", 1)
]
Stop = Annotated[
    float, amount("NACRE_STOP_S", "For running requests to finish, once told to stop.")
]
Manual = Annotated[
    bool,
    typer.Option(
        "--manual",
        envvar="NACRE_MANUAL",
        help="Audit, scrub, repair, patch, snapshot and collect only on request.",
    ),
]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"],
    typer.Option(envvar="NACRE_LOG_LEVEL", help="At debug, every request is logged."),
]
LogFormat = Annotated[Literal["text", "json"], typer.Option(envvar="NACRE_LOG_FORMAT")]
TlsCert = Annotated[
    Path | None, typer.Option(envvar="NACRE_TLS_CERT", help="Serve HTTPS with this chain, in PEM.")
]
TlsKey = Annotated[Path | None, typer.Option(envvar="NACRE_TLS_KEY", help="Its private key.")]
PublicUrl = Annotated[
    str | None,
    typer.Option(
        envvar="NACRE_PUBLIC_URL",
        callback=public_url,
        help="How others reach it, for links and keys.",
    ),
]
TrustedProxies = Annotated[
    str,
    typer.Option(
        envvar="NACRE_TRUSTED_PROXIES",
        callback=_proxies,
        help="Addresses or networks whose X-Forwarded headers count, with commas between.",
    ),
]
S3Domain = Annotated[
    str | None,
    typer.Option(envvar="NACRE_S3_DOMAIN", callback=_domain, help="Serve S3 at BUCKET.DOMAIN too."),
]
