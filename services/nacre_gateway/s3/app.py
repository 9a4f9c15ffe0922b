"""The S3 application: authenticates a request, runs its operation, and words any failure."""

import time
from collections.abc import Mapping

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from nacre_core.runtime.http.responses import explained
from nacre_core.runtime.process import logs
from nacre_core.runtime.process.budget import Budget
from nacre_gateway import content
from nacre_gateway.fairness import await_turn
from nacre_gateway.s3 import cors, errors, features, forms, operations, signatures
from nacre_gateway.s3.call import LIST_BYTES_MAX, Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head
from nacre_store.api import ANONYMOUS, Access, Backend, CorsRule


class S3App:
    def __init__(self, backend: Backend, domain: str | None, *, takes_v2: bool) -> None:
        self.domain = domain
        self._backend = backend
        self._takes_v2 = takes_v2
        self._anonymous = backend.store(ANONYMOUS)
        # A document is read whole, so only a few large ones are taken in at once.
        self._document_memory = Budget(4 * LIST_BYTES_MAX)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        replying, added = False, {"x-amz-request-id": logs.request_id.get()}

        async def stamped_send(message: Message) -> None:
            nonlocal replying
            if not replying:
                replying, more = True, _encoded(added)
                message["headers"] = [*message["headers"], *more]
            await send(message)

        try:
            response = await self._answer(Request(scope, receive), added)
            await response(scope, receive, stamped_send)
        except ClientDisconnect:
            pass
        except Exception as error:
            known = error if isinstance(error, S3Error) else explained(error, scope)
            if scope.get("is_anonymous") and not isinstance(known, S3Error):
                known.detail = content.for_strangers(known)
            # A reply that has begun is left unfinished: the server then cuts the connection.
            if not replying:
                await errors.reply(known)(scope, receive, stamped_send)

    async def _answer(self, request: Request, added: dict[str, str]) -> Response:
        """What it puts into `added` goes with an error too, so that a page can read that."""
        scope = request.scope
        sent = scope["method"], scope["raw_path"], scope["query_string"], scope["headers"]
        head = Head.parse(*sent, self.domain, scope["prefix"])
        rules = await cors.rules_for(head, self._anonymous) if "origin" in head.headers else []
        if head.method == "OPTIONS":
            return cors.preflight(head, rules)
        added |= cors.headers_for(head, rules)
        signature = signatures.parse(head, time.time(), takes_v2=self._takes_v2)
        if signature is None:
            return await (
                self._form(request, head, rules)
                if forms.is_form(head)
                else self._unsigned(request, head)
            )
        secret, access = await self._secret_of(signature.access_key)
        chain = signature.verify(head, secret)
        signatures.absorb(head, signature)
        subresource, run = operations.choose(head)
        if isinstance(signature, signatures.Version2):
            signature.require_covered(subresource)
        return await run(await self._call(request, head, access, chain))

    async def _unsigned(self, request: Request, head: Head) -> Response:
        request.scope["is_anonymous"] = True
        run = operations.choose_unsigned(head)
        return await run(await self._call(request, head, ANONYMOUS))

    async def _form(self, request: Request, head: Head, rules: list[CorsRule]) -> Response:
        cors.require_for_form(head, rules)
        form = await forms.Form.begun(request, head)
        signature = signatures.in_form(form.fields, takes_v2=self._takes_v2)
        secret, access = await self._secret_of(signature.access_key)
        signature.verify_policy(form.fields["policy"], secret)
        return await form.store(await self._call(request, form.as_put(time.time()), access))

    async def _secret_of(self, access_key: str) -> tuple[str, Access]:
        if (found := await self._backend.authenticator.secret_of(access_key)) is None:
            raise S3Error(
                "InvalidAccessKeyId",
                "The access key is unknown, revoked or expired. See `nacre key ls`.",
            )
        return found

    async def _call(
        self, request: Request, head: Head, access: Access, chain: signatures.Chain | None = None
    ) -> Call:
        features.refuse_lacking(head, owner_id := self._backend.cluster_id)
        await await_turn(request.scope, access)
        store = self._backend.store(access)
        return Call(head, request, store, chain, owner_id, self._document_memory)


def _encoded(headers: Mapping[str, str]) -> list[tuple[bytes, bytes]]:
    return [(name.encode(), value.encode("latin-1")) for name, value in headers.items()]
