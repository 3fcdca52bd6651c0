"""What the daemon does by the clock."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial

import msgspec

from rater.accounts.catching_up import catch_up_all
from rater.charging.charger import Charger
from rater.charging.reminders import remind_all
from rater.errors import RaterError, StoreDownError
from rater.finance.fair_use import alert_once, fair_use_plans, fair_use_report
from rater.finance.retention import Expired, apply_retention
from rater.ledger.store import PartlyDownError
from rater.offline.cdr_file import CdrFileFollower
from rater.runtime.runtime import Runtime
from rater.switch.settings import SwitchSettings
from rater.units.times import now_us
from rater.web.workers import Workers

log = logging.getLogger(__name__)

_RETENTION_SECONDS = 600  # of each hour
_AFTER_OUTAGE_SECONDS = 60


class PeriodicJobs:
    def __init__(self, runtime: Runtime, charger: Charger) -> None:
        self._runtime = runtime
        self._charger = charger
        self._told_outage = False

    def for_calls(self) -> list[Coroutine[None, None, None]]:
        return [
            # Often enough to end the calls of a suspended account within a second.
            self._every(0.2, self._follow_store, in_outage=True),
            self._every(1, self._charger.recovery.note_heard, in_outage=True),
            self._every(0.5, self._settle_waiting),
            self._every(5, self._runtime.late.ended_ids.recall),
            self._every(20, self._charger.recovery.sweep, wait_first=True),
            *(
                self._every(2, self._cdr_file_job(each))
                for each in self._runtime.settings.switch
                if each.cdr_file
            ),
        ]

    def for_accounts(self) -> list[Coroutine[None, None, None]]:
        return [
            self._every(1, self._check_binding, wait_first=True),
            self._every(60, self._remind),
            self._every(3600, self._check_fair_use),
            self._every(3600, self._catch_up),
            self._every(3600, self._apply_retention),
        ]

    async def _every(
        self,
        seconds: float,
        job: Callable[[], Awaitable[None]],
        in_outage: bool = False,
        wait_first: bool = False,
    ) -> None:
        failure = ""
        await asyncio.sleep(seconds if wait_first else 0)
        while True:
            held_up = not in_outage and self._runtime.ledger.outage is not None
            try:
                if not held_up:
                    await job()
                    failure = ""
            except Exception as error:
                held_up = isinstance(error, StoreDownError)
                # An outage of the store is told once, by _follow_store.
                if repr(error) != failure and not (isinstance(error, StoreDownError) and self._told_outage):
                    details = {"job": job.__name__.lstrip("_"), "error": str(error)}
                    log.error(
                        "a periodic job failed", extra=details, exc_info=not isinstance(error, RaterError)
                    )
                failure = repr(error)
            await asyncio.sleep(min(seconds, _AFTER_OUTAGE_SECONDS) if held_up else seconds)

    async def _follow_store(self) -> None:
        ledger, directory = self._runtime.ledger, self._runtime.directory
        try:
            if ledger.outage:
                self._tell_outage(ledger.outage)
                await ledger.revive()
            if self._told_outage and not ledger.store.failed_nodes:
                directory.forget_position()
                self._told_outage = False
                log.info("the store is back")
            # Also after an outage of the archive alone, which nothing else would announce.
            self._charger.store_is_back()
            await directory.sync()
        except StoreDownError as error:
            if not isinstance(error, PartlyDownError):
                ledger.outage = error
            self._tell_outage(error)

    def _tell_outage(self, error: StoreDownError) -> None:
        if not self._told_outage:
            self._told_outage = True
            policy = self._runtime.settings.charging.store_down
            log.error("the store is down", extra={"error": str(error), "calls_that_need_credit": policy})

    async def _check_binding(self) -> None:
        await self._runtime.check_binding()
        await self._runtime.stand_in_for_store()

    async def _settle_waiting(self) -> None:
        if self._runtime.late.waiting_batches:
            await self._runtime.late.drain()

    def _cdr_file_job(self, switch: SwitchSettings) -> Callable[[], Awaitable[None]]:
        follower = CdrFileFollower(self._runtime, switch)

        async def follow_cdr_file() -> None:
            await follower.follow(self._charger.recovery.reconciled_link(switch.name))

        return follow_cdr_file

    async def _remind(self) -> None:
        await remind_all(self._runtime.ledger, self._runtime.directory, self._runtime.catalog, now_us())

    async def _catch_up(self) -> None:
        """Fees, overdue invoices and their alerts, for the accounts that no call or command has touched."""
        async for _ in catch_up_all(self._runtime):
            pass

    async def _apply_retention(self) -> None:
        """In a process of low priority, so that it takes no time from calls."""
        if not (self._runtime.settings.records.has_retention or await self._any_is_erased()):
            return
        workers = Workers(self._runtime.settings)
        try:
            done = await workers.run(partial(apply_retention, seconds=_RETENTION_SECONDS))
        finally:
            await workers.close()
        if done != Expired():
            level = logging.WARNING if done.problems else logging.INFO
            log.log(level, "retention was applied", extra=msgspec.structs.asdict(done))

    async def _any_is_erased(self) -> bool:
        async for accounts in self._runtime.directory.in_batches():
            if any(account.erased_us for account in accounts):
                return True
        return False

    async def _check_fair_use(self) -> None:
        for plan in await fair_use_plans(self._runtime, self._runtime.directory.plans):
            await alert_once(self._runtime, await fair_use_report(self._runtime, plan))
