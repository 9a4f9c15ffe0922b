"""Each report is signed, and holds the hash of the one before it."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

from nacre_core import signing
from nacre_core.signing import Document, SigningKey
from nacre_core.wire.errors import IntegrityError
from nacre_core.wire.reports import REPORT_VERSION, Report


class Link(NamedTuple):
    """A chain's last report."""

    number: int = 0
    digest: str | None = None

    @classmethod
    def of(cls, document: Document) -> "Link":
        return cls(int(document["number"]), hashlib.sha256(signing.canonical(document)).hexdigest())


def append(report: Report, last: Link, key: SigningKey) -> tuple[Report, Link]:
    place = {"number": last.number + 1, "previous": last.digest, "signer": key.public.hex()}
    document = key.signed("report", report.model_dump(mode="json") | place)
    return Report.model_validate(document), Link.of(document)


def verify(documents: Iterable[object], public_key: bytes) -> range:
    """The numbers of these reports, which must be signed by this key, and in order with no gap."""
    first, last = None, Link()
    for position, document in enumerate(documents, 1):
        if not (isinstance(document, dict) and document.get("signature")):
            raise IntegrityError(
                f"Entry {position} has no signature: it is a listing, or an unfinished report. "
                "Get reports with `nacre report show ID --json` or `nacre report export`."
            )
        if not signing.is_signed(public_key, "report", document):
            raise IntegrityError(
                f"Report {position} of those given is not signed by this key. Either it was "
                "altered, or it is another auditor's, whose key you need. Do not rely on it."
            )
        if document["version"] != REPORT_VERSION:
            raise IntegrityError(f"Report {position} is from a newer Nacre. Upgrade to check it.")
        link = Link.of(document)
        if first is not None and link.number != last.number + 1:
            raise IntegrityError(
                f"Number {link.number} follows number {last.number}, so the chain has a gap or is "
                "out of order. Give every report, oldest first."
            )
        if first is not None and document["previous"] != last.digest:
            raise IntegrityError(
                f"Number {link.number} continues another report {last.number} than the one given. "
                "The chain has forked, as it does when an old catalog is restored."
            )
        first, last = first or link.number, link
    if first is None:
        raise IntegrityError("There is no report to check. Give at least one.")
    return range(first, last.number + 1)


def require_reach(
    numbers: range, first: int | None, last: int | None, what: str = "Report"
) -> None:
    """A chain that was cut at either end is still a chain, so only its reader can tell."""
    for expected in (first, last):
        if expected is not None and expected not in numbers:
            raise IntegrityError(
                f"{what} {expected} is missing: those given run from {numbers[0]} to "
                f"{numbers[-1]}. Ask for the rest of the chain."
            )
