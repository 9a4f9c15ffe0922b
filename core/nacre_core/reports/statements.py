"""Verifies what a cluster signs besides reports: receipts, certificates and the log's events."""

from collections.abc import Iterable
from typing import TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError

from nacre_core import signing
from nacre_core.signing import Document, Purpose
from nacre_core.wire.deposits import Certificate, DepositedFile, ListDigest, Receipt
from nacre_core.wire.errors import IntegrityError
from nacre_core.wire.events import Event, LogHead

Model = TypeVar("Model", bound=BaseModel)

_ALTERED = "The receipt's list of files has been altered. Do not rely on it."


def receipt(document: Document, public_key: bytes) -> Receipt:
    """With its `files`, which the signature covers through their digest."""
    head = {name: value for name, value in document.items() if name != "files"}
    signed, listed = _verified(Receipt, "receipt", head, public_key), ListDigest()
    try:
        for file in TypeAdapter(list[DepositedFile]).validate_python(document.get("files")):
            if "\0" in file.path or len(file.sha256) != len(signed.list_sha256):
                raise ValueError  # one entry could pass for two
            listed.add(file.path, file.size, file.sha256)
    except ValueError:
        raise IntegrityError(_ALTERED) from None
    if listed.sha256 != signed.list_sha256:
        raise IntegrityError(_ALTERED)
    return signed


def certificate(document: Document, public_key: bytes) -> Certificate:
    return _verified(Certificate, "certificate", document, public_key)


def event(document: object, public_key: bytes) -> Event:
    return _verified(Event, "event", document, public_key)


def require_chain(events: Iterable[Event], heads: Iterable[LogHead] = ()) -> range:
    """Their numbers. They must be in order, and lead through each of these earlier heads."""
    first, last, known = 0, None, [it for it in heads if it.number]
    for it in events:
        follows = last is None or (it.number, it.previous) == (last.number + 1, last.digest)
        if last and not (follows or (it.is_selected and it.number > last.number + 1)):
            raise IntegrityError(
                f"Event {it.number} does not continue event {last.number}. Events between them "
                "were removed, or one was altered. For a cluster's own log, run `nacre audit`."
            )
        digests = {it.number - 1: it.previous, it.number: it.digest}
        if any(digests.get(head.number, head.digest) != head.digest for head in known):
            raise IntegrityError(
                f"The log up to event {it.number} is not what it was when a report was signed. "
                "It has been rewritten since. Do not rely on it."
            )
        first, last = first or it.number, it
    return range(first, last.number + 1 if last else 0)


def require_reach(now: LogHead, heads: Iterable[LogHead]) -> None:
    for it in (it for it in heads if it.number > now.number):
        raise IntegrityError(
            f"The log ends at event {now.number}, and once reached {it.number}. It has been cut "
            "short. Run `nacre audit`, which mends it if the nodes still have the rest."
        )


def _verified(model: type[Model], purpose: Purpose, document: object, public_key: bytes) -> Model:
    if not (isinstance(document, dict) and signing.is_signed(public_key, purpose, document)):
        raise IntegrityError(
            f"This {purpose} is not signed by that key. Either it was altered, or it is another "
            "cluster's, whose key you need. Do not rely on it."
        )
    try:
        return model.model_validate(document)
    except ValidationError:
        raise IntegrityError(f"This {purpose} is from a newer Nacre. Upgrade to read it.") from None
