"""Judges a request to complete a multipart upload, and works out what the object will be."""

import hashlib
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from nacre_core.buffers import MIB
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.names import check_size
from nacre_store.catalog.namespace.extras import (
    Algorithm,
    Checksum,
    ChecksumType,
    DigestTexts,
    UploadPlan,
)
from nacre_store.catalog.namespace.uploads import Part
from nacre_store.errors import (
    DigestMismatchError,
    InvalidPartError,
    PartOrderError,
    PartTooSmallError,
)
from nacre_store.objects.commit import Content
from nacre_store.streams import checksums
from nacre_store.streams.incoming import Claim

PART_BYTES_MIN = 5 * MIB


class NamedPart(NamedTuple):
    number: int
    etag: str  # quoted
    digests: DigestTexts


class Completion(NamedTuple):
    parts: Sequence[NamedPart]
    claim: Claim | None = None  # of the whole object
    type: ChecksumType | None = None
    size: int | None = None

    @property
    def fingerprint(self) -> bytes:
        return hashlib.sha256(repr(self).encode()).digest()

    def choose(self, uploaded: Sequence[Part]) -> list[Part]:
        if any(first.number >= second.number for first, second in pairwise(self.parts)):
            raise PartOrderError("The parts are out of order. List each once, by rising number.")
        by_number = {part.number: part for part in uploaded}
        chosen = [_matching(named, by_number.get(named.number)) for named in self.parts]
        for part in chosen[:-1]:
            if part.size < PART_BYTES_MIN:
                raise PartTooSmallError(
                    f"Part {part.number} has {part.size} bytes. Give every part but the last "
                    f"at least {PART_BYTES_MIN}."
                )
        return chosen

    def content(self, plan: UploadPlan, chosen: Sequence[Part]) -> Content:
        size = check_size(sum(part.size for part in chosen))
        if self.size not in (None, size):
            raise InvalidRequestError(
                f"The parts add up to {size} bytes, not {self.size}. Check the list of parts."
            )
        if self.type not in (None, plan.type):
            raise DigestMismatchError("x-amz-checksum-type", "upload")
        bare = [it.number for it in self.parts if plan.algorithm not in it.digests]
        if plan.type == "COMPOSITE" and bare:
            raise InvalidRequestError(
                f"This upload has a composite {plan.algorithm} checksum, and the list gives none "
                f"for part {bare[0]}. Name what each part's upload returned."
            )
        if self.claim:
            self._verify(self.claim, plan, chosen)
        algorithm = plan.algorithm or checksums.DEFAULT
        value = checksums.text_of(_joined(algorithm, plan.type, chosen))
        etag = f'"{_joined("MD5", "COMPOSITE", chosen).hex()}-{len(chosen)}"'
        checksum = Checksum(algorithm=algorithm, value=value, type=plan.type)
        return Content(size, etag, checksum, len(chosen))

    @staticmethod
    def _verify(claim: Claim, plan: UploadPlan, chosen: Sequence[Part]) -> None:
        joinable = plan.type == "COMPOSITE" or claim.algorithm in checksums.CRCS
        if not (joinable and all(claim.algorithm in part.digests for part in chosen)):
            raise InvalidRequestError(
                f"{claim.header} cannot be checked from these parts. Name its algorithm when "
                "you create the upload."
            )
        if claim.digest != _joined(claim.algorithm, plan.type, chosen):
            raise DigestMismatchError(claim.header, "object")


def _matching(named: NamedPart, part: Part | None) -> Part:
    if part is None:
        raise InvalidPartError(f"Part {named.number} was never uploaded. Upload it first.")
    same = named.etag == checksums.etag_of(part.digests["MD5"])
    if not (same and named.digests.items() <= part.digests.items()):
        raise InvalidPartError(
            f"Part {named.number} has another ETag or checksum than the list gives. Name what "
            "its last upload returned."
        )
    return part


def _joined(algorithm: Algorithm, kind: ChecksumType, parts: Sequence[Part]) -> bytes:
    return checksums.joined(algorithm, kind, [(it.digests[algorithm], it.size) for it in parts])
