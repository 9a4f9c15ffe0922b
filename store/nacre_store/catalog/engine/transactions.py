"""The catalog's database: opening it, and running one transaction in the calling thread."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import Connection, column, exc, select, table

from nacre_core.buffers import MIB
from nacre_core.crypto.keys import MasterKey
from nacre_core.runtime.process.files import Ballast
from nacre_core.wire.errors import SetupError, UnavailableError
from nacre_store.catalog import holds, migrations
from nacre_store.catalog.engine import drivers
from nacre_store.catalog.engine.epoch import Epoch
from nacre_store.catalog.engine.ledger import Ledger
from nacre_store.catalog.engine.prepared import Prepared

_BALLAST_BYTES = 8 * MIB
_REVISION = Prepared(select(table("alembic_version", column("version_num"))))


class Database:
    def __init__(self, location: str, connections: int, *, create: bool, migrate: bool) -> None:
        """`location` is an SQLite file's path, or a PostgreSQL URL."""
        url = drivers.url_of(location)
        self.on_sqlite = url.get_backend_name() == "sqlite"
        self.name = drivers.name_of(url)
        self.master: MasterKey | None = None
        self.epoch = Epoch()
        self.met_damage = self.is_corrupt = False
        self.write_failure: str | None = None  # of the last write
        self._engine = drivers.connect(url, connections, create=create)
        self._server: object = None
        self._noting = threading.Lock()
        self._ballast = Ballast(Path(f"{url.database}-room"), _BALLAST_BYTES)
        self._revision: str | None = migrations.REVISIONS[-1]
        try:
            with self.transaction(writing=True) as db:
                if migrate:
                    migrations.bring_up_to_date(db, self.name, create=create)
        except UnavailableError as error:
            self._engine.dispose()
            advice = holds.CORRUPT if self.is_corrupt else migrations.LOSS_ADVICE
            raise SetupError(
                f"Cannot open the catalog {self.name}: {_reason(error.__cause__)}. {advice}"
            ) from error
        except SetupError:
            self._engine.dispose()
            raise

    def begin_epoch(self) -> None:
        self.epoch = Epoch()

    def close(self) -> None:
        self._engine.dispose()

    @property
    def is_nearly_full(self) -> bool:
        """PostgreSQL does not say."""
        with contextlib.suppress(OSError):
            return self.on_sqlite and self._ballast.free_bytes() < 2 * _BALLAST_BYTES
        return False

    def look_after(self, db: Connection) -> None:
        """To be read now and then: it notices a move or an upgrade by another process."""
        self._require_revision(db)
        if self.on_sqlite:
            self._ballast.fill()
        else:
            drivers.end_hung_writers(db)

    @contextlib.contextmanager
    def transaction(self, *, writing: bool) -> Iterator[Connection]:
        ledger = Ledger(self.master, self.epoch)
        try:
            with self._engine.connect() as db:
                db.info["ledger"] = ledger
                if not self.on_sqlite:
                    ledger.epoch = self._epoch_of(db)
                    if not writing:
                        db.execution_options(isolation_level="REPEATABLE READ")
                with db.begin():
                    if self.on_sqlite:
                        drivers.begin(db, writing=writing)
                    yield db
                    if ledger.changes or ledger.events:
                        raise RuntimeError("Rows were changed, and no entry was made for them.")
        except (exc.DBAPIError, self._engine.dialect.loaded_dbapi.Error) as error:
            if not drivers.is_engine_s(self._engine.dialect, error):
                raise
            raise self._failure(error, writing=writing) from error
        finally:
            self.met_damage |= ledger.met_damage
        if writing:
            self.write_failure = None
            if self.on_sqlite:
                drivers.checkpoint_if_due(self._engine)

    def _failure(self, error: Exception, *, writing: bool) -> UnavailableError:
        self.is_corrupt |= drivers.is_corruption(error)
        self.met_damage |= "Could not decode to UTF-8" in str(error)
        advice = holds.CORRUPT if self.is_corrupt else "Check its disk or server, then retry."
        detail = f"The catalog reports: {_reason(error)}. {advice}"
        if writing:
            self.write_failure = detail
        return UnavailableError(detail, headers={"Retry-After": "2"})

    def _epoch_of(self, db: Connection) -> Epoch:
        with self._noting:
            if db.info["server"] != self._server:
                self._server = db.info["server"]
                self.begin_epoch()
            return self.epoch

    def _require_revision(self, db: Connection | None = None) -> None:
        """With `db`, it looks again."""
        if db is not None:
            self._revision = next((row.version_num for row in _REVISION.rows(db)), None)
        if self._revision != migrations.REVISIONS[-1]:
            raise UnavailableError(migrations.why_unusable(self.name, self._revision))


def _reason(error: BaseException | None) -> str:
    """Without a value that SQLite may quote."""
    return (
        str(getattr(error, "orig", error))
        .partition("\n")[0]
        .partition(" with text ")[0]
        .rstrip(".")
    )
