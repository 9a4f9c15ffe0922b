"""What Nacre lacks. Asking about it gets a truthful answer, and asking for it a refusal."""

from starlette.responses import Response

from nacre_gateway.s3 import rendering
from nacre_gateway.s3.call import Call
from nacre_gateway.s3.errors import S3Error, lacking
from nacre_gateway.s3.head import Head

_ENCRYPTION = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
# By subresource: the document that says how a bucket is, or the code that says it has none.
PROBES: dict[str, tuple[str, rendering.Fields] | str] = {
    "accelerate": ("AccelerateConfiguration", {}),
    "encryption": ("ServerSideEncryptionConfiguration", {"Rule": _ENCRYPTION}),
    "logging": ("BucketLoggingStatus", {}),
    "notification": ("NotificationConfiguration", {}),
    "replication": "ReplicationConfigurationNotFoundError",
    "requestPayment": ("RequestPaymentConfiguration", {"Payer": "BucketOwner"}),
    "website": "NoSuchWebsiteConfiguration",
}
# Those whose objects can be read at once. Nacre keeps the name, and stores them all alike.
STORAGE_CLASSES = (
    "STANDARD",
    "STANDARD_IA",
    "ONEZONE_IA",
    "REDUCED_REDUNDANCY",
    "INTELLIGENT_TIERING",
    "GLACIER_IR",
)
# The values of each that ask for no more than Nacre does.
_HARMLESS = {
    "x-amz-bucket-namespace": ("GLOBAL",),
    "x-amz-server-side-encryption": ("AES256",),
    "x-amz-server-side-encryption-bucket-key-enabled": ("FALSE", "TRUE"),
    "x-amz-storage-class": STORAGE_CLASSES,
}
_LACKING = (
    *_HARMLESS,
    "x-amz-copy-source-server-side-encryption",
    "x-amz-mfa",
    "x-amz-object-lock-event-hold",
    "x-amz-rename-source",
    "x-amz-website-redirect-location",
)


def refuse_lacking(head: Head, owner_id: str) -> None:
    for name, value in head.headers.items():
        if name.startswith(_LACKING) and value.upper() not in ("", *_HARMLESS.get(name, ())):
            raise lacking(name[:80] + f" {value[:40]}" * (name in _HARMLESS))
        if name.endswith("-expected-bucket-owner") and value != owner_id:
            raise S3Error("AccessDenied", "The bucket has another owner. GetBucketAcl names it.")


async def probe(subresource: str, call: Call) -> Response:
    await call.store.bucket(call.head.bucket)
    if isinstance(answer := PROBES[subresource], str):
        raise S3Error(answer, f"The bucket has no {subresource} settings: Nacre offers none.")
    return rendering.reply(*answer)
