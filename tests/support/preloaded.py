"""What the launcher loads once, so that the processes which it forks need not."""

import gc

from pydantic import BaseModel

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
    "nacre_auditor.outside.grant_audit",
    "nacre_auditor.witness.service",
    "psycopg",
    "sqlalchemy.dialects.postgresql",
    "sqlalchemy.dialects.sqlite",
)
command()


def _build_models(kind):
    for model in kind.__subclasses__():
        if model.__module__.startswith("nacre"):
            model.model_rebuild()
        _build_models(model)


_build_models(BaseModel)
gc.freeze()
