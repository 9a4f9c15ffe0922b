"""Writing S3's XML. A mapping is nested elements, a list repeats one, and None is left out."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from urllib.parse import quote

from starlette.responses import Response

MEDIA_TYPE = "application/xml"
DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'

# As a name, it stands for no element of its own, so that a list may mix several kinds.
IN_TURN = ""

Fields = Mapping[str, object]

_NAMESPACE = 'xmlns="http://s3.amazonaws.com/doc/2006-03-01/"'
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#xD;"}
# With those that XML 1.0 cannot hold in any form.
_SPECIAL = re.compile(r"[&<>\x00-\x08\x0b-\x1f\ufffe\uffff]")


class Exact(str):
    """A name in a listing, which must never pass for another, even if a parser then refuses it.

    Elsewhere a name only echoes the request, and what XML cannot hold is percent-encoded.
    """


def reply(name: str, content: Fields | str, headers: Mapping[str, str] | None = None) -> Response:
    return Response(DECLARATION + root(name, content), 200, headers, MEDIA_TYPE)


def root(name: str, content: Fields | str) -> str:
    return element(f"{name} {_NAMESPACE}", content)


def element(opening: str, value: object) -> str:
    match value:
        case None:
            return ""
        case str():
            inner = _SPECIAL.sub(_reference if isinstance(value, Exact) else _stand_in, value)
        case list():
            return "".join([element(opening, item) for item in value])
        case dict():
            inner = "".join([element(name, item) for name, item in value.items()])
        case datetime():
            inner = timestamp(value)
        case _:
            inner = str(value).lower()
    return inner if opening == IN_TURN else f"<{opening}>{inner}</{opening.partition(' ')[0]}>"


def timestamp(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _reference(match: re.Match[str]) -> str:
    return _ENTITIES.get(match[0]) or f"&#x{ord(match[0]):X};"


def _stand_in(match: re.Match[str]) -> str:
    return _ENTITIES.get(match[0]) or quote(match[0])
