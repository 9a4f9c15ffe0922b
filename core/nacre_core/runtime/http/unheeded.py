"""Headers that change what a request means. Where one is not honoured, it is refused."""

from collections.abc import Collection, Iterator, Mapping

from starlette.requests import Request

from nacre_core.wire.errors import InvalidRequestError

CONDITIONS = ("if-match", "if-none-match", "if-unmodified-since")


def conditions(method: str, headers: Mapping[str, str]) -> Iterator[str]:
    """Not those by which a cache asks whether its copy is current: a whole reply answers them."""
    for name in CONDITIONS:
        if name in headers and not (name == "if-none-match" and method in ("GET", "HEAD")):
            yield name


def refuse(request: Request, heeded: Collection[str] = ()) -> None:
    """For every protocol but S3, where a content coding is an attribute of the object."""
    headers = dict(request.headers.items())
    codings = ",".join(request.headers.getlist("content-encoding")).lower().split(",")
    if {coding.strip() for coding in codings} - {"", "identity"}:
        raise InvalidRequestError(
            "A body is never decoded, so nothing was done. Leave Content-Encoding out, and send "
            "the very bytes that are meant."
        )
    for name in (*conditions(request.method, headers), "content-range"):
        if name in headers and name not in heeded:
            raise InvalidRequestError(
                f"This route does not take {name.title()}, so nothing was done. Leave it out."
            )
