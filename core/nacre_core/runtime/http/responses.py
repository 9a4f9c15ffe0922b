"""The replies that gateway and auditor give alike: documents, problems and health."""

from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Scope

from nacre_core.runtime.process import logs
from nacre_core.wire import errors
from nacre_core.wire.api import PROBLEM_TYPE, Problem


def explained(error: Exception, scope: Scope) -> errors.NacreError:
    return logs.explained(error, scope["method"], scope["path"])


def problem_response(error: errors.NacreError) -> Response:
    problem = Problem.of(error)
    return Response(problem.model_dump_json(), error.status, error.headers, PROBLEM_TYPE)


def json_response(
    document: BaseModel, status: int = 200, headers: dict[str, str] | None = None
) -> Response:
    return Response(document.model_dump_json(), status, headers, "application/json")


async def health(_request: Request) -> Response:
    return Response("ok\n", media_type="text/plain")
