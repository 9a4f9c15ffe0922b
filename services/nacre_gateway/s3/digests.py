"""How S3 names checksums, in headers and in XML."""

from collections.abc import Mapping

from nacre_gateway.s3.errors import S3Error
from nacre_store.api import Algorithm, Claim, Extras, JoinedPart, checksums

HEADERS = {f"x-amz-checksum-{algorithm.lower()}": algorithm for algorithm in checksums.ALGORITHMS}
FIELDS = {f"Checksum{algorithm}": algorithm for algorithm in checksums.ALGORITHMS}

_NO_DIGESTS = ("algorithm", "mode", "type")


def algorithm_in(headers: Mapping[str, str], name: str) -> Algorithm | None:
    if name not in headers:
        return None
    if not (algorithm := FIELDS.get(f"Checksum{headers[name].upper()}")):
        raise S3Error("InvalidRequest", f"Give {name} as one of {', '.join(checksums.ALGORITHMS)}.")
    return algorithm


def claim_in(headers: Mapping[str, str]) -> Claim | None:
    names = [
        name
        for name in headers
        if name.startswith("x-amz-checksum-") and name.rpartition("-")[2] not in _NO_DIGESTS
    ]
    if not names:
        return None
    if len(names) > 1 or names[0] not in HEADERS:
        raise S3Error("InvalidRequest", f"Send one checksum, of {', '.join(checksums.ALGORITHMS)}.")
    return Claim(names[0], HEADERS[names[0]], digest_of(names[0], headers[names[0]]))


def digest_of(header: str, text: str) -> bytes:
    if not (digest := checksums.digest_in(text, HEADERS[header])):
        raise S3Error("InvalidRequest", f"The value for {header} is no such digest in base64.")
    return digest


def as_headers(extras: Extras) -> dict[str, str]:
    if not (checksum := extras.checksum):
        return {}
    name = f"x-amz-checksum-{checksum.algorithm.lower()}"
    return {name: checksum.value + _suffix(extras), "x-amz-checksum-type": checksum.type}


def of_part(extras: Extras, part: JoinedPart) -> dict[str, str]:
    if not (extras.checksum and (value := part.digests.get(extras.checksum.algorithm))):
        return {}
    return as_headers(extras) | {f"x-amz-checksum-{extras.checksum.algorithm.lower()}": value}


def as_fields(extras: Extras, *, counted: bool = True) -> dict[str, str]:
    if not (checksum := extras.checksum):
        return {}
    value = checksum.value + _suffix(extras) * counted
    return {f"Checksum{checksum.algorithm}": value, "ChecksumType": checksum.type}


def _suffix(extras: Extras) -> str:
    """It tells clients that the value is not one of the object's bytes."""
    composite = extras.checksum and extras.checksum.type == "COMPOSITE"
    return f"-{extras.part_count}" if composite else ""
