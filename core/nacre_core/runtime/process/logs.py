"""One line for each event, on standard error, with every value quoted."""

import contextlib
import logging
import os
import random
import re
import sys
from contextvars import ContextVar
from http import HTTPStatus
from typing import Literal

import structlog
from structlog.typing import FilteringBoundLogger

from nacre_core.wire.errors import NacreError

Level = Literal["debug", "info", "warning", "error"]
Format = Literal["text", "json"]

REQUEST_ID_HEADER = "x-request-id"

_REQUEST_ID = re.compile(r"[0-9A-Za-z-]{8,64}")

_logs_requests = False
log: FilteringBoundLogger = structlog.get_logger()
request_id: ContextVar[str] = ContextVar("request_id", default="")


class _Writer:
    def write(self, line: str) -> None:
        with contextlib.suppress(OSError):  # a log on a full disk must not stop the service
            os.write(sys.stderr.fileno(), f"{line}\n".encode(errors="backslashreplace"))

    debug = info = warning = error = write


def configure(service: str, level: Level = "info", form: Format = "text") -> None:
    global _logs_requests
    _logs_requests = level == "debug"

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


def begin_request(given: str) -> str:
    """Keeps the caller's id, so that one request can be followed from service to service."""
    request_id.set(given if _REQUEST_ID.fullmatch(given) else f"{random.getrandbits(64):016x}")
    return request_id.get()


def end_request(method: str, path: str, status: int, seconds: float) -> None:
    # Without the query, which may hold a presigned URL's signature.
    if _logs_requests:
        log.debug(
            "request",
            method=method,
            path=path[:200],
            status=int(status),
            ms=round(seconds * 1000, 1),
        )


def explained(error: Exception, method: str, path: str) -> NacreError:
    """What the client may be told. What the operator should know is logged."""
    where = {"method": method, "path": path[:200]}
    if not isinstance(error, NacreError):
        log.error("request failed", exc_info=error, **where)
        return NacreError("The service failed unexpectedly. Its log has the cause.")
    if error.status >= HTTPStatus.INTERNAL_SERVER_ERROR:
        log.warning("request failed", detail=error.detail, **where)
    return error
