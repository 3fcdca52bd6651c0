"""A store, a model switch and its daemons in virtual time, so that calls can last minutes."""

import asyncio
import functools
import inspect
from contextlib import asynccontextmanager

from rater.finance.audit import audit
from rater.ledger.keys import SEEN_SECONDS
from rater.offline.reported import ReportedUsage
from rater.pricing.usage import Usage
from rater.readers.usage.record import UsageRecord
from rater.runtime.runtime import Runtime
from rater.tariff.catalog import Catalog
from tests.support.deployments import Deployment
from tests.support.model_switch import FaultyStore, ModelDaemon, ModelSwitch
from tests.support.runtimes import FIXED, all_cdrs, make_settings
from tests.support.virtual_store import virtual_store
from tests.support.virtual_time import run_in_virtual_time

_CATALOG = Catalog()


class World:
    def __init__(self, folder, settings, store):
        self.folder = folder
        self.settings = settings
        self.store = store
        self.switch = ModelSwitch()
        self.daemons = []
        self.runtime = Runtime(self.settings, FaultyStore(store), _CATALOG)

    def add_daemon(self, **faults):
        self.daemons.append(ModelDaemon(self.settings, self.store, _CATALOG, self.switch, **faults))
        return self.daemons[-1]

    async def start(self):
        daemon = self.add_daemon()
        await asyncio.sleep(2)
        return daemon

    async def call(self, number=FIXED, seconds=None, account="acme"):
        """Dial, and answer after a second. With `seconds`, hang up after that long and let it be settled."""
        call = self.switch.dial(number, account)
        await asyncio.sleep(1)
        self.switch.answer(call)
        if seconds is not None:
            await asyncio.sleep(seconds - 0.001)
            self.switch.hang_up(call)
            await asyncio.sleep(1)
        return call

    async def feed_switch_file(self, *calls, seconds=None):
        """Charge rows as Master.csv has them: timed by the caller, in whole seconds. Gives their fates."""
        feed = ReportedUsage(self.runtime)
        await feed.prepare()
        records = [
            UsageRecord(
                1, Usage(call.answered_us // 10**6 * 10**6, call.number, seconds or round(call.seconds)),
                account=call.account, unique_id=call.origin, times_caller=True,
            )
            for call in calls
        ]  # fmt: skip
        return [outcome.fate for outcome in await feed.charge(records)]

    async def let_the_store_forget(self):
        """Run the exporter until Redis has dropped every id that it does not keep for ever."""
        for _ in range(4):
            await self.runtime.exporter.drain()
            await asyncio.sleep(SEEN_SECONDS + 1)

    async def cdrs(self):
        """All CDRs, once it is shown that the books agree and that no call is left open."""
        report = await audit(self.runtime)
        assert (report.faults, report.open_calls) == ([], 0)
        return await all_cdrs(self.runtime)


@asynccontextmanager
async def open_world(folder, deployment=None):
    # Auditors read the streams, however long a run takes.
    settings = make_settings(folder, **(deployment or Deployment()).tables(keep_seconds=365 * 86_400))
    with virtual_store(settings) as store:
        await store.revive()
        world = World(folder, settings, store)
        try:
            yield world
        finally:
            for daemon in world.daemons:
                daemon.kill()
            await asyncio.sleep(1)
            for runtime in (world.runtime, *(daemon.runtime for daemon in world.daemons)):
                runtime.archive.close()


def in_world(test):
    """Run an async test, whose first argument is a World, in virtual time."""

    @functools.wraps(test)
    def run(tmp_path, monkeypatch, deployment, **arguments):
        async def main():
            async with open_world(tmp_path, deployment) as world:
                await test(world, **arguments)

        run_in_virtual_time(main, monkeypatch)

    names = ["tmp_path", "monkeypatch", "deployment", *list(inspect.signature(test).parameters)[1:]]
    del run.__wrapped__
    run.__signature__ = inspect.Signature(
        [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names]
    )
    return run
