"""One exception tree for services and SDK. Each class is one kind of RFC 9457 problem."""

from collections.abc import Iterator, Mapping
from typing import ClassVar


class NacreError(Exception):
    """The root of every error that Nacre raises. Its message names the cause and the next step."""

    status: ClassVar[int] = 500
    code: ClassVar[str] = "internal-error"

    def __init__(self, detail: str, *, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.headers = dict(headers or {})


class InvalidRequestError(NacreError):
    """A name, key, header, profile or body is not acceptable."""

    status, code = 400, "invalid-request"


class AuthenticationError(NacreError):
    """The token is absent or wrong."""

    status, code = 401, "unauthenticated"


class ForbiddenError(NacreError):
    """The access key or grant does not allow this, or no longer does."""

    status, code = 403, "forbidden"


class NotFoundError(NacreError):
    status, code = 404, "not-found"


class BucketNotFoundError(NotFoundError):
    code = "bucket-not-found"


class ObjectNotFoundError(NotFoundError):
    code = "object-not-found"


class MethodNotAllowedError(NacreError):
    status, code = 405, "method-not-allowed"


class RequestTimeoutError(NacreError):
    """The client stopped sending its request."""

    status, code = 408, "request-timeout"


class ConflictError(NacreError):
    """The request does not fit the current state, such as deleting a bucket that has objects."""

    status, code = 409, "conflict"


class PreconditionFailedError(NacreError):
    status, code = 412, "precondition-failed"


class TooLargeError(NacreError):
    status, code = 413, "too-large"


class RangeNotSatisfiableError(NacreError):
    status, code = 416, "range-not-satisfiable"


class IntegrityError(NacreError):
    """A check on data failed, so the data was neither stored nor returned as good."""

    code = "integrity-check-failed"


class DataLostError(IntegrityError):
    """The damage is more than the code can bear."""

    code = "data-lost"


class UnavailableError(NacreError):
    """The request may succeed later: nodes are away, or the service is busy."""

    status, code = 503, "unavailable"


class UnreachableError(UnavailableError):
    """The cluster could not be reached, or the connection broke."""

    code = "unreachable"


class SetupError(NacreError):
    """A setting, key, directory or port is wrong on this machine."""

    code = "setup"


def error_class(code: str) -> type[NacreError]:
    return next((kind for kind in _family(NacreError) if kind.code == code), NacreError)


def _family(kind: type[NacreError]) -> Iterator[type[NacreError]]:
    yield kind
    for child in kind.__subclasses__():
        yield from _family(child)
