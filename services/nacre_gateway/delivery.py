"""An object's bytes as REST and the console receive them."""

from starlette.requests import Request

from nacre_core.runtime.http import requests
from nacre_core.wire.errors import InvalidRequestError
from nacre_store.api import Claim, Incoming, checksums


def incoming(request: Request, content_md5: str | None) -> Incoming:
    claims = []
    if content_md5 is not None:
        if not (digest := checksums.digest_in(content_md5, "MD5")):
            raise InvalidRequestError("Give Content-MD5 as the 16 bytes of the digest, in base64.")
        claims.append(Claim("Content-MD5", "MD5", digest))
    return Incoming(requests.body_chunks(request), requests.declared_length(request), claims)
