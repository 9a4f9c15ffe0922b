"""The pages for old versions, for what was deleted, and for restoring."""

from datetime import UTC, datetime

from starlette.responses import Response

from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.versions import Restoration, RestoreRequest
from nacre_gateway.console.object_pages import ENTRIES_PER_PAGE, folders_above
from nacre_gateway.console.visit import Visit
from nacre_store.api import Query


async def versions(visit: Visit) -> Response:
    bucket, key = visit.text("bucket"), visit.text("key")
    query = Query(key, "", visit.text("after"), ENTRIES_PER_PAGE)
    page = await visit.store.version_page(bucket, query, only_key=True)
    facts = {"bucket": bucket, "key": key, "listing": page, "folders": folders_above(key)}
    return await visit.page("versions", **facts)


async def deleted(visit: Visit) -> Response:
    bucket, prefix = visit.text("bucket"), visit.folder()
    query = Query(prefix, "/", visit.text("after"), ENTRIES_PER_PAGE)
    page = await visit.store.version_page(bucket, query, deleted=True)
    facts = {"bucket": bucket, "prefix": prefix, "listing": page, "folders": folders_above(prefix)}
    return await visit.page("deleted", **facts)


async def preview(visit: Visit) -> Response:
    return await _run(visit, dry_run=True)


async def restore(visit: Visit) -> Response:
    return await _run(visit, dry_run=False)


async def _run(visit: Visit, *, dry_run: bool) -> Response:
    bucket, version = visit.text("bucket"), visit.text("version") or None
    asked = RestoreRequest(
        path=visit.text("path") or visit.folder(),
        as_of=None if version else _time_in(visit.text("as_of")),
        version=version,
        delete_later=bool(visit.text("delete_later")),
        dry_run=dry_run,
    )
    done = Restoration.of(step := await visit.store.restore(bucket, asked))
    while step.next is not None:
        step = await visit.store.restore(bucket, asked.model_copy(update={"after": step.next}))
        done = done.then(step)
    return await visit.page("restore", bucket=bucket, asked=asked, done=done)


def _time_in(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InvalidRequestError("Choose the date and the time to go back to.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC)
