"""Refusals that S3 tells apart. To REST, each is no more than its parent."""

from nacre_core.wire.errors import (
    InvalidRequestError,
    NotFoundError,
    PreconditionFailedError,
    RangeNotSatisfiableError,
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
