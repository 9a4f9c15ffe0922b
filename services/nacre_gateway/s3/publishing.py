"""A bucket's policy, and the two settings that can overrule it or its ACLs."""

from http import HTTPStatus

from starlette.responses import Response

from nacre_core.buffers import KIB
from nacre_gateway.s3 import policies, rendering
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error
from nacre_gateway.s3.parsing import malformed
from nacre_store.api import PublicBlocks, Sharing

POLICY_BYTES_MAX = 20 * KIB

_SWITCHES = {
    "BlockPublicAcls": "refuses_acls",
    "IgnorePublicAcls": "ignores_acls",
    "BlockPublicPolicy": "refuses_policy",
    "RestrictPublicBuckets": "ignores_policy",
}
_OWNERSHIPS = ("BucketOwnerPreferred", "ObjectWriter", "BucketOwnerEnforced")


async def get_policy(call: Call) -> Response:
    if call.store.access.prefix:
        raise S3Error("AccessDenied", "A key that is limited to a prefix may not read the policy.")
    if not (sharing := await _sharing(call)).openings:
        raise S3Error("NoSuchBucketPolicy", "The bucket has no policy.")
    text = sharing.policy or policies.text_of(sharing.openings, call.head.bucket)
    return Response(text, media_type="application/json")


async def put_policy(call: Call) -> Response:
    call.store.access.require_manage(call.head.bucket)
    try:
        text = (await call.text(POLICY_BYTES_MAX)).decode("utf-8-sig")
    except UnicodeDecodeError:
        raise S3Error("MalformedPolicy", "The policy is not UTF-8. Save it so.") from None
    return await _set(call, openings=policies.openings_in(text, call.head.bucket), policy=text)


async def delete_policy(call: Call) -> Response:
    return await _set(call, openings=[], policy="")


async def get_status(call: Call) -> Response:
    return rendering.reply("PolicyStatus", {"IsPublic": bool((await _sharing(call)).in_force)})


async def get_blocks(call: Call) -> Response:
    if (blocks := (await _sharing(call)).blocks) is None:
        raise S3Error("NoSuchPublicAccessBlockConfiguration", "The bucket has no such block.")
    fields = {element: getattr(blocks, name) for element, name in _SWITCHES.items()}
    return rendering.reply("PublicAccessBlockConfiguration", fields)


async def put_blocks(call: Call) -> Response:
    given = (await call.required("PublicAccessBlockConfiguration")).values(_SWITCHES)
    switches = {_SWITCHES[name]: text.strip().lower() for name, text in given.items()}
    if set(switches.values()) - {"true", "false"}:
        raise malformed("each setting must be true or false")
    blocks = PublicBlocks(**{name: text == "true" for name, text in switches.items()})
    await _set(call, blocks=blocks)
    return Response()


async def delete_blocks(call: Call) -> Response:
    return await _set(call, blocks=None)


async def get_ownership(call: Call) -> Response:
    if (ownership := (await _sharing(call)).ownership) is None:
        raise S3Error("OwnershipControlsNotFoundError", "The bucket has no ownership controls.")
    return rendering.reply("OwnershipControls", {"Rule": {"ObjectOwnership": ownership}})


async def put_ownership(call: Call) -> Response:
    rule = (await call.required("OwnershipControls")).only("Rule").one("Rule")
    await _set(
        call, ownership=ownership_in(rule.only("ObjectOwnership").one("ObjectOwnership").text)
    )
    return Response()


async def delete_ownership(call: Call) -> Response:
    return await _set(call, ownership=None)


def ownership_in(text: str) -> str:
    if not (found := [it for it in _OWNERSHIPS if it.lower() == text.strip().lower()]):
        raise S3Error("InvalidArgument", f"Give the ownership as one of {', '.join(_OWNERSHIPS)}.")
    return found[0]


async def _sharing(call: Call) -> Sharing:
    return (await call.store.bucket(call.head.bucket)).extras.sharing


async def _set(call: Call, **changed: object) -> Response:
    await call.store.set_sharing(call.head.bucket, **changed)
    return Response(status_code=HTTPStatus.NO_CONTENT)
