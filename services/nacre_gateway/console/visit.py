"""One request by someone who has signed in."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus

from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import Response

from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.api import Problem, Status
from nacre_core.wire.errors import InvalidRequestError, error_class
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.console import rendering
from nacre_store.api import Administration, Backend, Membership, Store


@dataclass(frozen=True)
class Visit:
    request: Request
    values: Mapping[str, str]  # of the address and the form
    store: Store
    form_key: str
    _backend: Backend
    _auditor: AuditorLink

    @property
    def administration(self) -> Administration:
        self.store.access.require_administrator()
        return self._backend.administration

    @property
    def membership(self) -> Membership:
        self.store.access.require_administrator()
        return self._backend.membership

    async def status(self) -> Status:
        return await self.administration.status(auditor_online=await self._auditor.is_online())

    async def ask_auditor(self, path: str, document: BaseModel) -> bytes:
        self.store.access.require_administrator()
        reply = await self._auditor.post(path, document)
        if reply.status_code >= HTTPStatus.BAD_REQUEST:
            problem = Problem.model_validate_json(bytes(reply.body))
            raise error_class(problem.code)(problem.detail)
        return bytes(reply.body)

    def text(self, name: str) -> str:
        return self.values.get(name, "")

    def number(self, name: str) -> int | None:
        if not (text := self.text(name).strip()):
            return None
        if not re.fullmatch(r"[0-9]{1,18}", text):
            raise InvalidRequestError(f"Give `{name}` as a whole number of bytes, from 0.")
        return int(text)

    async def page(
        self, template: str, status: int = HTTPStatus.OK, /, **facts: object
    ) -> Response:
        own = {"access": self.store.access, "form_key": self.form_key}
        return await compute(rendering.page, template, status, own | facts)


def redirect(page: str, **values: object) -> Response:
    address = rendering.link(page, **values)
    return Response(status_code=HTTPStatus.SEE_OTHER, headers={"Location": address})
