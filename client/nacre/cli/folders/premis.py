"""A folder's files and their history, as PREMIS 3 XML. It is written as it is read."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from nacre_core import __version__
from nacre_core.wire.events import NACRE, Event, who
from nacre_core.wire.files import FileInfo
from nacre_core.wire.names import printable
from nacre_core.wire.reports import AuditSummary

_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<premis xmlns="http://www.loc.gov/premis/v3" '
    'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" version="3.0">\n'
)
# The Library of Congress's words for them.
_TYPES = {
    "stored": "ingestion",
    "replaced": "modification",
    "edited": "modification",
    "described": "metadata modification",
    "tagged": "metadata modification",
    "deleted": "deletion",
    "version-deleted": "deletion",
    "reverted": "modification",
    "restored": "recovery",
    "repaired": "recovery",
    "locked": "policy assignment",
    "deposited": "accession",
    "deposit-accepted": "accession",
    "deposit-ended": "policy assignment",
}
_OUTCOMES = {"intact": "success", "repaired": "warning", "inconclusive": "warning"}

# An element's name, with its text or its children. A child whose text is None is left out.
_Tree = tuple[str, "str | list[_Tree] | None"]


def document(
    folder: str, files: Iterable[FileInfo], events: Iterable[Event], audits: Iterable[AuditSummary]
) -> Iterator[str]:
    agents = {NACRE: ""}
    yield _OPENING
    yield _text(("object", [_identifier("object", _address(folder))]), "representation")
    yield from (_text(_file(it), "file") for it in files)
    for it in (it for it in events if it.action in _TYPES and it.key is not None):
        agents[it.actor] = it.actor_label
        facts = filter(
            None,
            (
                f"{it.action.capitalize()}{it.detail and f': {it.detail}'}.",
                it.sha256 and f"SHA-256 {it.sha256}.",
            ),
        )
        yield _text(
            _event(
                f"event-{it.number}",
                _TYPES[it.action],
                it.at,
                " ".join(facts),
                "success",
                it.actor,
                it.subject,
            )
        )
    for audit in audits:
        detail = f"An audit of {audit.scope}. Its signed report's verdict is {audit.verdict}."
        outcome, at = (
            _OUTCOMES.get(str(audit.verdict), "fail"),
            audit.finished_at or audit.started_at,
        )
        kind = "fixity check"
        if audit.origin == "deposit":
            kind, detail = "validation", f"{detail} It compared records, and read no file."
        yield _text(_event(f"report-{audit.id}", kind, at, detail, outcome, NACRE, folder))
    for actor, label in agents.items():
        version = __version__ if actor == NACRE else None
        described: list[_Tree] = [
            ("agentName", who(actor, label)),
            ("agentType", "software" if version else None),
            ("agentVersion", version),
        ]
        yield _text(("agent", [_identifier("agent", actor), *described]))
    yield "</premis>\n"


def _file(file: FileInfo) -> _Tree:
    fixity: list[_Tree] = [
        (
            "fixity",
            [
                ("messageDigestAlgorithm", name.upper().replace("SHA", "SHA-")),
                ("messageDigest", it),
            ],
        )
        for name, it in sorted(file.digests.items())
    ]
    form: _Tree = ("format", [("formatDesignation", [("formatName", file.content_type)])])
    return "object", [
        _identifier("object", _address(f"{file.bucket}/{file.key}")),
        ("objectCharacteristics", [*fixity, ("size", str(file.size)), form]),
        ("originalName", file.key),
    ]


def _event(
    name: str, kind: str, at: datetime, detail: str, outcome: str, actor: str, subject: str
) -> _Tree:
    return "event", [
        _identifier("event", name),
        ("eventType", kind),
        ("eventDateTime", at.isoformat()),
        ("eventDetailInformation", [("eventDetail", detail)]),
        ("eventOutcomeInformation", [("eventOutcome", outcome)]),
        _identifier("linkingAgent", actor),
        _identifier("linkingObject", _address(subject)),
    ]


def _identifier(of: str, value: str) -> _Tree:
    kind = "URI" if value.startswith("s3://") else "local"
    return f"{of}Identifier", [(f"{of}IdentifierType", kind), (f"{of}IdentifierValue", value)]


def _address(name: str) -> str:
    """It keeps a name exactly, also one with characters that XML cannot hold."""
    return f"s3://{quote(name if '/' in name else name + '/')}"


def _text(tree: _Tree, category: str | None = None) -> str:
    def fill(element: Element, content: "str | list[_Tree]") -> None:
        if isinstance(content, str):
            element.text = printable(content)
            return
        for name, own in content:
            if own is not None:
                fill(SubElement(element, name), own)

    fill(root := Element(tree[0], {"xsi:type": category} if category else {}), tree[1] or [])
    indent(root)
    return tostring(root, "unicode") + "\n"
