"""The signed policy of an HTML form: what its fields may say, and how large its file may be."""

import base64
import json
import re
from collections.abc import Mapping

from nacre_gateway.s3 import parsing
from nacre_gateway.s3.call import BODY_BYTES_MAX
from nacre_gateway.s3.errors import S3Error

_UNCOVERED = ("policy", "x-amz-signature", "signature", "awsaccesskeyid")
# Amazon takes a comma before a closing bracket, and \$ for a dollar sign.
_LENIENT = re.compile(r'("(?:[^"\\]|\\.)*+")|,(?=\s*+[\]}])', re.DOTALL)
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)


def require(fields: Mapping[str, str], now: float) -> range:
    """Returns the sizes that the file may have. `fields` includes the bucket."""
    policy = _load(fields["policy"])
    expiration, conditions = policy.get("expiration"), policy.get("conditions")
    if not (isinstance(expiration, str) and isinstance(conditions, list)) or len(policy) > 2:
        raise _invalid("it must have an expiration and a list of conditions, and nothing else")
    if parsing.timestamp(expiration, "the policy's expiration").timestamp() < now:
        raise S3Error("AccessDenied", "The form's policy has expired. Load its page again.")
    least, most, covered = 0, BODY_BYTES_MAX, set(_UNCOVERED)
    for condition in conditions:
        match condition:
            case dict() if condition:
                covered |= {_hold(fields, "eq", *it) for it in condition.items()}
            case [str(test), low, high] if test.lower() == "content-length-range":
                least, most = max(least, _size(low)), min(most, _size(high))
            case [str(test), str(name), wanted] if name.startswith("$"):
                covered.add(_hold(fields, test.lower(), name[1:], wanted))
            case _:
                raise _invalid("one of its conditions has no known form")
    if extra := [it for it in fields if it not in covered and not it.startswith("x-ignore-")]:
        raise S3Error(
            "AccessDenied",
            f"The form's policy has no condition for {extra[0][:60]}. Add one, or drop the field.",
        )
    return range(least, most + 1)


def _hold(fields: Mapping[str, str], test: str, name: str, wanted: object) -> str:
    if test not in ("eq", "starts-with") or type(wanted) not in (str, int):
        raise _invalid("a condition on a field must be eq or starts-with, with a text")
    given = fields.get(name := name.lower(), "")
    if test == "eq":
        holds = given == str(wanted)
    else:  # a browser heeds the last of several types
        each = [it.strip() for it in given.split(",")] if name == "content-type" else [given]
        holds = all(it.startswith(str(wanted)) for it in each)
    if not holds:
        raise S3Error(
            "AccessDenied",
            f"The form's {name[:60]} does not meet its policy: {test} {str(wanted)[:100]!r}.",
        )
    return name


def _size(given: object) -> int:
    if not re.fullmatch(r"[0-9]{1,19}", str(given)):
        raise _invalid("content-length-range takes two whole numbers, from 0")
    return int(str(given))


def _load(encoded: str) -> dict[str, object]:
    def strict(match: re.Match[str]) -> str:
        return _ESCAPE.sub(lambda it: "$" if it[1] == "$" else it[0], match[1] or "")

    try:
        policy = json.loads(_LENIENT.sub(strict, base64.b64decode(encoded).decode("utf-8-sig")))
    except (ValueError, RecursionError):
        raise _invalid("it is not JSON in base64") from None
    if not isinstance(policy, dict):
        raise _invalid("it is no JSON object")
    return policy


def _invalid(cause: str) -> S3Error:
    return S3Error("InvalidPolicyDocument", f"The form's policy is not valid: {cause}.")
