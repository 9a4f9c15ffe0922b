"""A bucket's settings, what is public in it, and its deposits."""

import io
import math
import zipfile

from starlette.responses import Response

from nacre_core.buffers import MIB
from nacre_core.reports import forms
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.api import PAGE_ENTRIES_MAX, BucketSettings
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.rules import DAY_S
from nacre_core.wire.sharing import PublicChange
from nacre_gateway import content
from nacre_gateway.console.visit import Visit, document, redirect
from nacre_store.api import Deposits


async def settings(visit: Visit) -> Response:
    record = await visit.store.bucket(name := visit.text("bucket"))
    deposits = await Deposits.like(visit.store).page(name, "", PAGE_ENTRIES_MAX)
    return await visit.page(
        "settings",
        bucket=record.info,
        cors=record.extras.cors,
        public=await visit.store.publicity(name),
        deposits=[it for it in deposits.deposits if it.is_active],
        url=visit.gateway_url,
        saved=bool(visit.text("saved")),
    )


async def change(visit: Visit) -> Response:
    """An empty field keeps its setting, so that a stale page cannot undo another's change."""
    days, gib = (
        visit.amount("undo_days", "the days of undo"),
        visit.amount("quota_gib", "the quota"),
    )
    given = {
        "profile": visit.text("profile").strip() or None,
        "versioning": visit.text("versioning") or None,
        "undo_s": days and days * DAY_S,
        "quota_bytes": None if gib is None else math.ceil(gib * 1024 * MIB),
    }
    if not (given := {name: it for name, it in given.items() if it is not None}):
        raise InvalidRequestError("This would change nothing. Fill in a new value.")
    await visit.store.change_bucket(name := visit.text("bucket"), document(BucketSettings, **given))
    return redirect("settings", bucket=name, saved="yes")


async def change_public(visit: Visit) -> Response:
    name, path = visit.text("bucket"), visit.text("path")
    listing = bool(visit.text("listing"))
    asked = document(PublicChange, action=visit.text("action"), path=path, listing=listing)
    await visit.store.change_public(name, asked)
    return redirect("settings", bucket=name, saved="yes")


async def certificate(visit: Visit) -> Response:
    """The printable page and its signed source, which belong together."""
    made = await Deposits.like(visit.store).certify(visit.text("bucket"), visit.text("prefix"))
    name, packed = f"certificate-{made.at:%Y%m%d-%H%M%S}", io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(f"{name}.json", made.model_dump_json(indent=2))
        archive.writestr(
            f"{name}.html", await compute(forms.certificate_page, made, f"{name}.json")
        )
    return Response(packed.getvalue(), 200, content.as_attachment(f"{name}.zip"), "application/zip")
