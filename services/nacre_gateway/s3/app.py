"""The S3 application: authenticates a request, runs its operation, and words any failure."""

import time

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from nacre_core.runtime.http.responses import explained
from nacre_core.runtime.process import logs
from nacre_core.runtime.process.budget import Budget
from nacre_gateway.s3 import errors, features, operations, signatures
from nacre_gateway.s3.call import LIST_BYTES_MAX, Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head
from nacre_store.api import Backend


class S3App:
    def __init__(self, backend: Backend, domain: str | None, *, takes_v2: bool) -> None:
        self._backend = backend
        self._domain = domain
        self._takes_v2 = takes_v2
        # A document is read whole, so only a few large ones are taken in at once.
        self._document_memory = Budget(4 * LIST_BYTES_MAX)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        replying = False

        async def stamped_send(message: Message) -> None:
            nonlocal replying
            if not replying:
                replying, stamp = True, (b"x-amz-request-id", logs.request_id.get().encode())
                message["headers"] = [*message["headers"], stamp]
            await send(message)

        try:
            await (await self._answer(Request(scope, receive)))(scope, receive, stamped_send)
        except ClientDisconnect:
            pass
        except Exception as error:
            reply = errors.reply(error if isinstance(error, S3Error) else explained(error, scope))
            # A reply that has begun is left unfinished: the server then cuts the connection.
            if not replying:
                await reply(scope, receive, stamped_send)

    async def _answer(self, request: Request) -> Response:
        scope = request.scope
        head = Head.parse(
            scope["method"],
            scope["raw_path"],
            scope["query_string"],
            scope["headers"],
            self._domain,
        )
        signature = signatures.parse(head, time.time(), takes_v2=self._takes_v2)
        found = await self._backend.authenticator.secret_of(signature.access_key)
        if found is None:
            raise S3Error(
                "InvalidAccessKeyId",
                "The access key is unknown, revoked or expired. See `nacre key ls`.",
            )
        secret, access = found
        chain = signature.verify(head, secret)
        signatures.absorb(head, signature)
        (subresource, run), owner_id = operations.choose(head), self._backend.cluster_id
        if isinstance(signature, signatures.Version2):
            signature.require_covered(subresource)
        features.refuse_lacking(head, owner_id)
        store = self._backend.store(access)
        return await run(Call(head, request, store, chain, owner_id, self._document_memory))
