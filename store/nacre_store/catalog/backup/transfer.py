"""Moving a catalog to another database, such as from SQLite to PostgreSQL."""

import contextlib

from sqlalchemy import Connection, func, select, text

from nacre_core.wire.errors import IntegrityError
from nacre_store.catalog import migrations, schema
from nacre_store.catalog.admin import duty
from nacre_store.catalog.backup import dump
from nacre_store.catalog.engine.database import Catalog
from nacre_store.catalog.namespace import buckets


def move(source: Catalog, location: str) -> tuple[str, buckets.Totals]:
    """Writers wait meanwhile, and are refused afterwards, so that none is left behind."""

    def copy(old: Connection) -> buckets.Totals:
        with target.transaction(writing=True) as new:
            rows = dump.read(dump.write(old, is_snapshot=False))
            dump.load(lambda: contextlib.nullcontext(new), target.name, rows)
            if _row_counts(new) != _row_counts(old):
                raise IntegrityError(
                    "The copy lacks rows, so nothing was moved. Run `nacre audit`, and try again."
                )
            duty.vacate(new)
        old.execute(text("UPDATE alembic_version SET version_num = :it"), {"it": migrations.MOVED})
        return buckets.totals(old)

    with contextlib.closing(Catalog(location, create=True, migrate=False)) as target:
        return target.name, source.write_now(copy)


def _row_counts(db: Connection) -> list[int | None]:
    return [db.scalar(select(func.count()).select_from(it)) for it in schema.metadata.sorted_tables]
