"""The administrator's pages for access keys and grants."""

from datetime import UTC, datetime, timedelta

from starlette.responses import Response

from nacre_core.runtime.http.responses import json_response
from nacre_core.runtime.process.tasks import compute
from nacre_core.wire.access_keys import AccessKeyRequest
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.grants import GrantRequest
from nacre_core.wire.rules import DAYS_MAX
from nacre_gateway import content
from nacre_gateway.console.object_pages import ENTRIES_PER_PAGE
from nacre_gateway.console.visit import Visit, document, redirect


async def access(visit: Visit) -> Response:
    return await visit.page(
        "access",
        keys=await visit.keys.page(visit.text("after_key"), ENTRIES_PER_PAGE),
        grants=await visit.administration.list_grants(visit.text("after_grant"), ENTRIES_PER_PAGE),
        public_key=visit.administration.public_key().public_key,
        now=datetime.now(UTC),
        is_unjournalled=bool(visit.text("unjournalled")),
    )


async def create_key(visit: Visit) -> Response:
    if (days := visit.amount("days", "the days")) is not None and days > DAYS_MAX:
        raise InvalidRequestError(f"Give {DAYS_MAX:,} days at most, or none for a key that lasts.")
    asked = document(
        AccessKeyRequest,
        label=visit.text("label"),
        buckets=visit.text("buckets").replace(",", " ").split() or None,
        prefix=visit.text("prefix"),
        read_only=visit.text("rights") not in ("add", "write"),
        add_only=visit.text("rights") == "add",
        expires_at=None if days is None else (datetime.now(UTC) + timedelta(days)).isoformat(),
    )
    return await visit.page("key", made=await visit.keys.create(asked), url=visit.gateway_url)


async def create_grant(visit: Visit) -> Response:
    given = {"bucket": visit.text("bucket").strip(), "label": visit.text("auditor")}
    asked = document(GrantRequest, **given, days=visit.amount("grant_days", "the days") or 0)
    grant = await visit.administration.create_grant(asked, visit.gateway_url)
    return await compute(json_response, grant, 200, content.as_attachment(f"{grant.bucket}.grant"))


async def confirm_revocation(visit: Visit) -> Response:
    visit.store.access.require_administrator()
    return await visit.page("revoke", key=visit.text("key"), grant=visit.text("grant"))


async def revoke(visit: Visit) -> Response:
    if key := visit.text("key"):
        is_journalled = (await visit.keys.revoke(key)).journalled
    else:
        is_journalled = (await visit.administration.revoke_grant(visit.text("grant"))).journalled
    return redirect("access", unjournalled="" if is_journalled else "yes")
