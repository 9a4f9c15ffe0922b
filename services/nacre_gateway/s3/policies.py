"""Bucket policies that let anyone read. One that says anything else is refused by name."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from nacre_core.wire.sharing import Opening, Right
from nacre_gateway.s3.errors import S3Error, lacking

_ACTIONS: dict[Right, str] = {
    "read": "s3:GetObject",
    "old-versions": "s3:GetObjectVersion",
    "list": "s3:ListBucket",
}
_RIGHTS = {action.lower(): right for right, action in _ACTIONS.items()}
_ELEMENTS = ("Sid", "Effect", "Principal", "Action", "Resource", "Condition")
_EVERYONE: tuple[object, ...] = ("*", {"AWS": "*"}, {"AWS": ["*"]})
_ARN = "arn:aws:s3:::"
_VERSION = "2012-10-17"  # the first to have variables, and so escapes
_SPECIAL = re.compile(r"[*?$]")
_PATH = re.compile(r"((?:[^*?$\0]|\$(?!\{)|\$\{[*?$]\})*+)(\*?)")
_OLD_PATH = re.compile(r"([^*?\0]*+)(\*?)")


def openings_in(text: str, bucket: str) -> list[Opening]:
    try:
        policy = json.loads(text, object_pairs_hook=_without_repeats)
        json.dumps(policy, ensure_ascii=False).encode()  # which refuses half of a surrogate pair
    except (ValueError, RecursionError):
        raise _malformed("it is not JSON") from None
    if not isinstance(policy, dict) or policy.keys() - {"Version", "Id", "Statement"}:
        raise _malformed("it may have only Version, Id and Statement")
    if (version := policy.get("Version", "2008-10-17")) not in ("2008-10-17", _VERSION):
        raise _malformed(f"its Version must be {_VERSION}")
    given = policy.get("Statement")
    statements: list[Any] = given if isinstance(given, list) else [given]
    if not (statements and all(isinstance(it, dict) for it in statements)):
        raise _malformed("it needs a Statement")
    found = (it for own in statements for it in _openings(own, bucket, version == _VERSION))
    return list(dict.fromkeys(found))


def text_of(openings: Sequence[Opening], bucket: str) -> str:
    def statement(opening: Opening) -> dict[str, object]:
        path = _SPECIAL.sub(r"${\g<0>}", opening.path) + "*" * opening.is_prefix
        own: dict[str, object] = {"Resource": f"{_ARN}{bucket}/{path}"}
        if opening.right == "list":
            own = {"Resource": _ARN + bucket}
            own |= {} if path == "*" else {"Condition": {"StringLike": {"s3:prefix": path}}}
        return {"Effect": "Allow", "Principal": "*", "Action": _ACTIONS[opening.right], **own}

    return json.dumps({"Version": _VERSION, "Statement": list(map(statement, openings))})


def _require_plain_allow(statement: Mapping[str, object]) -> None:
    if stray := [name for name in statement if name not in _ELEMENTS]:
        raise lacking(f"{stray[0][:40]} in a policy")
    if absent := [name for name in _ELEMENTS[1:-1] if name not in statement]:
        raise _malformed(f"a statement has no {absent[0]}")
    if statement["Effect"] != "Allow":
        raise lacking(f"the Effect {str(statement['Effect'])[:40]} in a policy")
    if statement["Principal"] not in _EVERYONE:
        raise lacking("a Principal other than * in a policy")


def _openings(statement: Mapping[str, object], bucket: str, has_escapes: bool) -> Iterator[Opening]:
    _require_plain_allow(statement)
    resources = _texts(statement["Resource"], "Resource")
    paths = [it.partition("/")[2] for it in resources if it.startswith(f"{_ARN}{bucket}/")]
    if len(paths) + resources.count(_ARN + bucket) < len(resources):
        raise _malformed(f"each Resource must be {_ARN}{bucket}, or lie below it")
    found = list[Opening]()
    # Each once, or a short text could ask for a product of long lists.
    for lowered, action in {it.lower(): it for it in _texts(statement["Action"], "Action")}.items():
        if (right := _RIGHTS.get(lowered)) is None:
            raise lacking(f"the Action {action[:60]} in a policy")
        if right != "list" and "Condition" in statement:
            raise lacking(f"a Condition on {_ACTIONS[right]}")
        own = paths
        if right == "list":
            own = _prefixes(statement.get("Condition")) if _ARN + bucket in resources else []
        found += (_opening(right, it, has_escapes) for it in dict.fromkeys(own))
    if not found:
        raise _malformed("a statement has no Action that applies to its Resource")
    yield from found


def _prefixes(condition: object) -> list[str]:
    if condition is None:
        return ["*"]
    if not isinstance(condition, dict) or len(condition) != 1:
        raise lacking("a Condition other than one on s3:prefix")
    [(test, tested)] = condition.items()
    if test not in ("StringLike", "StringEquals"):
        raise lacking(f"the Condition {test[:40]}")
    if not isinstance(tested, dict) or [it.lower() for it in tested] != ["s3:prefix"]:
        raise lacking("a Condition on anything but s3:prefix")
    prefixes = _texts(next(iter(tested.values())), "s3:prefix")
    if test == "StringEquals" and _SPECIAL.search("".join(prefixes)):
        raise lacking("*, ? or $ under StringEquals")
    return prefixes


def _opening(right: Right, pattern: str, has_escapes: bool) -> Opening:
    if not (match := (_PATH if has_escapes else _OLD_PATH).fullmatch(pattern)):
        raise lacking(f"variables, ? or a * before the end, as in {pattern[:60]!r}")
    path = re.sub(r"\$\{(.)\}", r"\1", match[1]) if has_escapes else match[1]
    return Opening(right=right, path=path, is_prefix=bool(match[2]))


def _texts(given: object, name: str) -> list[str]:
    found: list[Any] = given if isinstance(given, list) else [given]
    if not (found and all(isinstance(it, str) for it in found)):
        raise _malformed(f"{name} must be a text, or a list of them")
    return found


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(found := dict(pairs)) < len(pairs):
        raise _malformed("it has one name twice")
    return found


def _malformed(cause: str) -> S3Error:
    return S3Error("MalformedPolicy", f"The policy is not valid: {cause}. Nothing was changed.")
