"""Refusals that S3 or the store tells apart. To REST, each is no more than its parent."""

from datetime import datetime

from nacre_core.wire.errors import (
    ConflictError,
    ForbiddenError,
    InvalidRequestError,
    NotFoundError,
    ObjectNotFoundError,
    PreconditionFailedError,
    RangeNotSatisfiableError,
    UnavailableError,
)


class DigestMismatchError(InvalidRequestError):
    def __init__(self, header: str, what: str = "body") -> None:
        super().__init__(
            f"The {what} does not match its {header}, so nothing was stored. Send it again."
        )
        self.header = header


class AbsentError(PreconditionFailedError):
    """A condition expects an object where there is none."""


class SizeMismatchError(PreconditionFailedError):
    pass


class PartNumberError(RangeNotSatisfiableError):
    pass


class UploadNotFoundError(NotFoundError):
    pass


class InvalidPartError(InvalidRequestError):
    pass


class PartOrderError(InvalidRequestError):
    pass


class PartTooSmallError(InvalidRequestError):
    pass


class DamagedRowError(UnavailableError):
    """A row of the catalog fails its MAC, or is not there although another row names it."""

    def __init__(self, table: str) -> None:
        super().__init__(
            f"A row in the catalog's table of {table} is damaged or missing, so it was not used. "
            "The auditor mends it from the nodes; `nacre audit` does so now. Then retry.",
            headers={"Retry-After": "10"},
        )


class NoSuchKeyError(ObjectNotFoundError):
    def __init__(self, detail: str, bucket: str, key: str) -> None:
        super().__init__(detail)
        self.bucket, self.key = bucket, key


class VersionNotFoundError(ObjectNotFoundError):
    pass


class HiddenError(ObjectNotFoundError):
    """The key's latest version is a delete marker."""

    def __init__(self, detail: str, marker: str) -> None:
        super().__init__(detail)
        self.marker = marker


class MarkerError(VersionNotFoundError):
    """The version that was asked for is a delete marker."""

    def __init__(self, marker: str, at: datetime) -> None:
        super().__init__("That version is a delete marker, which has no content. Name another.")
        self.marker, self.at = marker, at


class LockedError(ForbiddenError):
    pass


class QuotaError(ForbiddenError):
    pass


class BucketStateError(ConflictError):
    """The bucket's settings rule the change out."""


class AclsOffError(InvalidRequestError):
    pass
