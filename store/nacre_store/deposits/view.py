"""Deposits and certificates, as one caller may see and change them."""

import shlex
from datetime import UTC, datetime
from functools import partial

from sqlalchemy import Connection

from nacre_core.wire import names
from nacre_core.wire.deposits import (
    Certificate,
    Deposit,
    DepositCheck,
    DepositedFile,
    DepositedFilePage,
    DepositPage,
    DepositRequest,
    Receipt,
)
from nacre_core.wire.errors import ConflictError, NotFoundError
from nacre_core.wire.versions import Restoration, RestoreStep
from nacre_store.catalog.namespace import buckets, deposits
from nacre_store.catalog.namespace.deposits import ACTIVE, DepositRecord
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.deposits import certificate, checking
from nacre_store.deposits.checking import Comparison
from nacre_store.deposits.making import Making, survey
from nacre_store.objects.view import View


class Deposits(View):
    async def make(self, bucket: str, asked: DepositRequest) -> Receipt:
        """Asking again for what exists gives the same receipt."""
        prefix = names.as_folder(names.check_prefix(asked.prefix))
        self._may_write(bucket)
        self.access.require_write(bucket, prefix)
        keys = KeyRange.below(prefix)
        old = next(iter(await self._catalog.read(deposits.in_state, [ACTIVE], bucket, keys)), None)
        if old and old.prefix != prefix:
            raise ConflictError(
                f"{old.folder} is a deposit, and one cannot lie within another. Choose another "
                "folder, or end that deposit."
            )
        surveyed = await survey(self._cluster, bucket, prefix)
        if not surveyed.file_count:
            raise ConflictError(f"{bucket}/{prefix} has no file to deposit. Upload them first.")
        if surveyed.sha256 != asked.list_sha256:
            raise ConflictError(
                f"The files in {bucket}/{prefix} are not just those that were sent, so no receipt "
                "was made. Sync again with --checksum and --delete, or use an empty folder."
            )
        if old and old.receipt.list_sha256 == surveyed.sha256:
            await self._check(old)
            return old.receipt
        if old:
            await self._require_only_added(old)
        making = Making(self._cluster, (bucket, prefix), self.access.actor, old)
        return await making.deposit("deposited", surveyed)

    async def page(self, bucket: str, after: str, limit: int) -> DepositPage:
        self._may_read(bucket)

        def read(db: Connection) -> DepositPage:
            found = deposits.page(db, bucket, after, limit)
            shown = [
                Deposit(receipt=it.receipt, is_active=it.state == ACTIVE, is_changed=it.is_changed)
                for it in found
                if self._sees(db, it)
            ]
            if not (found or after):
                buckets.get(db, bucket)
            return DepositPage(deposits=shown, next=found[-1].id if len(found) == limit else None)

        return await self._catalog.read(read)

    async def files(
        self, bucket: str, receipt_id: str, after: str, limit: int
    ) -> DepositedFilePage:
        """The receipt for an end lists the files that had been deposited."""
        receipt = (await self._named(bucket, receipt_id)).receipt
        own_id = receipt.previous if receipt.action == "ended" else receipt.id
        keys = KeyRange().after((receipt.prefix + after).encode())
        found = await self._catalog.read(
            deposits.files, own_id or "", keys if after else KeyRange(), limit
        )
        files = [
            DepositedFile(
                path=row.key.decode().removeprefix(receipt.prefix),
                size=row.size,
                sha256=row.sha256.hex(),
            )
            for row in found
        ]
        return DepositedFilePage(files=files, next=files[-1].path if len(files) == limit else None)

    async def check(self, bucket: str, receipt_id: str) -> DepositCheck:
        """An access key is not told of other keys, since it may not read the log."""
        found = await self._check(await self._active(bucket, receipt_id))
        changes = [
            it
            if self.access.administrator or it.actor == self.access.actor
            else it.model_copy(update={"actor": None, "actor_label": ""})
            for it in found.changes
        ]
        return found.model_copy(update={"changes": changes})

    async def restore(self, bucket: str, receipt_id: str, *, delete_added: bool) -> Restoration:
        deposit = await self._active(bucket, receipt_id)
        self.access.require_change(bucket, deposit.prefix)
        step = partial(RestoreStep, bucket_restored=False, began_at=datetime.now(UTC), next=None)
        done = Restoration.of(step(changes=[]))
        async for found in Comparison(self._cluster, deposit, KeyRange()).differences():
            if found:
                asked = deposit, found, self.access.actor, delete_added
                done = done.then(step(changes=await self._catalog.write(checking.put_back, *asked)))
        await self._check(deposit)
        return done

    async def accept(self, bucket: str, receipt_id: str) -> Receipt:
        """The folder as it is now becomes the deposit."""
        self.access.require_administrator("accept changes to a deposit")
        old = await self._active(bucket, receipt_id)
        making = Making(self._cluster, (bucket, old.prefix), self.access.actor, old)
        return await making.deposit("accepted", await survey(self._cluster, bucket, old.prefix))

    async def end(self, bucket: str, receipt_id: str) -> Receipt:
        self.access.require_administrator("end a deposit")
        old = await self._active(bucket, receipt_id)
        return await Making(self._cluster, (bucket, old.prefix), self.access.actor, old).end()

    async def certify(self, bucket: str, prefix: str) -> Certificate:
        self.access.require_administrator()
        folder = names.as_folder(names.check_prefix(prefix))
        return await certificate.issue(self._cluster, names.check_bucket_name(bucket), folder)

    async def _check(self, deposit: DepositRecord) -> DepositCheck:
        """A change is left for the auditor to note, since it tells the webhook."""
        found = await Comparison(self._cluster, deposit, KeyRange()).check()
        if deposit.is_changed and not found.counts:
            await self._catalog.record(checking.note, found)
        return found

    async def _require_only_added(self, old: DepositRecord) -> None:
        """Else whoever can write could have their own changes certified."""
        may_add = self.access.administrator or old.receipt.actor == self.access.actor
        if not may_add or (await self._check(old)).counts.keys() - {"added"}:
            folder = shlex.quote(old.folder)
            raise ConflictError(
                f"{old.folder} has a receipt already, and its files now differ from that. The "
                f"administrator can run `nacre deposit accept {folder}` for a new receipt. To go "
                f"back, run `nacre deposit restore {folder}`."
            )

    async def _active(self, bucket: str, receipt_id: str) -> DepositRecord:
        if (found := await self._named(bucket, receipt_id)).state != ACTIVE:
            raise ConflictError(
                "That deposit has ended, or has a later receipt. See `nacre deposit ls`."
            )
        return found

    async def _named(self, bucket: str, receipt_id: str) -> DepositRecord:
        self._may_read(bucket)

        def read(db: Connection) -> DepositRecord:
            if not self._sees(db, found := deposits.named(db, bucket, receipt_id)):
                raise NotFoundError(
                    "That receipt is not for this access key. See `nacre deposit ls`."
                )
            return found

        return await self._catalog.read(read)

    def _sees(self, db: Connection, deposit: DepositRecord) -> bool:
        """A key sees neither outside its prefix, nor into an earlier bucket of that name."""
        if self.access.administrator:
            return True
        is_of_this_bucket = deposit.receipt.at >= buckets.get(db, deposit.bucket).info.created_at
        return is_of_this_bucket and deposit.prefix.startswith(self.access.prefix)
