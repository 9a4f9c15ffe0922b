"""Routes for deposits, certificates and the log."""

from typing import Annotated

from fastapi import Depends, FastAPI, Path, Query, Request
from pydantic import AwareDatetime

from nacre_core.runtime.http.requests import read_json, while_connected
from nacre_core.wire import names
from nacre_core.wire.api import PAGE_ENTRIES_MAX
from nacre_core.wire.deposits import (
    Certificate,
    CertificateRequest,
    DepositCheck,
    DepositedFilePage,
    DepositPage,
    DepositRequest,
    DepositRestoreRequest,
    Receipt,
)
from nacre_core.wire.documents import Request as Document
from nacre_core.wire.events import EventPage
from nacre_core.wire.versions import Restoration
from nacre_gateway.rest.buckets import BUCKET_PATH
from nacre_gateway.rest.parameters import After, BucketName, CallersStore, Limit, json_body, takes
from nacre_store.api import Administration, Deposits, LogFilter

_ALL = f"{BUCKET_PATH}/deposits"
_ONE = f"{_ALL}/{{id}}"


async def _deposits(store: CallersStore) -> Deposits:
    return Deposits.like(store)


CallersDeposits = Annotated[Deposits, Depends(_deposits)]
ReceiptId = Annotated[str, Path(alias="id", description="Of its receipt.")]


def add_routes(app: FastAPI, administration: Administration) -> None:
    _add_deposit_routes(app)

    @app.post("/v1/certificates", dependencies=takes(), openapi_extra=json_body(CertificateRequest))
    async def issue_certificate(deposits: CallersDeposits, request: Request) -> Certificate:
        """It rests on the audits that have run, and is not kept."""
        asked = await read_json(request, CertificateRequest)
        return await while_connected(request.scope, deposits.certify(asked.bucket, asked.prefix))

    @app.get("/v1/log", dependencies=takes("bucket", "path", "since", "signed", "after", "limit"))
    async def list_events(
        bucket: str | None = None,
        path: Annotated[str, Query(description="A key or a folder of `bucket`.")] = "",
        since: AwareDatetime | None = None,
        signed: Annotated[bool, Query(description="Sign each event.")] = False,
        after: Annotated[int, Query(ge=0, lt=2**62, description="An event's number.")] = 0,
        limit: Limit = PAGE_ENTRIES_MAX,
    ) -> EventPage:
        bucket = bucket and names.check_bucket_name(bucket)
        wanted = LogFilter(bucket, names.check_prefix(path), since.timestamp() if since else None)
        return await administration.log_page(wanted, after, limit, signed=signed)


def _add_deposit_routes(app: FastAPI) -> None:
    @app.post(_ALL, dependencies=takes(), openapi_extra=json_body(DepositRequest))
    async def create_deposit(
        deposits: CallersDeposits, bucket: BucketName, request: Request
    ) -> Receipt:
        """Only if the folder holds just the files of the sender's list."""
        return await deposits.make(bucket, await read_json(request, DepositRequest))

    @app.get(_ALL, dependencies=takes("after", "limit"))
    async def list_deposits(
        deposits: CallersDeposits,
        bucket: BucketName,
        after: After = "",
        limit: Limit = PAGE_ENTRIES_MAX,
    ) -> DepositPage:
        return await deposits.page(bucket, names.check_prefix(after), limit)

    @app.get(f"{_ONE}/files", dependencies=takes("after", "limit"))
    async def list_deposited_files(
        deposits: CallersDeposits,
        bucket: BucketName,
        receipt: ReceiptId,
        after: After = "",
        limit: Limit = PAGE_ENTRIES_MAX,
    ) -> DepositedFilePage:
        return await deposits.files(bucket, receipt, after, limit)

    @app.get(f"{_ONE}/check", dependencies=takes())
    async def check_deposit(
        deposits: CallersDeposits, bucket: BucketName, receipt: ReceiptId, request: Request
    ) -> DepositCheck:
        return await while_connected(request.scope, deposits.check(bucket, receipt))

    @app.post(
        f"{_ONE}/restore", dependencies=takes(), openapi_extra=json_body(DepositRestoreRequest)
    )
    async def restore_deposit(
        deposits: CallersDeposits, bucket: BucketName, receipt: ReceiptId, request: Request
    ) -> Restoration:
        asked = await read_json(request, DepositRestoreRequest)
        return await deposits.restore(bucket, receipt, delete_added=asked.delete_added)

    @app.post(f"{_ONE}/accept", dependencies=takes())
    async def accept_deposit(
        deposits: CallersDeposits, bucket: BucketName, receipt: ReceiptId, request: Request
    ) -> Receipt:
        """The folder as it is now becomes the deposit. Only the administrator may ask for it."""
        await read_json(request, Document)
        return await deposits.accept(bucket, receipt)

    @app.post(f"{_ONE}/end", dependencies=takes())
    async def end_deposit(
        deposits: CallersDeposits, bucket: BucketName, receipt: ReceiptId, request: Request
    ) -> Receipt:
        """The files stay, and are no longer compared or kept. Only for the administrator."""
        await read_json(request, Document)
        return await deposits.end(bucket, receipt)
