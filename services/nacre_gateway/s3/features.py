"""What Nacre lacks. Asking about it gets a truthful answer, and asking for it a refusal."""

from starlette.responses import Response

from nacre_gateway.s3 import rendering
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error, lacking
from nacre_gateway.s3.head import Head

_BLOCKS = ("BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets")
_ENCRYPTION = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
# By subresource: the document that says how a bucket is, or the code that says it has none.
PROBES: dict[str, tuple[str, rendering.Fields] | str] = {
    "accelerate": ("AccelerateConfiguration", {}),
    "cors": "NoSuchCORSConfiguration",
    "encryption": ("ServerSideEncryptionConfiguration", {"Rule": _ENCRYPTION}),
    "logging": ("BucketLoggingStatus", {}),
    "notification": ("NotificationConfiguration", {}),
    "ownershipControls": (
        "OwnershipControls",
        {"Rule": {"ObjectOwnership": "BucketOwnerEnforced"}},
    ),
    "policy": "NoSuchBucketPolicy",
    "policyStatus": ("PolicyStatus", {"IsPublic": False}),
    "publicAccessBlock": ("PublicAccessBlockConfiguration", dict.fromkeys(_BLOCKS, True)),
    "replication": "ReplicationConfigurationNotFoundError",
    "requestPayment": ("RequestPaymentConfiguration", {"Payer": "BucketOwner"}),
    "website": "NoSuchWebsiteConfiguration",
}
# The one value of each that asks for no more than Nacre does.
_HARMLESS = {
    "x-amz-acl": "private",
    "x-amz-bucket-namespace": "global",
    "x-amz-object-ownership": "bucketownerenforced",
    "x-amz-server-side-encryption": "aes256",
    "x-amz-server-side-encryption-bucket-key-enabled": "false",
    "x-amz-storage-class": "standard",
}
_LACKING = (
    *_HARMLESS,
    "x-amz-copy-source-server-side-encryption",
    "x-amz-grant-",
    "x-amz-mfa",
    "x-amz-object-lock-event-hold",
    "x-amz-rename-source",
    "x-amz-website-redirect-location",
)
_GRANTEE = 'Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser"'


def refuse_lacking(head: Head, owner_id: str) -> None:
    for name, value in head.headers.items():
        if name.startswith(_LACKING) and value.lower() not in ("", _HARMLESS.get(name)):
            other = f" other than {_HARMLESS[name]}" if name in _HARMLESS else ""
            raise lacking(name[:80] + other)
        if name.endswith("-expected-bucket-owner") and value != owner_id:
            raise S3Error("AccessDenied", f"The bucket's owner is {owner_id}. Expect that one.")


async def probe(subresource: str, call: Call) -> Response:
    await call.store.bucket(call.head.bucket)
    if isinstance(answer := PROBES[subresource], str):
        raise S3Error(answer, f"The bucket has no {subresource} settings: Nacre offers none.")
    return rendering.reply(*answer)


async def get_acl(call: Call) -> Response:
    await _require_present(call)
    grants = {"Grant": {_GRANTEE: call.owner, "Permission": "FULL_CONTROL"}}
    return rendering.reply(
        "AccessControlPolicy", {"Owner": call.owner, "AccessControlList": grants}
    )


async def put_acl(call: Call) -> Response:
    """Takes only what is so already."""
    policy = await call.document("AccessControlPolicy")
    call.store.access.require_change(call.head.bucket)
    await _require_present(call)
    if policy:
        grants = [
            (grant.one("Permission").text, [it.text for it in grant.one("Grantee").all("ID")])
            for grant in policy.one("AccessControlList").children
        ]
        owners = {it.text for owner in policy.all("Owner") for it in owner.all("ID")}
        if grants != [("FULL_CONTROL", [call.owner_id])] or owners - {call.owner_id}:
            raise lacking("ACLs other than private")
    elif not call.head.headers.get("x-amz-acl"):
        raise S3Error("MissingSecurityHeader", "Send x-amz-acl: private, or that ACL as the body.")
    return Response()


async def _require_present(call: Call) -> None:
    head, store = call.head, call.store
    await (store.stored(*call.name, head.version) if head.key else store.bucket(head.bucket))
