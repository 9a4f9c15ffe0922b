"""Runs the witness: once, or on its schedule while it serves its reports."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from starlette.types import ASGIApp

from nacre_auditor.upkeep import webhook
from nacre_auditor.witness import routes
from nacre_auditor.witness.plan import Plan
from nacre_auditor.witness.rounds import Round
from nacre_auditor.witness.state import State
from nacre_core.reports import wording
from nacre_core.runtime.process.logs import log
from nacre_core.runtime.process.tasks import background, every
from nacre_core.wire.reports import Report

# A round that could not check is tried again this soon, at the latest.
_RETRY_S = 3600
_TICK_S, _ALERT_RETRY_S = 0.5, 30


class Witness:
    def __init__(self, plan: Plan, state: State) -> None:
        self._plan = plan
        self._state = state
        self._round: Round | None = None
        self._due_at = self._next_after(state.last_report)

    def activity(self) -> str:
        if self._round:
            return self._round.activity
        due = datetime.now(UTC) + timedelta(seconds=max(self._due_at - time.monotonic(), 0))
        return f"Its next round is due on {wording.utc(due)}."

    async def one_round(self) -> Report:
        async with self._plan.route.opened(self._plan.grant) as callers:
            try:
                self._round = Round(self._plan, self._state, callers)
                return await self._round.run()
            finally:
                self._round = None

    async def round_if_due(self) -> None:
        if time.monotonic() < self._due_at:
            return
        self._due_at = time.monotonic() + min(self._plan.period_s, _RETRY_S)
        report = await self.one_round()
        self._due_at = self._next_after(report)
        log.info("round ended", number=report.number, verdict=report.verdict)
        for text in report.witness.alerts if report.witness else ():
            log.warning("alert", detail=text)

    async def send_alerts(self) -> bool:
        """In order, and each at least once. False if some still wait."""
        url, query = self._plan.webhook_url, "SELECT * FROM alerts ORDER BY number"
        for number, document in self._state.run(query) if url else ():
            if problem := await webhook.post(url or "", document):
                log.warning("the webhook did not take an alert", detail=problem)
                return False
            self._state.run("DELETE FROM alerts WHERE number = ?", number)
        return True

    async def keep_sending(self) -> None:
        if not await self.send_alerts():
            await asyncio.sleep(_ALERT_RETRY_S)

    def _next_after(self, last: Report | None) -> float:
        """A new grant, or a clock that was set back, does not put it off."""
        if not (last and last.witness and last.witness.grant_id == self._plan.grant.id):
            return 0
        period_s, since_s = self._plan.period_s, time.time() - last.started_at.timestamp()
        period_s = min(period_s, _RETRY_S) if last.verdict == "inconclusive" else period_s
        return time.monotonic() + period_s - since_s if since_s >= 0 else 0


async def once(plan: Plan, directory: Path) -> Report:
    with contextlib.closing(State(directory, plan.grant)) as state:
        report = await (witness := Witness(plan, state)).one_round()
        await witness.send_alerts()
        return report


@contextlib.asynccontextmanager
async def service(plan: Plan, directory: Path) -> AsyncIterator[ASGIApp]:
    with contextlib.closing(State(directory, plan.grant)) as state:
        witness = Witness(plan, state)
        log.info("witnessing", bucket=plan.grant.bucket, public_key=state.key.public.hex())
        async with (
            background(every(_TICK_S, witness.round_if_due, "the round")),
            background(every(_TICK_S, witness.keep_sending, "delivering alerts")),
        ):
            yield routes.app(plan.grant, state, witness.activity)
