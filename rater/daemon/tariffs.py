"""The daemon's tariffs: published at its start and at SIGHUP, and loaded beside the calls."""

import asyncio
import logging
import threading
from collections.abc import Coroutine

from rater.daemon.tasks import cancel_all
from rater.errors import RaterError, StoreDownError
from rater.monitoring.metrics import Metrics
from rater.publishing.publisher import MissingFileError
from rater.runtime.runtime import Runtime
from rater.units.times import now_us

log = logging.getLogger(__name__)

_FOLLOW_SECONDS = 0.2


class DaemonTariffs:
    def __init__(self, runtime: Runtime, metrics: Metrics) -> None:
        self._runtime = runtime
        self._metrics = metrics
        self._opened: set[str] = set()
        self._background: set[asyncio.Task[None]] = set()

    async def load(self) -> None:
        """A plan that cannot be used stops only the calls on it."""
        runtime = self._runtime
        if not runtime.ledger.outage:
            await self._publish_changed()
        plans = set(runtime.costs.plans)
        for account in runtime.directory.accounts.values():
            plans.add(account.plan_at(now_us()))
            plans.update(period.plan for period in account.plans if period.start_us > now_us())
        for plan in sorted(plans):
            await self._logging_errors(plan, self._open(plan))
        runtime.catalog.calls_thread = threading.get_ident()

    async def follow(self) -> None:
        """Each new revision loads by itself, so that a large deck does not hold up another plan."""
        published, problem = self._runtime.published, ""
        try:
            while True:
                await asyncio.sleep(_FOLLOW_SECONDS)
                try:
                    for plan in [] if self._runtime.ledger.outage else await published.news():
                        self._in_background(plan, self._take(plan))
                except StoreDownError:
                    continue  # which the daemon tells once
                except RaterError as error:
                    if problem != (problem := str(error)):
                        log.error("new tariffs cannot be read; the old ones stay", extra={"error": problem})
        finally:
            self._runtime.catalog.calls_thread = None
            await cancel_all(list(self._background))

    def account_changed(self, name: str) -> None:
        account = self._runtime.directory.accounts.get(name)
        for period in account.plans if account else ():
            if period.plan not in self._opened:
                self._opened.add(period.plan)
                self._in_background(period.plan, self._open(period.plan))

    def reload(self) -> None:
        self._in_background("", self._reload())

    async def _reload(self) -> None:
        refused = await self._publish_changed()
        await asyncio.to_thread(self._runtime.catalog.forget_changed_files)
        log.info("tariffs reloaded", extra={"refused": refused})

    async def _publish_changed(self) -> int:
        publisher, refused = self._runtime.publisher, 0
        in_use = await publisher.plans_in_use()
        changes = await publisher.publish_changed({*in_use, *self._runtime.published.in_force})
        for plan in changes.published:
            revision = self._runtime.published.in_force[plan].revision
            log.info("tariff published", extra={"plan": plan, "revision": revision.short})
        for plan, error in changes.refused.items():
            details = {"plan": plan, "error": str(error)}
            if isinstance(error, MissingFileError):
                if plan in in_use:
                    log.warning("a tariff has no file here; its revision stays in force", extra=details)
                continue
            refused += 1
            self._metrics.tariff_reload_failures.inc()
            stays = "; the old one stays" if plan in self._runtime.published.in_force else ""
            log.error(f"tariff refused{stays}", extra=details)
        return refused

    async def _take(self, plan: str) -> None:
        await self._runtime.published.take(plan)
        if plan in self._opened:
            await self._open(plan)

    async def _open(self, plan: str) -> None:
        """Ahead of its first call, which would otherwise wait for the compiler."""
        self._opened.add(plan)
        tariff = await self._runtime.tariff(plan)
        if tariff.terms.before_start_plan:
            await self._runtime.tariff(tariff.terms.before_start_plan)

    async def _logging_errors(self, plan: str, work: Coroutine[None, None, None]) -> None:
        try:
            await work
        except (RaterError, OSError) as error:
            log.error("a tariff cannot be opened", extra={"plan": plan, "error": str(error)})

    def _in_background(self, plan: str, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(self._logging_errors(plan, work))
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        task.add_done_callback(lambda _: work.close())  # if it was cancelled before it began
