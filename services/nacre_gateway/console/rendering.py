"""Turns templates into pages that run nothing but their own script and style."""

import hashlib
import re
import secrets
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files
from urllib.parse import quote, urlencode

import jinja2
from markupsafe import Markup
from starlette.responses import Response

from nacre_core.reports import wording
from nacre_core.wire import words
from nacre_core.wire.names import printable
from nacre_gateway.console import advice

ASSETS = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}

# By nonce, and not by 'self': stored objects are served from this origin too.
_POLICY = (
    "default-src 'none'; script-src 'nonce-{0}'; style-src 'nonce-{0}'; img-src 'self'; "
    "frame-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'"
)
_COMMAND = re.compile(r"`((?:nacre |--)[^`]*|\w+)`")
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
}


def link(page: str, **values: object) -> str:
    """Relative, for a proxy's sake. Names go in the query, since a browser would tidy a path."""
    query = urlencode({name: it for name, it in values.items() if it}, quote_via=quote)
    return f"{page or './'}{'?' if query else ''}{query}"


def page(template: str, status: int, facts: Mapping[str, object]) -> Response:
    nonce = secrets.token_urlsafe(16)
    text = _environment().get_template(f"{template}.html").render(facts, nonce=nonce)
    headers = _HEADERS | {"Content-Security-Policy": _POLICY.format(nonce)}
    return Response(text, status, headers, "text/html")


def asset(name: str) -> Response:
    headers = _HEADERS | {"Cache-Control": "max-age=31536000, immutable"}
    return Response(_content(name), headers=headers, media_type=ASSETS[name])


@cache
def _content(name: str) -> bytes:
    return (files(__package__) / "static" / name).read_bytes()


def _asset_link(name: str) -> str:
    return link(name, v=hashlib.sha256(_content(name)).hexdigest()[:12])


def _prose(message: str) -> Markup:
    """For our own messages, which put commands between backticks."""
    pieces = _COMMAND.split(printable(message))
    return Markup().join(
        Markup("<code>{}</code>").format(it) if at % 2 else it for at, it in enumerate(pieces)
    )


def _ago(moment: datetime) -> str:
    seconds = (datetime.now(UTC) - moment).total_seconds()
    return "just now" if seconds < 120 else f"{words.duration(seconds)} ago"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        auto_reload=False,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        # Not Markup, which is our own. An unseen character could make one name pass for another.
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters.update(
        size=words.size,
        counted=words.counted,
        ago=_ago,
        commas="{:,}".format,
        printable=printable,
        prose=_prose,
    )
    environment.globals.update(link=link, asset=_asset_link, wording=wording, advice=advice)
    environment.globals.update(
        period=words.period,
        restore_summary=words.restore_summary,
        restore_actions=words.RESTORE_ACTIONS,
    )
    return environment
