"""A bucket's versioning and its lifecycle rules."""

import secrets
from http import HTTPStatus

from pydantic import ValidationError
from starlette.responses import Response

from nacre_core.wire.api import BucketSettings
from nacre_core.wire.rules import RULES_MAX, LifecycleRule, LifecycleRuleRequest, Versioning
from nacre_gateway.s3 import rendering, tagging
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error, lacking
from nacre_gateway.s3.parsing import Element, integer, malformed, timestamp

_STATES: dict[str, Versioning] = {"Enabled": "enabled", "Suspended": "suspended"}
_SIZES = {"ObjectSizeGreaterThan": "size_over", "ObjectSizeLessThan": "size_under"}
# Each element of each action, and the rule's field for it.
_ACTIONS = {
    "Expiration": {
        "Date": "expire_on",
        "Days": "expire_days",
        "ExpiredObjectDeleteMarker": "expire_markers",
    },
    "NoncurrentVersionExpiration": {
        "NoncurrentDays": "old_days",
        "NewerNoncurrentVersions": "old_kept",
    },
    "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": "upload_days"},
}
_ELEMENTS = {
    field: name for own in (_SIZES, {"ID": "id"}, *_ACTIONS.values()) for name, field in own.items()
}


async def get_versioning(call: Call) -> Response:
    state = (await call.store.bucket(call.head.bucket)).info.versioning
    return rendering.reply("VersioningConfiguration", {"Status": state and state.capitalize()})


async def put_versioning(call: Call) -> Response:
    document = await call.required("VersioningConfiguration")
    given = document.values(("Status", "MfaDelete"), "Status")
    if given.get("MfaDelete", "Disabled").strip() != "Disabled":
        raise lacking("MFA delete")
    if (state := _STATES.get(given["Status"].strip())) is None:
        raise malformed("Status must be Enabled or Suspended")
    await call.store.change_bucket(call.head.bucket, BucketSettings(versioning=state))
    return Response()


async def get_lifecycle(call: Call) -> Response:
    if not (rules := (await call.store.bucket(call.head.bucket)).info.lifecycle):
        raise S3Error("NoSuchLifecycleConfiguration", "The bucket has no lifecycle rules.")
    return rendering.reply("LifecycleConfiguration", {"Rule": [*map(_fields_of, rules)]})


async def put_lifecycle(call: Call) -> Response:
    found = (await call.required("LifecycleConfiguration")).only("Rule").children
    if not 1 <= len(found) <= RULES_MAX:
        raise malformed(f"it must have from 1 to {RULES_MAX:,} rules")
    rules = [*map(_rule_in, found)]
    if len({rule.id for rule in rules}) < len(rules):
        raise S3Error("InvalidArgument", "Two rules have the same ID. Give each its own.")
    await call.store.change_bucket(call.head.bucket, BucketSettings(lifecycle=rules))
    return Response()


async def delete_lifecycle(call: Call) -> Response:
    await call.store.change_bucket(call.head.bucket, BucketSettings(lifecycle=[]))
    return Response(status_code=HTTPStatus.NO_CONTENT)


def _rule_in(rule: Element) -> LifecycleRuleRequest:
    for name in ("Transition", "NoncurrentVersionTransition"):
        if rule.all(name):
            raise lacking(f"{name} in a lifecycle rule, since it has only one storage class")
    status = rule.only("ID", "Status", "Prefix", "Filter", *_ACTIONS).one("Status").text.strip()
    if status not in ("Enabled", "Disabled"):
        raise malformed("Status must be Enabled or Disabled")
    given_id, prefix, chosen = map(rule.optional, ("ID", "Prefix", "Filter"))
    if prefix and chosen:
        raise malformed("a Rule takes Prefix or Filter, and not both")
    fields = {
        "id": (given_id and given_id.text) or secrets.token_hex(16),
        "enabled": status == "Enabled",
    }
    fields |= _filter_in(chosen) if chosen else {"prefix": prefix and prefix.text}
    for action, own in _ACTIONS.items():
        given = found.values(own) if (found := rule.optional(action)) else {}
        fields |= {own[it]: _value_of(it, text.strip()) for it, text in given.items()}
    try:
        return LifecycleRuleRequest.model_validate(fields | {"has_filter": bool(chosen)})
    except ValidationError as error:
        first = error.errors()[0]
        place = _ELEMENTS.get(str(first["loc"][0]), "its filter") if first["loc"] else "it"
        cause = first["msg"].removeprefix("Value error, ")
        raise S3Error(
            "InvalidArgument", f"A lifecycle rule is refused, since {place} is not valid: {cause}."
        ) from None


def _filter_in(element: Element) -> dict[str, object]:
    if len(element.only("And", "Prefix", "Tag", *_SIZES).children) > 1:
        raise malformed("a Filter takes one condition, so put several within And")
    own = (element.optional("And") or element).only("Prefix", "Tag", *_SIZES)
    sizes = {field: it for name, field in _SIZES.items() if (it := own.optional(name))}
    return {
        "prefix": prefix.text if (prefix := own.optional("Prefix")) else None,
        "tags": tagging.in_set(Element("Filter", "", own.all("Tag")), tagging.OBJECT_TAGS_MAX),
        **{field: integer(it.text, it.name) for field, it in sizes.items()},
    }


def _value_of(name: str, text: str) -> object:
    if name != "ExpiredObjectDeleteMarker":
        return timestamp(text, name) if name == "Date" else integer(text, name)
    if text not in ("true", "false"):
        raise malformed(f"{name} must be true or false")
    return text == "true"


def _fields_of(rule: LifecycleRule) -> rendering.Fields:
    def given(names: dict[str, str]) -> dict[str, object]:
        return {
            name: it for name, field in names.items() if (it := getattr(rule, field)) is not None
        }

    chosen = given({"Prefix": "prefix", **_SIZES})
    count, tags = (
        len(chosen) + len(rule.tags),
        [{"Key": k, "Value": v} for k, v in rule.tags.items()],
    )
    chosen["Tag"] = tags
    scope = {"Filter": {"And": chosen} if count > 1 else chosen}
    return {
        "ID": rule.id,
        **(scope if rule.has_filter or count > (rule.prefix is not None) else chosen),
        "Status": "Enabled" if rule.enabled else "Disabled",
        **{action: given(own) or None for action, own in _ACTIONS.items()},
    }
