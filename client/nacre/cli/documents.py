"""Reports and grants in files that users name."""

import contextlib
import re
from pathlib import Path
from typing import TYPE_CHECKING

from nacre.cli.targets import standard_input
from nacre_core.wire.errors import IntegrityError, InvalidRequestError

if TYPE_CHECKING:
    from nacre_core.wire.grants import Grant
    from nacre_core.wire.reports import Report

_DOCUMENT_BYTES_MAX = 256 << 20
_PUBLIC_KEY = re.compile(r"[0-9a-f]{64}")


def read_document(name: str) -> object:
    """The JSON in a file, or with - on standard input."""
    from nacre_core import signing

    with contextlib.nullcontext(standard_input()) if name == "-" else Path(name).open("rb") as file:
        content = file.read(_DOCUMENT_BYTES_MAX + 1)
    if len(content) > _DOCUMENT_BYTES_MAX:
        raise InvalidRequestError(f"{name} is larger than 256 MiB. Split it into several files.")
    return signing.load(content, name)


def as_report(document: object, name: str) -> "Report":
    from pydantic import ValidationError

    from nacre_core.wire.reports import Report

    if isinstance(document, list):
        raise InvalidRequestError(
            f"{name} holds several reports. Give one's number, or `nacre report verify` it."
        )
    try:
        return Report.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))[:60] or "the top"
        raise InvalidRequestError(
            f"{name} is not a report that this Nacre can read (at {place}: {first['msg']}). "
            "Check the file, or upgrade."
        ) from None


def read_grant(file: Path, public: str | None) -> "Grant":
    """Without the cluster's public key, only the nodes can show whose the grant is."""
    from pydantic import ValidationError

    from nacre_core import signing
    from nacre_core.wire.grants import Grant

    try:
        document = read_document(str(file))
    except IntegrityError:
        raise IntegrityError(
            f"{file} is not a whole grant, which is one line of JSON. Check the path. If mail has "
            "broken the line, have the file sent as an attachment."
        ) from None
    try:
        held = Grant.model_validate(document)
    except ValidationError:  # which would quote the keys
        raise InvalidRequestError(
            f"{file} is not a grant that this Nacre can read. Check the file, or upgrade."
        ) from None
    if not (
        isinstance(document, dict)
        and signing.is_signed(bytes.fromhex(held.signer), "grant", document)
    ):
        raise IntegrityError(f"The grant {file} has been altered. Ask for a fresh copy.")
    if public is not None and read_public_key(public).hex() != held.signer:
        raise IntegrityError(
            f"The grant {file} is not signed with the key that you gave. It is another cluster's, "
            "or was altered. Check both with the owner."
        )
    return held


def read_public_key(given: str) -> bytes:
    from nacre_core.runtime.process.files import read_text, significant

    is_file = not _PUBLIC_KEY.fullmatch(given.strip().lower()) and Path(given[:4000]).is_file()
    text = significant(read_text(Path(given)) if is_file else given)
    text = found[1] if (found := re.fullmatch(r'\{"public_key":"(\w+)"\}', text)) else text
    if not _PUBLIC_KEY.fullmatch(text):
        cause = "names a file without" if is_file else "names no file, and is not"
        raise InvalidRequestError(
            f"--key {cause} the 64 hex digits that `nacre report key` prints. Check it."
        )
    return bytes.fromhex(text)
