"""The private parts of uvicorn that our server builds on. Any release of it may drop one."""

from collections.abc import Callable
from typing import Any

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from nacre_core.wire.errors import SetupError

# By class and method, the names that it must use. An override that is never called fails silently.
_USES: dict[tuple[type, str], str] = {
    (HttpToolsProtocol, "__init__"): "app connections cycle flow headers loop parser tasks "
    "timeout_keep_alive timeout_keep_alive_task",
    (HttpToolsProtocol, "on_message_begin"): "url",
    (HttpToolsProtocol, "on_headers_complete"): "_start_asgi_task on_response_complete",
    (HttpToolsProtocol, "_start_asgi_task"): "run_asgi",
    (HttpToolsProtocol, "_unset_keepalive_if_required"): "timeout_keep_alive_task",
    (RequestResponseCycle, "__init__"): "body keep_alive message_event more_body "
    "response_complete scope transport waiting_for_100_continue",
    (uvicorn.Server, "__init__"): "server_state",
    (uvicorn.Server, "serve"): "capture_signals",
}


def require() -> None:
    for (owner, name), used in _USES.items():
        method: Callable[..., Any] | None = getattr(owner, name, None)
        absent = sorted({*used.split()} - {*method.__code__.co_names}) if method else [name]
        if absent:
            raise SetupError(
                f"uvicorn {uvicorn.__version__} lacks {owner.__name__}.{absent[0]}, which Nacre "
                "needs. Install the version of uvicorn that Nacre's constraints.txt names."
            )
