"""S3's error codes, and which of them each of the store's errors is."""

from collections.abc import Mapping
from email.utils import format_datetime

from starlette.responses import Response

from nacre_core.runtime.process import logs
from nacre_core.wire import errors
from nacre_gateway.fairness import CrowdingError
from nacre_gateway.s3 import rendering
from nacre_store.api import (
    AbsentError,
    AclsOffError,
    BucketStateError,
    DigestMismatchError,
    HiddenError,
    InvalidPartError,
    MarkerError,
    PartNumberError,
    PartOrderError,
    PartTooSmallError,
    QuotaError,
    UploadNotFoundError,
    VersionNotFoundError,
)

# Any other code has status 400.
_STATUSES = {
    code: status
    for status, codes in {
        403: "AccessDenied AccessForbidden InvalidAccessKeyId QuotaExceeded RequestTimeTooSkewed "
        "SignatureDoesNotMatch",
        404: "NoSuchBucket NoSuchKey NoSuchUpload NoSuchTagSet NoSuchBucketPolicy "
        "NoSuchCORSConfiguration NoSuchLifecycleConfiguration NoSuchWebsiteConfiguration "
        "NoSuchObjectLockConfiguration NoSuchPublicAccessBlockConfiguration NoSuchVersion "
        "OwnershipControlsNotFoundError "
        "ObjectLockConfigurationNotFoundError ReplicationConfigurationNotFoundError",
        405: "MethodNotAllowed",
        409: "BucketAlreadyOwnedByYou BucketNotEmpty ConditionalRequestConflict InvalidBucketState",
        411: "MissingContentLength",
        412: "PreconditionFailed",
        416: "InvalidPartNumber InvalidRange",
        500: "InternalError",
        501: "NotImplemented",
        503: "ServiceUnavailable SlowDown",
    }.items()
    for code in codes.split()
}
_CODES: dict[type, str] = {
    DigestMismatchError: "BadDigest",
    AclsOffError: "AccessControlListNotSupported",
    CrowdingError: "SlowDown",
    AbsentError: "NoSuchKey",
    MarkerError: "MethodNotAllowed",
    VersionNotFoundError: "NoSuchVersion",
    BucketStateError: "InvalidBucketState",
    QuotaError: "QuotaExceeded",
    PartNumberError: "InvalidPartNumber",
    UploadNotFoundError: "NoSuchUpload",
    InvalidPartError: "InvalidPart",
    PartOrderError: "InvalidPartOrder",
    PartTooSmallError: "EntityTooSmall",
    errors.InvalidRequestError: "InvalidRequest",
    errors.ForbiddenError: "AccessDenied",
    errors.BucketNotFoundError: "NoSuchBucket",
    errors.ObjectNotFoundError: "NoSuchKey",
    errors.RequestTimeoutError: "RequestTimeout",
    errors.ConflictError: "ConditionalRequestConflict",
    errors.PreconditionFailedError: "PreconditionFailed",
    errors.TooLargeError: "EntityTooLarge",
    errors.RangeNotSatisfiableError: "InvalidRange",
    errors.UnavailableError: "ServiceUnavailable",
    errors.NacreError: "InternalError",
}

PAYLOAD_HASH_HEADER = "x-amz-content-sha256"


class S3Error(Exception):
    def __init__(self, code: str, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.headers = headers


def lacking(what: str) -> S3Error:
    return S3Error("NotImplemented", f"Nacre does not offer {what}. Nothing was changed.")


def translated(error: S3Error | errors.NacreError) -> S3Error:
    if isinstance(error, S3Error):
        return error
    code = next(_CODES[kind] for kind in type(error).__mro__ if kind in _CODES)
    if isinstance(error, DigestMismatchError) and error.header == PAYLOAD_HASH_HEADER:
        code = "XAmzContentSHA256Mismatch"
    headers = error.headers
    if isinstance(error, HiddenError | MarkerError):
        headers |= {"x-amz-delete-marker": "true", "x-amz-version-id": error.marker}
    if isinstance(error, MarkerError):
        headers |= {"last-modified": format_datetime(error.at, usegmt=True), "allow": "DELETE"}
    return S3Error(code, error.detail, headers)


def document(error: S3Error | errors.NacreError) -> str:
    told = translated(error)
    fields = {"Code": told.code, "Message": told.detail, "RequestId": logs.request_id.get()}
    return rendering.element("Error", fields)


def reply(error: S3Error | errors.NacreError) -> Response:
    told = translated(error)
    text = rendering.DECLARATION + document(told)
    return Response(text, _STATUSES.get(told.code, 400), told.headers, rendering.MEDIA_TYPE)
