"""ACLs. The owner always has full control, so all that one can say is whether anyone may read."""

import re

from starlette.responses import Response

from nacre_gateway.s3 import rendering, stamps
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error, lacking
from nacre_gateway.s3.parsing import Element

_EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers"
# Every object is its bucket's owner's, so these all say the same.
_PRIVATE = ("private", "bucket-owner-full-control", "bucket-owner-read")
_GRANT_PREFIX = "x-amz-grant-"
_GRANTEE = 'Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="{}"'
_NAMED = re.compile(r'\s*(?:id|uri)\s*=\s*"?([^"]*)"?\s*', re.IGNORECASE)


def is_public_in(call: Call) -> bool | None:
    """By the request's headers. None if they have no ACL."""
    headers, canned = call.head.headers, call.head.headers.get("x-amz-acl", "").lower()
    grants = [
        (name.removeprefix(_GRANT_PREFIX).upper().replace("-", "_"), _NAMED.sub(r"\1", grantee))
        for name, value in headers.items()
        if name.startswith(_GRANT_PREFIX) and value
        for grantee in value.split(",")
    ]
    if canned and grants:
        raise S3Error("InvalidRequest", "Give x-amz-acl or grants, and not both.")
    if canned and canned not in (*_PRIVATE, "public-read"):
        raise lacking(f"the ACL {canned[:40]}")
    return canned == "public-read" if canned else _is_public(call, grants) if grants else None


async def get(call: Call) -> Response:
    sharing, headers = (await call.store.bucket(call.head.bucket)).extras.sharing, {}
    is_public = sharing.lists_by_acl
    if call.head.key:
        stored = await call.store.stored(*call.name, call.head.version)
        is_public, headers = stored.extras.is_public, stamps.version(stored)
    grants = [{_GRANTEE.format("CanonicalUser"): call.owner, "Permission": "FULL_CONTROL"}]
    if is_public and sharing.heeds_acls:
        grants.append({_GRANTEE.format("Group"): {"URI": _EVERYONE}, "Permission": "READ"})
    fields = {"Owner": call.owner, "AccessControlList": {"Grant": grants}}
    return rendering.reply("AccessControlPolicy", fields, headers)


async def put(call: Call) -> Response:
    policy, is_public = await call.document("AccessControlPolicy"), is_public_in(call)
    if policy and is_public is not None:
        raise S3Error("UnexpectedContent", "Give the ACL in headers or as the body, and not both.")
    if policy:
        is_public = _is_public_by(call, policy)
    if is_public is None:
        raise S3Error("MissingSecurityHeader", "Send x-amz-acl, or an ACL as the body.")
    if call.head.key:
        stored = await call.store.set_acl(call.target, is_public=is_public)
        return Response(headers=stamps.version(stored))
    await call.store.set_sharing(call.head.bucket, lists_by_acl=is_public)
    return Response()


def _is_public_by(call: Call, policy: Element) -> bool:
    if {it.text for owner in policy.all("Owner") for it in owner.all("ID")} - {call.owner_id}:
        raise lacking("another owner")
    grants = []
    for grant in policy.one("AccessControlList").only("Grant").children:
        names = [it.text for it in grant.one("Grantee").children if it.name != "DisplayName"]
        grants.append((grant.one("Permission").text, " ".join(names)))
    return _is_public(call, grants)


def _is_public(call: Call, grants: list[tuple[str, str]]) -> bool:
    others = {it for it in grants if it[1] != call.owner_id}
    if others - {("READ", _EVERYONE)}:
        raise lacking("grants to others than the owner, except READ to everyone")
    return bool(others)
