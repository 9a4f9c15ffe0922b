"""Opening a bucket, a folder or an object to everyone, and closing it again."""

from collections.abc import Callable, Collection, Sequence

from sqlalchemy import Connection

from nacre_core.wire import names
from nacre_core.wire.errors import ConflictError, InvalidRequestError, ObjectNotFoundError
from nacre_core.wire.sharing import Opening, PublicChange, Publicity, Right
from nacre_store.catalog import schema
from nacre_store.catalog.engine import events
from nacre_store.catalog.namespace import buckets, history, objects, public, uploads
from nacre_store.catalog.namespace.extras import CorsRule, PublicBlocks, Sharing
from nacre_store.catalog.namespace.folders import KeyRange
from nacre_store.catalog.namespace.records import ObjectRecord, Stored
from nacre_store.objects.commit import Target
from nacre_store.objects.view import View

# Every request to a bucket reads them all.
OPENINGS_MAX = 100

_STEP_ROWS = 250


class PublicView(View):
    async def cors_rules(self, bucket: str) -> list[CorsRule]:
        """For anyone, since a browser asks unsigned. None if there is no such bucket."""
        found = await self._catalog.look_up(buckets.find, names.check_bucket_name(bucket))
        return found.extras.cors if found and not found.info.deleted_at else []

    async def set_cors(self, bucket: str, rules: Sequence[CorsRule]) -> None:
        self._may_manage(bucket)

        def change(db: Connection) -> None:
            buckets.set_extras(db, buckets.get(db, bucket), cors=list(rules))
            events.note(db, self.access.actor, "bucket-changed", bucket, detail="its CORS rules")

        await self._catalog.write(change)

    async def publicity(self, bucket: str) -> Publicity:
        self._may_read(bucket)
        prefix = self.access.prefix
        return await self._catalog.read(
            lambda db: public.of_bucket(db, buckets.get(db, bucket).within(prefix), prefix)
        )

    async def public_among(self, shown: Collection[str]) -> set[str]:
        """Those of these buckets in which anything is public."""
        for name in shown:
            self._may_read(name)
        return {it.bucket for it in await self._catalog.read(public.of_cluster, shown)}

    async def set_sharing(self, bucket: str, **changed: object) -> None:
        await self._change(bucket, lambda _db, _old: changed)

    async def set_acl(self, target: Target, *, is_public: bool) -> Stored:
        self._may_change(target.bucket, target.key, target.version)
        self.access.require_may_publish(is_public)

        def change(db: Connection) -> Stored:
            record = objects.get(db, target.bucket, target.key, target.version)
            if is_public:
                public.require_acls(buckets.get(db, target.bucket).extras.sharing)
            self._set_acl(db, record, is_public=is_public)
            return record.stored

        return await self._catalog.write(change)

    async def change_public(self, bucket: str, asked: PublicChange) -> Publicity:
        is_prefix = names.check_prefix(asked.path)[-1:] in ("", "/")
        if asked.action != "open" and (asked.listing or asked.old_versions):
            raise InvalidRequestError("`listing` and `old_versions` are only for `open`.")
        if asked.action == "open":
            await self._open(bucket, asked, is_prefix=is_prefix)
        elif asked.action == "close":
            await self._close(bucket, asked.path, is_prefix=is_prefix)
        elif asked.path:
            raise InvalidRequestError("A block is for a whole bucket. Name the bucket alone.")
        else:
            switches = dict.fromkeys(PublicBlocks.model_fields, asked.action == "block")
            await self.set_sharing(bucket, blocks=PublicBlocks(**switches))
        return await self.publicity(bucket)

    async def _open(self, bucket: str, asked: PublicChange, *, is_prefix: bool) -> None:
        if asked.listing and not is_prefix:
            raise InvalidRequestError("Only a folder can be listed. End its name with a slash.")
        rights: dict[Right, bool] = {
            "read": True,
            "list": asked.listing,
            "old-versions": asked.old_versions,
        }
        new = [
            Opening(right=it, path=asked.path, is_prefix=is_prefix) for it in rights if rights[it]
        ]

        def add(db: Connection, old: Sharing) -> dict[str, object]:
            if old.switches.ignores_policy:
                raise public.blocked()
            if not (is_prefix or objects.find(db, bucket, asked.path)):
                raise ObjectNotFoundError(
                    f"Bucket {bucket} has no object {asked.path!r}. For a folder, add a slash."
                )
            return {"openings": list(dict.fromkeys([*old.openings, *new])), "policy": ""}

        await self._change(bucket, add)

    async def _close(self, bucket: str, path: str, *, is_prefix: bool) -> None:
        keys = KeyRange.below(path) if is_prefix else KeyRange.only(path)

        def remove(db: Connection, old: Sharing) -> dict[str, object]:
            if not (is_prefix or any(it.path == path for it in old.openings)):
                _refuse_if_folder(db, bucket, path)
            kept = [
                it
                for it in old.openings
                if not keys.has(it.path.encode()) or (it.is_prefix and not is_prefix)
            ]
            if wider := next((it for it in kept if it.right != "list" and it.covers(path)), None):
                raise ConflictError(
                    f"{wider.sentence(bucket)}, so this would stay public. Close that, and then "
                    "open the parts that you want."
                )
            changed = {} if kept == old.openings else {"openings": kept, "policy": ""}
            return {**changed, "lists_by_acl": old.lists_by_acl and bool(path)}

        def close_some(db: Connection) -> bool:
            own = buckets.get(db, bucket)
            uploads.make_private(db, own.id, keys.holds(schema.uploads.c.key))
            found = public.by_acl(db, own, keys, _STEP_ROWS)
            for record in found:
                self._set_acl(db, record, is_public=False)
            return len(found) == _STEP_ROWS

        await self._change(bucket, remove)
        while await self._catalog.write(close_some):
            pass

    async def _change(
        self, bucket: str, changes: Callable[[Connection, Sharing], dict[str, object]]
    ) -> None:
        """A key may only close."""
        self._may_manage(bucket)

        def change(db: Connection) -> None:
            old = (record := buckets.get(db, bucket)).extras.sharing
            changed = changes(db, old)
            new = old.model_copy(update=changed)
            self.access.require_may_publish(not new.is_within(old))
            if len(new.openings) > max(OPENINGS_MAX, len(old.openings)):
                raise InvalidRequestError(
                    f"A bucket may have {OPENINGS_MAX} openings. Open a folder in their place."
                )
            if old.switches.refuses_policy and not set(new.openings) <= set(old.openings):
                raise public.blocked()
            if new.lists_by_acl and not old.lists_by_acl:
                public.require_acls(old)
            if dict(new) != dict(old):
                buckets.set_extras(db, record, sharing=new)
                detail = events.detail_of(new.model_copy(update={"policy": ""})) or "all is closed"
                events.note(db, self.access.actor, "public-changed", bucket, detail=detail)

        await self._catalog.write(change)

    def _set_acl(self, db: Connection, record: ObjectRecord, *, is_public: bool) -> None:
        if record.extras.is_public != is_public:
            history.annotate(db, record, is_public=is_public)
            detail = "public" if is_public else "private"
            history.log(db, self.access.actor, "acl-changed", record.stored, detail)


def _refuse_if_folder(db: Connection, bucket: str, path: str) -> None:
    """Else its owner would take the folder for closed."""
    own, below = buckets.get(db, bucket), KeyRange.below(f"{path}/")
    is_open = any(below.has(it.path.encode()) for it in own.extras.sharing.openings)
    if (is_open or public.by_acl(db, own, below, 1)) and not objects.find_in(db, own, path):
        raise ConflictError(
            f"Nothing was closed, since {path!r} is no object. For the folder, add a slash."
        )
