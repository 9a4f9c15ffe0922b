"""Reading S3's XML, within limits, and with every character that a key may hold."""

import contextlib
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import UTC, datetime
from xml.parsers import expat

from nacre_gateway.s3.errors import S3Error

DEPTH_MAX = 8
ELEMENTS_MAX = 60_000
ATTRIBUTES_MAX = 20_000

# XML cannot hold control characters, yet clients send them in keys. They pass the parser as this
# mark and a letter, as does the mark itself.
_MARK = "\ufdd0"
_HIDDEN = [*range(1, 9), 11, 12, *range(14, 32), 0xFFFE, 0xFFFF, ord(_MARK)]
_DISGUISES = {code: _MARK + chr(0x100 + at) for at, code in enumerate(_HIDDEN)}
_DISGUISED = re.compile(f"{_MARK}(.)")
_REFERENCE = re.compile(r"&#(?:x0*([0-9A-Fa-f]{1,4})|0*([0-9]{1,5}));")
_ESCAPES_MAX = 1_100_000  # enough for 1,000 keys of nothing else
_TEXT_MAX = 4096
# expat builds all of a tag's attributes before it reports any. No tag holds a '<', and no text
# that is allowed has this many '='.
_CROWDED_TAG = re.compile(rb"<[^<=]*+(?:=[^<=]*+){%d}" % (2 * _TEXT_MAX))


@dataclass(slots=True)
class Element:
    name: str
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def only(self, *names: str) -> "Element":
        """Refuses other children, so that nothing which was asked for is silently dropped."""
        if stray := next((child for child in self.children if child.name not in names), None):
            raise malformed(f"{self.name[:40]} takes no {stray.name[:40]}")
        return self

    def all(self, name: str) -> list["Element"]:
        return [child for child in self.children if child.name == name]

    def one(self, name: str) -> "Element":
        if len(found := self.all(name)) != 1:
            raise malformed(f"{self.name[:40]} needs exactly one {name}")
        return found[0]

    def optional(self, name: str) -> "Element | None":
        return self.one(name) if self.all(name) else None

    def values(self, names: Collection[str], *required: str) -> dict[str, str]:
        """The text of each child, of which there is one at most for each name."""
        given = dict.fromkeys([*required, *(child.name for child in self.only(*names).children)])
        return {name: self.one(name).only().text for name in given}


def malformed(cause: str) -> S3Error:
    return S3Error("MalformedXML", f"The XML is not valid: {cause}. Nothing was changed.")


def integer(text: str, name: str) -> int:
    if not re.fullmatch(r"-?[0-9]{1,19}", text.strip()):
        raise malformed(f"{name} must be a whole number")
    return int(text)


def timestamp(text: str, name: str) -> datetime:
    with contextlib.suppress(ValueError, OverflowError):
        # A bare number would pass as a date in ISO's short form.
        if re.match(r"[0-9]{4}-", text := text.strip()):
            moment = datetime.fromisoformat(text)
            moment = moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
            return datetime.fromtimestamp(moment.timestamp(), UTC)  # as it will be stored
    raise S3Error("InvalidArgument", f"Write {name} as in 2030-01-31T00:00:00Z.")


def parse(body: bytes, root_name: str) -> Element:
    path, count, attribute_count = [Element("The body")], 0, 0

    def start(name: str, attributes: Collection[str]) -> None:
        nonlocal count, attribute_count
        if (attribute_count := attribute_count + len(attributes)) > ATTRIBUTES_MAX:
            raise malformed(f"it may have {ATTRIBUTES_MAX:,} attributes")
        if (count := count + 1) > ELEMENTS_MAX or len(path) > DEPTH_MAX:
            raise malformed(f"it may have {ELEMENTS_MAX:,} elements, nested {DEPTH_MAX} deep")
        path[-1].children.append(child := Element(name.rpartition(":")[2]))
        path.append(child)

    def end(_name: str) -> None:
        done = path.pop()
        done.text = _DISGUISED.sub(lambda it: chr(_HIDDEN[ord(it[1]) - 0x100]), done.text)

    def text(data: str) -> None:
        if len(path[-1].text) + len(data) <= _TEXT_MAX:
            path[-1].text += data
        elif not (path[-1].children and data.isspace()):  # as between indented elements
            raise malformed(f"an element may hold {_TEXT_MAX:,} characters")

    parser = expat.ParserCreate()
    parser.buffer_text, parser.buffer_size = True, max(len(body), 1)
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text, _refuse_declarations
    try:
        parser.Parse(_disguised(_text_of(body)), True)
    except expat.ExpatError as error:
        raise malformed(str(error)) from None
    return path[0].only(root_name).one(root_name)


def _refuse_declarations(*_details: object) -> None:
    raise malformed("it may have no DOCTYPE")


def _text_of(body: bytes) -> str:
    if _CROWDED_TAG.search(body):
        raise malformed("an element has too many attributes")
    try:
        return body.decode("utf-8-sig").lstrip(" \t\r\n")
    except UnicodeDecodeError:
        raise malformed("it is not UTF-8") from None


def _disguised(text: str) -> str:
    has_cdata = "<![CDATA[" in text

    def disguise(match: re.Match[str]) -> str:
        code = int(match[1], 16) if match[1] else int(match[2])
        if code in _DISGUISES and has_cdata:  # where it may be plain text
            raise malformed("it may not mix CDATA with references to control characters")
        return _DISGUISES.get(code, match[0])

    if sum(map(text.count, ["&#", *map(chr, _HIDDEN)])) > _ESCAPES_MAX:
        raise malformed(f"it may have {_ESCAPES_MAX:,} references and control characters")
    return _REFERENCE.sub(disguise, text.translate(_DISGUISES))
