"""What the launcher loads once, so that the processes which it forks need not."""

import gc

from nacre.cli.main import command, main
from nacre.local.processes import NODE_MODULES, TRUSTED_MODULES, preload
from support import rogue

__all__ = ["main", "rogue"]

preload(
    *NODE_MODULES,
    *TRUSTED_MODULES,
    "alembic.command",
    "alembic.config",
    "httpcore",
    "nacre.local.chaos",
    "nacre.local.recovery",
    "nacre.local.rogue",
    "nacre.local.up",
    "nacre.sdk.client",
    "nacre_auditor.audit.grant_audit",
    "psycopg",
    "sqlalchemy.dialects.postgresql",
    "sqlalchemy.dialects.sqlite",
)
command()
gc.freeze()
