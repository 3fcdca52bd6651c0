"""The running engine: switches, charging, export, alerts and HTTP, started and stopped in order."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from rater.alerts.dispatcher import Dispatcher
from rater.charging.charger import Charger
from rater.charging.reasons import REASONS
from rater.daemon.export_process import exporting
from rater.daemon.gauges import Gauges
from rater.daemon.periodic import PeriodicJobs
from rater.daemon.tariffs import DaemonTariffs
from rater.daemon.tasks import cancel_all
from rater.errors import StoreDownError
from rater.monitoring.metrics import Metrics
from rater.runtime.runtime import Runtime
from rater.switch.asterisk.switch import AsteriskSwitch
from rater.switch.freeswitch.switch import FreeSwitch
from rater.switch.legs import Switch
from rater.web.server import serve_http

log = logging.getLogger(__name__)

_ADAPTERS: dict[str, type[AsteriskSwitch | FreeSwitch]] = {
    "asterisk": AsteriskSwitch,
    "freeswitch": FreeSwitch,
}
_SETTLE_AT_STOP_SECONDS = 15


class Daemon:
    def __init__(self, runtime: Runtime, stopping: asyncio.Event | None = None) -> None:
        self.runtime = runtime
        self.url = ""
        self.metrics = Metrics(REASONS)
        self.charger = Charger(runtime.ledger, runtime.payers, runtime.rules, runtime.late, self.metrics)
        self.stopping = stopping or asyncio.Event()
        self.failure: BaseException | None = None
        self._gauges = Gauges(runtime, self.charger)
        self._tariffs = DaemonTariffs(runtime, self.metrics)
        self.metrics.sources.append(self._gauges)
        runtime.ledger.on_cdrs = self.metrics.count
        runtime.ledger.on_round = self.metrics.store_seconds.observe

    @property
    def switches(self) -> dict[str, Switch]:
        return self.charger.switches

    def not_ready(self) -> list[str]:
        problems = [
            f"{name}: {switch.problem}" for name, switch in self.switches.items() if not switch.connected
        ]
        return problems + ([str(self.runtime.ledger.outage)] if self.runtime.ledger.outage else [])

    async def metrics_text(self) -> bytes:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._gauges.refresh(), 2)
        return self.metrics.exposition()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        runtime, periodic = self.runtime, PeriodicJobs(self.runtime, self.charger)
        dispatcher = Dispatcher(runtime.settings.alerts, runtime.archive, self.metrics)
        await self._load()
        async with AsyncExitStack() as stack:
            # Left in the opposite order: no new calls, then the ended ones settled, then exported.
            await stack.enter_async_context(exporting(runtime.settings))
            await stack.enter_async_context(self._tasks(dispatcher.run(), self._tariffs.follow()))
            await stack.enter_async_context(self._tasks(*periodic.for_calls(), *periodic.for_accounts()))
            stack.push_async_callback(self._settle_ended_calls)
            adapters = [
                _ADAPTERS[settings.kind](settings, self.charger, self.charger.authorise)
                for settings in runtime.settings.switch
                if settings.watched
            ]
            self.switches.update((switch.name, switch) for switch in adapters)
            if runtime.settings.http.listen:
                self.url = await stack.enter_async_context(serve_http(runtime, self))
            for switch in adapters:
                await switch.start()
                await stack.enter_async_context(self._tasks(switch.run()))
            if not runtime.settings.switch:
                log.warning("the settings name no [[switch]], so no calls are watched")
            log.info("started", extra={"http": self.url, "accounts": len(runtime.directory.accounts)})
            yield
            log.info("stopping", extra={"live_calls": len(self.charger.calls)})
        log.info("stopped")

    def reload_tariffs(self) -> None:
        self._tariffs.reload()

    async def _load(self) -> None:
        try:
            await asyncio.to_thread(self.runtime.archive.identity)
        except StoreDownError as error:
            log.error("the archive is down, so records wait in the store", extra={"error": str(error)})
        await self.runtime.stand_in_for_store()
        await self._tariffs.load()
        self.runtime.directory.on_change = self._account_changed
        self.runtime.ledger.pace.beside_calls = True

    def _account_changed(self, name: str) -> None:
        self._tariffs.account_changed(name)
        self.charger.account_changed(name)

    async def _settle_ended_calls(self) -> None:
        try:
            await asyncio.wait_for(self.charger.stop(), _SETTLE_AT_STOP_SECONDS)
        except TimeoutError:
            log.error("some ended calls are not settled; the next start will estimate them")
            self.charger.abandon()

    @asynccontextmanager
    async def _tasks(self, *works: Coroutine[None, None, None]) -> AsyncIterator[None]:
        """Work that never ends by itself. If some does, we stop, rather than limp on without it."""

        def finished(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and task.exception():
                self.failure = task.exception()
                self.stopping.set()

        tasks = [asyncio.create_task(work) for work in works]
        for task in tasks:
            task.add_done_callback(finished)
        try:
            yield
        finally:
            await cancel_all(tasks)
