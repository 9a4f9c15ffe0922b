"""One line for each event, on standard error, with every value quoted."""

import contextlib
import logging
import os
import re
import secrets
import sys
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from typing import Any, Literal

import structlog
from structlog.typing import FilteringBoundLogger

Level = Literal["debug", "info", "warning", "error"]
Format = Literal["text", "json"]

REQUEST_ID_HEADER = b"x-request-id"

_REQUEST_ID = re.compile(rb"[0-9A-Za-z-]{8,64}")

log: FilteringBoundLogger = structlog.get_logger()
request_id: ContextVar[str] = ContextVar("request_id", default="")


class _Writer:
    def write(self, line: str) -> None:
        with contextlib.suppress(OSError):  # a log on a full disk must not stop the service
            os.write(sys.stderr.fileno(), f"{line}\n".encode(errors="backslashreplace"))

    debug = info = warning = error = write


def configure(service: str, level: Level = "info", form: Format = "text") -> None:
    def name_source(_logger: object, _level: str, event: structlog.typing.EventDict) -> object:
        event["service"] = service
        if current := request_id.get():
            event["request_id"] = current
        return event

    # Both escape each value, so that a key cannot forge a line or move the cursor.
    as_text = structlog.processors.KeyValueRenderer(
        key_order=["timestamp", "level", "service", "event"]
    )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            name_source,  # type: ignore[list-item]
            structlog.processors.format_exc_info,
            as_text if form == "text" else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: _Writer(),
        cache_logger_on_first_use=True,
    )


def begin_request(headers: Iterable[tuple[bytes, bytes]]) -> str:
    """Keeps the caller's id, so that one request can be followed from service to service."""
    given = next((value for name, value in headers if name == REQUEST_ID_HEADER), b"")
    request_id.set(given.decode() if _REQUEST_ID.fullmatch(given) else secrets.token_hex(8))
    return request_id.get()


def end_request(scope: Mapping[str, Any], status: int, seconds: float) -> None:
    # Without the query, which may hold a presigned URL's signature.
    where = {"method": scope["method"], "path": scope["path"][:200]}
    log.debug("request", **where, status=int(status), ms=round(seconds * 1000, 1))
