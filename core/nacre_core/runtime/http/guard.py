"""What stands before a gateway's or an auditor's routes: the token, and the errors' form."""

import hmac
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.routing import BaseRoute, Route, Router
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from nacre_core.runtime.http import unheeded
from nacre_core.runtime.http.responses import explained, health, problem_response
from nacre_core.wire import errors
from nacre_core.wire.names import HEALTH_PATH, READY_PATH

BEARER_ADVICE = (
    "Set NACRE_TOKEN, or send `Authorization: Bearer TOKEN`. On the server, `nacre token show` "
    "prints the token, which is also in cluster.json."
)


class Guard:
    """Admits only callers with a token, and turns every failure into a problem document."""

    def __init__(
        self,
        app: ASGIApp,
        *,
        routes: Sequence[BaseRoute],
        admit_token: Callable[[Scope, str], Awaitable[bool]] | None,
        open_paths: Collection[str] = (),
        heeded_at: Callable[[str], Collection[str]] = lambda _path: (),
    ) -> None:
        """`heeded_at` names the headers, of those in `unheeded`, that a path's routes read.

        Without `admit_token`, every path is open.
        """
        self._app = app
        self._routes = [route for route in routes if isinstance(route, Route)]
        self._admit_token = admit_token
        self._heeded_at = heeded_at
        self._open_paths = {HEALTH_PATH, READY_PATH, *open_paths}

    @classmethod
    def around(
        cls, routes: list[Route], token: Callable[[], Awaitable[str]], **options: Any
    ) -> "Guard":
        async def admit(_scope: Scope, given: str) -> bool:
            return hmac.compare_digest(given.encode(), (await token()).encode())

        routes = [*routes, Route(HEALTH_PATH, health)]
        router = Router(routes, redirect_slashes=False)
        return cls(router, routes=routes, admit_token=admit, **options)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Routes see the path as sent, so that an encoded slash never separates.
        scope["path"] = scope["raw_path"].decode("ascii")
        scope["headers"] = _folded(scope["headers"])
        scope.setdefault("app", self)  # makes a bare Router raise its 404s, and not answer them
        replying = False

        async def watched_send(message: Message) -> None:
            nonlocal replying
            replying = True
            await send(message)

        try:
            if self._admit_token and scope["path"] not in self._open_paths:
                await _authenticate(scope, self._admit_token)
            unheeded.refuse(Request(scope), self._heeded_at(scope["path"]))
            await self._app(scope, receive, watched_send)
        except ClientDisconnect:
            pass
        except Exception as error:
            unrouted = isinstance(error, HTTPException)
            known = self._unrouted(scope) if unrouted else explained(error, scope)
            # A reply that has begun is left unfinished: the server then cuts the connection.
            if not replying:
                await problem_response(known)(scope, receive, send)

    def _unrouted(self, scope: Scope) -> errors.NacreError:
        fitting = [route for route in self._routes if route.path_regex.match(scope["path"])]
        allowed = ", ".join(sorted({name for route in fitting for name in route.methods or ()}))
        if not allowed:
            return errors.NotFoundError("There is no such route. See /v1/openapi.json.")
        return errors.MethodNotAllowedError(
            f"This route does not take {scope['method']}. Use one of {allowed}.",
            headers={"Allow": allowed},
        )


async def _authenticate(scope: Scope, admit_token: Callable[[Scope, str], Awaitable[bool]]) -> None:
    given = next((value for name, value in scope["headers"] if name == b"authorization"), b"")
    scheme, _, token = given.decode("latin-1").partition(" ")
    if scheme.lower() != "bearer" or not await admit_token(scope, token.strip()):
        cause = "The token is wrong, revoked or expired." if given else "The request has no token."
        raise errors.AuthenticationError(
            f"{cause} {BEARER_ADVICE}", headers={"WWW-Authenticate": "Bearer"}
        )


def _folded(headers: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    """Joins repeated headers, so that no route reads one line of a condition and drops another."""
    folded: dict[bytes, bytes] = {}
    for name, value in headers:
        folded[name] = folded[name] + b", " + value if name in folded else value
    return list(folded.items())
