"""A REST call as a value, how it goes over HTTP, and what its reply means."""

import contextlib
import re
import ssl
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, NamedTuple, Self, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from nacre.sdk.discovery import Address
from nacre_core import __version__
from nacre_core.wire import api, documents, names
from nacre_core.wire.errors import NacreError, SetupError, UnreachableError, error_class

Model = TypeVar("Model", bound=BaseModel)
Result = TypeVar("Result")
Item = TypeVar("Item")

DEFAULT_TIMEOUT_S = 120.0
# By their words, since released gateways give these no code of their own.
_UNKNOWN_CALL = re.compile(r"There is no such route|The query parameter '\w+' is out of place")
_CONNECT_TIMEOUT_S = 10.0


@dataclass(frozen=True)
class Call(Generic[Result]):
    method: str
    path: str
    read: Callable[[bytes], Result]  # given the reply's body
    query: Mapping[str, str | int] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    content: Any = None
    patient: bool = False  # takes as long as the cluster's data needs

    def after(self, position: str) -> Self:
        """The same listing, from a later page."""
        return replace(self, query={**self.query, "after": position})

    def request(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        return http.build_request(
            self.method,
            self.path,
            params={
                name: names.utf8(str(value), f"`{name}`").decode()
                for name, value in self.query.items()
                if value != ""
            },
            headers=[(name.encode(), value.encode()) for name, value in self.headers.items()],
            content=self.content,
            timeout=httpx.Timeout(None, connect=http.timeout.connect)
            if self.patient
            else http.timeout,
        )

    def result(self, response: httpx.Response) -> Result:
        raise_for_problem(response)
        try:
            return self.read(response.content or b"{}")
        except ValidationError:
            raise _foreign(response) from None


def whole(model: type[Model]) -> Callable[[bytes], Model]:
    return model.model_validate_json


def part(model: type[Model], pick: Callable[[Model], Result]) -> Callable[[bytes], Result]:
    return lambda body: pick(model.model_validate_json(body))


def nothing(body: bytes) -> None:
    """Still reads the body: a page from some other server must not pass for success."""
    documents.Reply.model_validate_json(body)


def verbatim(body: bytes) -> bytes:
    nothing(body)
    return body


class Page(NamedTuple, Generic[Item]):
    items: list[Item]
    next: str | None


def http_options(address: Address, timeout_s: float) -> dict[str, Any]:
    return {
        "base_url": address.url,
        "headers": {
            "Authorization": f"Bearer {address.token}",
            "User-Agent": f"nacre/{__version__}",
            "Accept-Encoding": "identity",
        },
        "timeout": httpx.Timeout(timeout_s, connect=min(timeout_s, _CONNECT_TIMEOUT_S)),
        # A proxy named in the environment must not be shown a local cluster's token.
        "trust_env": not address.is_loopback,
        "verify": trust_for(address.url, address.ca_file, pinned=address.pinned),
    }


def trust_for(
    url: str, ca_file: Path | str | None, *, pinned: bool = False
) -> ssl.SSLContext | bool:
    if not url.startswith("https:"):
        return False  # spares loading the certificates, which no redirect can come to need
    if ca_file is None:
        return True
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError:
        raise SetupError(
            f"Cannot read certificates from {ca_file}. Give a file in PEM as NACRE_CA_FILE."
        ) from None
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    # A local cluster is known by its very certificate, whatever names that gives.
    context.check_hostname = not pinned
    return context


@contextlib.contextmanager
def reaching(url: str) -> Iterator[None]:
    """Turns httpx's failures into our own."""
    try:
        yield
    except (httpx.ConnectError, httpx.ConnectTimeout) as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise SetupError(
                f"The certificate of {url} is not trusted: {error}. Use a name that it gives, "
                "and set NACRE_CA_FILE to it or to its issuer's."
            ) from error
        raise UnreachableError(
            f"Cannot connect to {url}: {error or 'timed out'}. "
            "Check that the cluster is running, and NACRE_URL."
        ) from error
    except httpx.RequestError as error:
        raise UnreachableError(
            f"The connection to {url} broke ({type(error).__name__}). A write may or may not "
            "have been made. Check the cluster with `nacre status`, then retry."
        ) from error


def raise_for_problem(response: httpx.Response) -> None:
    if response.is_success:
        return
    try:
        problem = api.Problem.model_validate_json(response.content)
    except ValidationError:
        raise _foreign(response) from None
    detail = problem.detail
    if _UNKNOWN_CALL.match(detail):
        detail += " The gateway may be older than this client. If so, upgrade it."
    raise error_class(problem.code)(detail, headers=response.headers)


def _foreign(response: httpx.Response) -> NacreError:
    return UnreachableError(
        f"{response.url.netloc.decode()} answered with status {response.status_code}, but not as "
        "Nacre does. Check NACRE_URL, and any proxy on the way."
    )
