"""The REST calls for digests, deposits, certificates and the log. See `calls`."""

from collections.abc import Iterable, Mapping
from datetime import datetime

from nacre.sdk.calls import (
    bucket_path,
    conditions,
    document,
    encoded_name,
    given_query,
    object_path,
)
from nacre.sdk.exchange import Call, Page, part, whole
from nacre_core.wire import names
from nacre_core.wire.api import PAGE_ENTRIES_MAX, ObjectInfo
from nacre_core.wire.deposits import (
    Certificate,
    CertificateRequest,
    Deposit,
    DepositCheck,
    DepositedFile,
    DepositedFilePage,
    DepositPage,
    DepositRequest,
    DepositRestoreRequest,
    ListDigest,
    Receipt,
)
from nacre_core.wire.errors import IntegrityError, InvalidRequestError
from nacre_core.wire.events import Event, EventPage
from nacre_core.wire.files import DigestName, DigestRequest, FileInfo, FilePage, MetadataChange
from nacre_core.wire.versions import Restoration

MISSING_EVENTS = (
    "Events that are missing from the log, or altered: {:,}. `nacre audit` puts them back from "
    "the nodes, if those still have them."
)


def files(bucket: str, *, prefix: str = "") -> Call[Page[FileInfo]]:
    """Like `objects`, with the digests that are on record. It reads no object."""
    page = part(FilePage, lambda it: Page(it.files, it.next))
    return Call("GET", f"{bucket_path(bucket)}/files", page, {"prefix": prefix})


def digest(
    bucket: str,
    key: str,
    *,
    algorithms: Iterable[DigestName] = ("sha256",),
    reread: bool = False,
    version: str | None = None,
) -> Call[FileInfo]:
    """The cluster computes those that are not on record, or with `reread` all of them."""
    asked = document(DigestRequest, algorithms=list(algorithms), reread=reread, version=version)
    path = object_path(bucket, key, "digests")
    return Call("POST", path, whole(FileInfo), content=asked, patient=True)


def set_metadata(
    bucket: str, key: str, metadata: Mapping[str, str], *, if_match: str | None = None
) -> Call[ObjectInfo]:
    """In the place of all that it had. That makes a new version, and moves no data."""
    asked = document(MetadataChange, metadata=names.check_metadata(metadata))
    path = object_path(bucket, key, "metadata")
    return Call("PUT", path, whole(ObjectInfo), headers=conditions(if_match), content=asked)


def create_deposit(bucket: str, prefix: str, listed: Iterable[DepositedFile]) -> Call[Receipt]:
    """`listed` is your own list of the folder's files, sorted by path. They must be all it has."""
    whole_list, last = ListDigest(), b""
    for file in listed:
        if (path := names.utf8(file.path, "A path")) <= last and whole_list.file_count:
            raise InvalidRequestError("List each file once, sorted by its path.")
        whole_list.add(file.path, file.size, file.sha256.lower())
        last = path
    asked = document(
        DepositRequest, prefix=names.check_prefix(prefix), list_sha256=whole_list.sha256
    )
    return Call(
        "POST", f"{bucket_path(bucket)}/deposits", whole(Receipt), content=asked, patient=True
    )


def deposits(bucket: str) -> Call[Page[Deposit]]:
    """One for each receipt, oldest first."""
    page = part(DepositPage, lambda it: Page(it.deposits, it.next))
    return Call("GET", f"{bucket_path(bucket)}/deposits", page)


def deposited_files(bucket: str, receipt_id: str) -> Call[Page[DepositedFile]]:
    page = part(DepositedFilePage, lambda it: Page(it.files, it.next))
    return Call("GET", _of_deposit(bucket, receipt_id, "files"), page)


def check_deposit(bucket: str, receipt_id: str) -> Call[DepositCheck]:
    """Compares the digests on record with the receipt. An audit also checks the bytes."""
    return Call("GET", _of_deposit(bucket, receipt_id, "check"), whole(DepositCheck), patient=True)


def restore_deposit(
    bucket: str, receipt_id: str, *, delete_added: bool = False
) -> Call[Restoration]:
    """Puts back the files that were changed or deleted. It moves no data."""
    asked = document(DepositRestoreRequest, delete_added=delete_added)
    path = _of_deposit(bucket, receipt_id, "restore")
    return Call("POST", path, whole(Restoration), content=asked, patient=True)


def accept_deposit(bucket: str, receipt_id: str) -> Call[Receipt]:
    """The folder as it is now becomes the deposit."""
    return Call("POST", _of_deposit(bucket, receipt_id, "accept"), whole(Receipt), patient=True)


def end_deposit(bucket: str, receipt_id: str) -> Call[Receipt]:
    """The files stay, and are no longer compared or kept."""
    return Call("POST", _of_deposit(bucket, receipt_id, "end"), whole(Receipt), patient=True)


def certificate(bucket: str, prefix: str = "") -> Call[Certificate]:
    """It rests on the audits that have run."""
    named = {"bucket": names.check_bucket_name(bucket), "prefix": names.check_prefix(prefix)}
    asked = document(CertificateRequest, **named)
    return Call("POST", "/v1/certificates", whole(Certificate), content=asked, patient=True)


def log_page(
    bucket: str | None = None,
    path: str = "",
    *,
    since: datetime | None = None,
    signed: bool = False,
    after: int = 0,
    limit: int = PAGE_ENTRIES_MAX,
) -> Call[EventPage]:
    """Of a bucket, or of a key or folder in it. A page may be empty though more follow."""
    query = given_query(
        bucket=bucket, path=path, since=since.isoformat() if since else None, signed=signed
    )
    return Call("GET", "/v1/log", whole(EventPage), {**query, "after": after, "limit": limit})


def log(
    bucket: str | None = None,
    path: str = "",
    *,
    since: datetime | None = None,
    signed: bool = False,
) -> Call[Page[Event]]:
    """Oldest first. It raises where events are missing; `log_page` can go past that."""

    def pick(page: EventPage) -> Page[Event]:
        if page.missing:
            raise IntegrityError(MISSING_EVENTS.format(page.missing))
        return Page(page.events, page.next)

    call = log_page(bucket, path, since=since, signed=signed)
    return Call(call.method, call.path, part(EventPage, pick), call.query)


def _of_deposit(bucket: str, receipt_id: str, what: str) -> str:
    return f"{bucket_path(bucket)}/deposits/{encoded_name(receipt_id)}/{what}"
