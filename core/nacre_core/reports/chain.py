"""Each report is signed, and holds the hash of the one before it."""

import hashlib
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, cast

from nacre_core import signing
from nacre_core.signing import Document, SigningKey
from nacre_core.wire.errors import IntegrityError, InvalidRequestError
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


def witnessed_head(document: object, public_key: bytes, name: str) -> Link:
    """What a witness's report noted of this cluster's chain. The cluster itself has signed that."""
    noted = document.get("witness") if isinstance(document, dict) else None
    head = noted.get("head") if isinstance(noted, dict) else None
    if not isinstance(head, dict):
        raise InvalidRequestError(
            f"{name} is not a witness's report that has noted a chain. Give one, as JSON."
        )
    if not signing.is_signed(public_key, "head", head):
        raise IntegrityError(
            f"What {name} noted is not signed by this key. It was altered, or is another's."
        )
    return Link(head["number"], head["digest"])


def watching_for(documents: Iterable[object], heads: Collection[Link]) -> Iterator[object]:
    """Passes the reports on to `verify`, and fails at one that is not as a witness noted it."""
    for document in documents:
        yield document
        own = Link.of(cast(Document, document))  # which `verify` has accepted by now
        if any(it.number == own.number and it != own for it in heads):
            raise IntegrityError(
                f"Report {own.number} is not the one that the cluster had when the witness looked. "
                "The chain was rewritten since."
            )


def require_witnessed(numbers: range, head: Link) -> None:
    if head.number > numbers[-1]:
        raise IntegrityError(
            f"The cluster had {head.number} reports when the witness looked, and those given end "
            f"at {numbers[-1]}. Ask for the rest. If there is none, the chain was cut short."
        )
    require_reach(numbers, head.number or None, None)
