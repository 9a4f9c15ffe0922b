"""One request by someone who has signed in."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus
from typing import TypeVar

from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import Response

from nacre_core.runtime.http import requests
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire import documents
from nacre_core.wire.api import Problem, Status
from nacre_core.wire.errors import InvalidRequestError, NacreError, error_class
from nacre_core.wire.sharing import Link, LinkRequest
from nacre_gateway import links, proxies
from nacre_gateway.auditor_link import AuditorLink
from nacre_gateway.console import rendering
from nacre_store.api import AccessKeys, Administration, Backend, Membership, Store

Model = TypeVar("Model", bound=BaseModel)


@dataclass(frozen=True)
class Visit:
    request: Request
    values: Mapping[str, str]  # of the address and the form
    store: Store
    form_key: str
    _backend: Backend
    _auditor: AuditorLink
    problem: NacreError | None = None  # with a form of the page that is now shown again
    page_name: str = ""  # of that page

    @property
    def administration(self) -> Administration:
        self.store.access.require_administrator()
        return self._backend.administration

    @property
    def membership(self) -> Membership:
        self.store.access.require_administrator()
        return self._backend.membership

    @property
    def keys(self) -> AccessKeys:
        self.store.access.require_administrator()
        return self._backend.keys

    @property
    def gateway_url(self) -> str:
        return self._backend.public_url or proxies.own_url(self.request.scope)

    async def link_to(self, name: tuple[str, str], asked: LinkRequest) -> Link:
        return await links.make(self._backend, self.request.scope, self.store, name, asked)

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

    def amount(self, name: str, what: str) -> float | None:
        if not (text := self.text(name).strip()):
            return None
        if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]{1,12})?", text):
            raise InvalidRequestError(f"Give {what} as a number, from 0.")
        return float(text)

    def folder(self) -> str:
        """In a form it is encoded once more, since that would change its line breaks."""
        return self.text("prefix") or requests.decoded(self.text("below"), "The folder")

    async def page(
        self, template: str, status: int = HTTPStatus.OK, /, **facts: object
    ) -> Response:
        own: dict[str, object] = {"access": self.store.access, "form_key": self.form_key}
        own |= {"problem": self.problem, "typed": self.values if self.problem else {}}
        if self.problem:  # the page renews itself, and its address is now that of the form
            named = {
                "bucket": self.text("bucket"),
                "key": self.text("key"),
                "prefix": self.folder(),
            }
            status, own["own_address"] = (
                self.problem.status,
                rendering.link(self.page_name, **named),
            )
        return await compute(rendering.page, template, status, own | facts)


def document(model: type[Model], **fields: object) -> Model:
    """From a form's fields, with errors that a person can read."""
    return documents.parse(model, json.dumps(fields).encode())


def redirect(page: str, **values: object) -> Response:
    address = rendering.link(page, **values)
    return Response(status_code=HTTPStatus.SEE_OTHER, headers={"Location": address})
