"""Brings a catalog's tables to this release's schema, in one transaction."""

from pathlib import Path

from sqlalchemy import Connection, inspect, text

from nacre_core.wire.errors import SetupError

REVISIONS = ("0001", "0002")


def bring_up_to_date(db: Connection, name: str, *, create: bool) -> None:
    found = None
    if inspect(db).has_table("alembic_version"):
        found = db.execute(text("SELECT version_num FROM alembic_version")).scalar()
    if found is None and not create:
        raise SetupError(f"{name} holds no Nacre catalog. Restore it from your backup.")
    if found not in (None, *REVISIONS):
        raise SetupError(f"The catalog {name} is from a newer Nacre. Upgrade to use it.")
    if found != REVISIONS[-1]:
        upgrade(db, REVISIONS[-1])


def upgrade(db: Connection, revision: str) -> None:
    # Imported here, since Alembic is slow to load and rarely needed.
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": db})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    command.upgrade(config, revision)
