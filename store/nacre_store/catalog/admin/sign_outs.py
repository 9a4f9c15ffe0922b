"""The console's sign-ins that were ended early. Each is remembered until it would have expired."""

import time

from sqlalchemy import Connection

from nacre_store.catalog.admin import clock
from nacre_store.catalog.engine import rows
from nacre_store.catalog.schema import sign_outs


def add(db: Connection, sign_in_id: bytes, life_s: float) -> None:
    over = sign_outs.c.expires_at < time.time(), clock.has_run_for(life_s, sign_outs.c.uptime_s)
    rows.remove(db, sign_outs, rows.where(db, sign_outs, *over, limit=100))
    times = {"expires_at": time.time() + life_s, "uptime_s": clock.uptime_s(db)}
    rows.save(db, sign_outs, {"id": sign_in_id, **times})


def has(db: Connection, sign_in_id: bytes) -> bool:
    return rows.find(db, sign_outs, id=sign_in_id) is not None
