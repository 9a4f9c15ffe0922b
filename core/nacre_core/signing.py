"""Ed25519 signatures on JSON values and on bytes.

A JSON value is signed in its canonical form (RFC 8785), so a file may be reformatted freely. Each
signature names its purpose, so none can stand in for another kind.
"""

import json
from typing import Any, Literal

import rfc8785
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from nacre_core.wire.errors import IntegrityError

Purpose = Literal[
    "report", "grant", "right", "ticket", "receipt", "certificate", "event", "manifest", "head"
]
Document = dict[str, Any]


class SigningKey:
    def __init__(self, seed: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self.public = self._key.public_key().public_bytes_raw()

    def sign(self, purpose: Purpose, message: bytes) -> bytes:
        return self._key.sign(_prefix(purpose) + message)

    def signed(self, purpose: Purpose, document: Document) -> Document:
        return document | {"signature": self.sign(purpose, _unsigned(document)).hex()}


def holds(public_key: bytes, purpose: Purpose, message: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, _prefix(purpose) + message)
    except (InvalidSignature, ValueError):
        return False
    return True


def is_signed(public_key: bytes, purpose: Purpose, document: Document) -> bool:
    try:
        signature = bytes.fromhex(document["signature"])
        exact = signature.hex() == document["signature"]
        return exact and holds(public_key, purpose, _unsigned(document), signature)
    except (KeyError, TypeError, ValueError, RecursionError):
        return False


def canonical(document: Document) -> bytes:
    return rfc8785.dumps(document)


def load(content: bytes, what: str) -> Any:
    """Parses JSON in any encoding that editors save. A name given twice could hide a value."""

    def unique(pairs: list[tuple[str, Any]]) -> Document:
        if len(found := dict(pairs)) != len(pairs):
            raise ValueError("a name is given twice")
        return found

    try:
        return json.loads(content, object_pairs_hook=unique)
    except UnicodeDecodeError:
        raise IntegrityError(
            f"{what} is not in UTF-8 or UTF-16. Save it as UTF-8, or get a fresh copy."
        ) from None
    except (ValueError, RecursionError) as error:
        raise IntegrityError(
            f"{what} is not valid JSON: {error}. Only the JSON form is signed."
        ) from None


def _unsigned(document: Document) -> bytes:
    return canonical({name: value for name, value in document.items() if name != "signature"})


def _prefix(purpose: Purpose) -> bytes:
    return f"nacre/1/{purpose}\n".encode()
