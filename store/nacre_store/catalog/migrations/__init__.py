"""Brings a catalog's tables to this release's schema, in one transaction."""

from pathlib import Path

from sqlalchemy import Connection, inspect, text

from nacre_core.wire.errors import SetupError

REVISIONS = tuple(f"{number:04}" for number in range(1, 13))
# In the place of a revision, so that no release can take such a catalog for its own.
MOVED = "moved"

LOSS_ADVICE = "Check its address. If it is lost, rebuild it with `nacre recover`."

_LOCK = int.from_bytes(b"nacre")


def revision_of(db: Connection) -> str | None:
    if not inspect(db).has_table("alembic_version"):
        return None
    return db.execute(text("SELECT version_num FROM alembic_version")).scalar()


def bring_up_to_date(db: Connection, name: str, *, create: bool) -> None:
    take_turn(db)
    found = revision_of(db)
    if found is None and not create:
        raise SetupError(f"{name} holds no Nacre catalog. {LOSS_ADVICE}")
    if found not in (None, *REVISIONS):
        raise SetupError(why_unusable(name, found))
    if found != REVISIONS[-1]:
        if found:  # so that running services have finished their writes, and see the change
            db.execute(text("UPDATE cluster SET sequence = sequence"))
        upgrade(db, REVISIONS[-1])


def take_turn(db: Connection) -> None:
    """For services that start together. SQLite's writers take turns anyway."""
    if db.dialect.name == "postgresql":
        db.execute(text("SET LOCAL lock_timeout = 0"))
        allow_pauses(db)
        db.execute(text("SELECT pg_advisory_xact_lock(:lock)"), {"lock": _LOCK})


def allow_pauses(db: Connection) -> None:
    if db.dialect.name == "postgresql":
        db.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))


def why_unusable(name: str, revision: str | None) -> str:
    if revision == MOVED:
        return f"The catalog {name} has been moved. Start again with NACRE_CATALOG as the new one."
    return f"The catalog {name} is from a newer Nacre. Upgrade every service that opens it."


def upgrade(db: Connection, revision: str) -> None:
    # Imported here, since Alembic is slow to load and rarely needed.
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": db})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    command.upgrade(config, revision)
