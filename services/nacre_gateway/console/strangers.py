"""Forms from those who have not signed in. They must not take up the requests that others need."""

import asyncio

from starlette.requests import Request

from nacre_core.buffers import KIB, Rope
from nacre_core.runtime.http import requests
from nacre_core.wire.errors import RequestTimeoutError

AWAITED_MAX = 64

_FORM_BYTES_MAX = 8 * KIB


class Strangers:
    def __init__(self) -> None:
        self._awaited: dict[asyncio.Timeout, None] = {}  # the oldest first

    async def read_form(self, request: Request) -> Rope:
        """The slowest makes way, so that a form which comes at once is always read."""
        if len(self._awaited) >= AWAITED_MAX:
            del self._awaited[oldest := next(iter(self._awaited))]
            oldest.reschedule(0)
        wait = asyncio.timeout(None)
        try:
            async with wait:
                self._awaited[wait] = None
                return await requests.read_body(request, _FORM_BYTES_MAX)
        except TimeoutError:
            raise RequestTimeoutError("The form came too slowly. Send it again.") from None
        finally:
            self._awaited.pop(wait, None)
