"""A sign-in, kept in a cookie that only gateways can open. The catalog records only its end."""

import secrets
import time
from http import HTTPStatus
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from starlette.requests import Request
from starlette.responses import Response

from nacre_core.wire.errors import ForbiddenError
from nacre_store.api import Backend

LIFE_S = 12 * 3600

_NONCE_BYTES = 12


class Session(NamedTuple):
    token: str
    form_key: str  # which a forged request cannot know

    def require_own(self, given: str) -> None:
        if not secrets.compare_digest(given.encode(), self.form_key.encode()):
            raise ForbiddenError(
                "This form is not from your present sign-in, so nothing was done. Load its page "
                "again."
            )


class Sessions:
    """A cookie is bound to the administrator's token, so that rotating that ends them all."""

    def __init__(self, backend: Backend) -> None:
        self._cipher = AESGCM(backend.cookie_key)
        self._keyring = backend.keyring
        self._sign_outs = backend.sign_outs
        # Cookies know no ports, so clusters on one host must not share a name.
        self._name = f"nacre-{backend.cluster_id[:8]}"

    async def begin(self, request: Request, token: str, address: str) -> Response:
        nonce, content = secrets.token_bytes(_NONCE_BYTES), f"{time.time() + LIFE_S:.0f} {token}"
        salt = (await self._keyring.current()).salt
        sealed = nonce + self._cipher.encrypt(nonce, content.encode(), salt)
        return self._set(request, sealed.hex(), LIFE_S, address)

    async def end(self, request: Request, session: Session) -> Response:
        await self._sign_outs.add(bytes.fromhex(session.form_key), LIFE_S)
        return self._set(request, "", 0, "./")

    async def of(self, request: Request) -> Session | None:
        salt = (await self._keyring.current()).salt
        try:
            sealed = bytes.fromhex(request.cookies.get(self._name, ""))
            nonce = sealed[:_NONCE_BYTES]
            until, token = self._cipher.decrypt(nonce, sealed[_NONCE_BYTES:], salt).split()
        except (ValueError, InvalidTag):
            return None
        is_over = time.time() >= int(until) or await self._sign_outs.has(nonce)
        return None if is_over else Session(token.decode(), nonce.hex())

    def _set(self, request: Request, value: str, life_s: int, address: str) -> Response:
        response = Response(status_code=HTTPStatus.SEE_OTHER, headers={"Location": address})
        # Behind a proxy that ends TLS, only the browser knows the scheme.
        secure = request.headers.get("origin", request.scope["scheme"]).startswith("https")
        response.set_cookie(
            self._name,
            value,
            life_s,
            path=None,  # so the browser takes the console's folder, behind any prefix
            secure=secure,
            httponly=True,
            samesite="strict",
        )
        return response


def require_same_origin(request: Request) -> None:
    """SameSite lets other ports of a host pass, and a sign-in has no form key yet."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    if site:
        is_own = site == "same-origin"
    else:
        is_own = origin is None or origin.partition("://")[2] == request.headers.get("host")
    if not is_own:
        raise ForbiddenError("This request came from another site, so nothing was done.")
