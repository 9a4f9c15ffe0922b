"""Which other origins' pages may use a bucket from a browser."""

import re
from collections.abc import Sequence
from http import HTTPStatus

from starlette.responses import Response

from nacre_core.buffers import KIB
from nacre_core.wire.errors import InvalidRequestError
from nacre_gateway.s3 import rendering
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.head import Head
from nacre_gateway.s3.parsing import Element, integer, malformed
from nacre_store.api import CorsRule, Store

RULES_MAX = 100
# An unsigned preflight holds each header that it names against each pattern.
PATTERNS_MAX, ASKED_HEADERS_MAX = 500, 64

_METHODS = ("GET", "PUT", "HEAD", "POST", "DELETE")
_LISTS = {
    "AllowedOrigin": "origins",
    "AllowedMethod": "methods",
    "AllowedHeader": "headers",
    "ExposeHeader": "exposed",
}
_PATTERN = re.compile(r"[!-)+-~]*+\*?[!-)+-~]*+")
_HEADER_NAME = re.compile(r"[!#$%&'+.^_`|~0-9A-Za-z-]+")
_VARY = {"vary": "Origin, Access-Control-Request-Headers, Access-Control-Request-Method"}


async def get(call: Call) -> Response:
    if not (rules := (await call.store.bucket(call.head.bucket)).extras.cors):
        raise S3Error("NoSuchCORSConfiguration", "The bucket has no CORS rules.")
    listed = [
        {"ID": it.id, "MaxAgeSeconds": it.max_age_s}
        | {element: getattr(it, name) for element, name in _LISTS.items()}
        for it in rules
    ]
    return rendering.reply("CORSConfiguration", {"CORSRule": listed})


async def put(call: Call) -> Response:
    given = (await call.required("CORSConfiguration", 64 * KIB)).only("CORSRule").children
    if not 1 <= len(given) <= RULES_MAX:
        raise malformed(f"it must have from 1 to {RULES_MAX} rules")
    rules = list(map(_rule, given))
    if sum(len(it.headers) for it in rules) > PATTERNS_MAX:
        raise malformed(f"its rules may have {PATTERNS_MAX} AllowedHeaders in all")
    await call.store.set_cors(call.head.bucket, rules)
    return Response()


async def delete(call: Call) -> Response:
    await call.store.set_cors(call.head.bucket, [])
    return Response(status_code=HTTPStatus.NO_CONTENT)


async def rules_for(head: Head, store: Store) -> list[CorsRule]:
    try:
        return await store.cors_rules(head.bucket)
    except InvalidRequestError:  # no bucket can have that name
        return []


def preflight(head: Head, rules: Sequence[CorsRule]) -> Response:
    origin, method = head.headers.get("origin"), head.headers.get("access-control-request-method")
    if not (origin and method):
        raise S3Error("BadRequest", "OPTIONS needs Origin and Access-Control-Request-Method.")
    asked = head.headers.get("access-control-request-headers", "").lower().split(",")
    if len(names := [it.strip() for it in asked if it.strip()]) > ASKED_HEADERS_MAX:
        raise S3Error("BadRequest", f"A preflight may name {ASKED_HEADERS_MAX} headers at most.")
    if not (rule := _first(rules, origin, method, names)):
        raise S3Error(
            "AccessForbidden",
            "No CORS rule of this bucket allows this origin with this method and these headers. "
            "The bucket's owner can add one, with PutBucketCors.",
            _VARY,
        )
    allowed = {"access-control-allow-headers": ", ".join(names)} if names else {}
    return Response(headers=_granted(rule, origin) | allowed)


def headers_for(head: Head, rules: Sequence[CorsRule]) -> dict[str, str]:
    if not rules:
        return {}
    rule = _first(rules, origin := head.headers["origin"], head.method)
    return _granted(rule, origin) if rule else _VARY


def require_for_form(head: Head, rules: Sequence[CorsRule]) -> None:
    """A browser posts a form without asking first, so only this keeps another origin out."""
    origin = head.headers.get("origin", "")
    is_own = origin.partition("://")[2] == head.headers.get("host")
    if rules and not is_own and not any(_has(rule.origins, origin) for rule in rules):
        raise S3Error(
            "AccessForbidden",
            "This bucket has CORS rules, and none names the origin of this form. Add it to one.",
        )


def _first(
    rules: Sequence[CorsRule], origin: str, method: str, headers: Sequence[str] = ()
) -> CorsRule | None:
    for rule in rules:
        if method in rule.methods and _has(rule.origins, origin):
            allowed = [it.lower() for it in rule.headers]
            if all(_has(allowed, name) for name in headers):
                return rule
    return None


def _has(patterns: Sequence[str], text: str) -> bool:
    return any(
        text.startswith(start) and text[len(start) :].endswith(end) if star else text == start
        for start, star, end in (it.partition("*") for it in patterns)
    )


def _granted(rule: CorsRule, origin: str) -> dict[str, str]:
    is_anyone = "*" in rule.origins
    found = {
        "allow-origin": "*" if is_anyone else origin,
        "allow-credentials": "" if is_anyone else "true",
        "allow-methods": ", ".join(rule.methods),
        "expose-headers": ", ".join(rule.exposed),
        "max-age": "" if rule.max_age_s is None else str(rule.max_age_s),
    }
    return {f"access-control-{name}": it for name, it in found.items() if it} | _VARY


def _rule(element: Element) -> CorsRule:
    element.only("ID", "MaxAgeSeconds", *_LISTS)
    lists = {
        name: [it.only().text.strip() for it in element.all(own)] for own, name in _LISTS.items()
    }
    if not (lists["origins"] and lists["methods"]):
        raise malformed("each rule needs an AllowedOrigin and an AllowedMethod")
    if set(lists["methods"]) - set(_METHODS):
        raise S3Error("InvalidRequest", f"Give each AllowedMethod as one of {', '.join(_METHODS)}.")
    if not all(map(_PATTERN.fullmatch, [*lists["origins"], *lists["headers"]])):
        raise S3Error(
            "InvalidRequest", "Write origins and headers in ASCII, with no space and one * at most."
        )
    if not all(map(_HEADER_NAME.fullmatch, lists["exposed"])):
        raise S3Error("InvalidRequest", "An ExposeHeader takes no *. Name each header.")
    name, age = element.optional("ID"), element.optional("MaxAgeSeconds")
    if name and len(name.text) > 255:
        raise S3Error("InvalidArgument", "Keep a rule's ID within 255 characters.")
    max_age_s = max(integer(age.text, "MaxAgeSeconds"), 0) if age else None
    return CorsRule(**lists, id=name.text if name else None, max_age_s=max_age_s)
