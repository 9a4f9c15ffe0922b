"""One line for each event, on standard error, with every value quoted."""

import logging
import sys

import structlog
from structlog.typing import FilteringBoundLogger

log: FilteringBoundLogger = structlog.get_logger()


def configure(service: str, *, quiet: bool = False) -> None:
    def name_service(_logger: object, _level: str, event: structlog.typing.EventDict) -> object:
        event["service"] = service
        return event

    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            name_service,  # type: ignore[list-item]
            structlog.processors.format_exc_info,
            # repr() of each value, so that a key cannot forge a line or move the cursor.
            structlog.processors.KeyValueRenderer(
                key_order=["timestamp", "level", "service", "event"]
            ),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.ERROR if quiet else logging.INFO
        ),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
