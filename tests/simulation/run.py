"""One seed's run: the nights of three month ends, each with all the steps at work and daemons failing.

A step is a subclass of `Step` in a file of steps/, and is found by being there.
"""

import asyncio
import importlib
import random
from collections import Counter
from pathlib import Path

from rater.accounts.accounts import CapTerms
from rater.errors import StoreDownError
from rater.runtime.runtime import Runtime
from rater.units.times import SECOND_US, format_time, now_us, parse_time
from tests.simulation.auditor import Books, balance_faults
from tests.simulation.price_list import ACCOUNTS
from tests.support.model_switch import FaultyStore
from tests.support.runtimes import add_account

START = "2026-01-01T00:00:00+01:00"
# The month that ends, and when.
NIGHTS = {
    "2026-01": "2026-02-01T00:00:00+01:00",
    "2026-02": "2026-03-01T00:00:00+01:00",
    "2026-03": "2026-04-01T00:00:00+02:00",
}
CALLS_A_SECOND = 4
_MOST_SETTLING_SECONDS = 400


class Step:
    """Something that happens in a run, and the audit of it."""

    expected = ()  # what `note` must have counted in a whole run, or the step has shown nothing
    order = 0  # steps take their mornings, and finish, in this order

    def __init__(self, run):
        self.run, self.world = run, run.world
        self.chance = random.Random(f"{run.seed} {type(self).__name__}")

    async def act(self):
        """One night's work. It ends soon after `run.busy` turns false."""

    async def morning(self):
        """After each night, when all calls have ended and no daemon runs."""

    async def finish(self):
        """After the last morning."""

    def faults(self, books):
        """What is wrong in the books. It must not ask rater what is right."""
        return ()

    async def now_and_then(self, mean_seconds):
        while True:
            await asyncio.sleep(self.chance.uniform(0, 2 * mean_seconds))
            if not self.run.busy:
                return
            yield


class Run:
    def __init__(self, world, seed, calls):
        self.world, self.seed = world, seed
        self.night_seconds = calls / len(NIGHTS) / CALLS_A_SECOND
        self.month, self.midnight_us, self.busy = "", 0, False
        self.daemons = []  # those that are alive
        self.plans = {}  # the terms of each tariff file
        self.booked_nanos = Counter()
        self.seen, self.trace = Counter(), []
        self._chance = random.Random(seed)
        self._spool = world.settings.data_dir / "spool"
        for file in sorted(Path(__file__).with_name("steps").glob("*.py")):
            importlib.import_module(f"tests.simulation.steps.{file.stem}")
        self.steps = [
            step(self) for step in sorted(Step.__subclasses__(), key=lambda step: (step.order, step.__name__))
        ]

    def note(self, what, *details):
        self.seen[what] += 1
        self.trace.append(" ".join(map(str, (format_time(now_us()), what, *details))))

    def plan(self, terms):
        path = self.world.folder / f"plan{len(self.plans)}.toml"
        path.write_text(terms.tariff())
        self.plans[str(path)] = terms
        return str(path)

    def listening_daemon(self, chance):
        """A daemon listens only once it has read the accounts."""
        ready = [daemon for daemon in self.daemons if len(daemon.runtime.directory.accounts) == len(ACCOUNTS)]
        return chance.choice(ready) if ready else None

    async def command(self, action):
        """Run `action(runtime)` as a command of its own, and repeat it if the store's reply is lost."""
        while True:

            def maybe_cut_off():
                store.down = self.busy and self._chance.random() < 0.03  # noqa: B023

            store = FaultyStore(self.world.store, maybe_cut_off, self._chance)
            runtime = Runtime(self.world.settings, store, self.world.runtime.catalog)
            try:
                return await action(runtime)
            except StoreDownError:
                self.note("repeated command")
            finally:
                runtime.archive.close()

    async def play(self):
        """Gives the faults."""
        await self._set_up()
        for self.month, midnight in NIGHTS.items():
            await self._night(parse_time(midnight, "midnight"))
            if faults := await self._audit(final=False):
                return faults
            for step in self.steps:
                await step.morning()
        for step in self.steps:
            await step.finish()
        await self.world.cdrs()
        return await self._audit(final=True)

    async def _set_up(self):
        self.world.settings.charging.slice_seconds = 20
        self.world.settings.fraud.action = "off"
        self.world.settings.records.format = "none"
        asyncio.get_running_loop().thread_seconds = lambda: self._chance.uniform(0, 0.01)
        for name, terms in ACCOUNTS.items():
            limits = {"caps": [CapTerms(amount=amount, period=period) for amount, period in terms.caps]}
            if terms.floor is not None:
                limits |= {"credit_limit": str(-terms.floor)}
            await add_account(self.world.runtime, self.plan(terms), name, start=START, **limits)

    async def _night(self, midnight_us):
        # No daemon runs between the nights, so a month passes at once.
        await asyncio.sleep((midnight_us - now_us()) / SECOND_US - self.night_seconds / 2)
        self.midnight_us, self.busy = midnight_us, True
        asyncio.get_running_loop().call_later(self.night_seconds, setattr, self, "busy", False)
        exporting = asyncio.create_task(self._export())
        await asyncio.gather(*(step.act() for step in self.steps))
        for _ in range(_MOST_SETTLING_SECONDS // 5):
            await asyncio.sleep(5)
            if not (await self.world.runtime.ledger.names("open") or any(self._spool.glob("*.calls"))):
                break
        exporting.cancel()
        while self.daemons:
            self.daemons.pop().kill()

    async def _export(self):
        """It also lets Redis forget the ids that are archived."""
        while True:
            await asyncio.sleep(self._chance.uniform(1, 8))
            await self.world.runtime.exporter.drain()

    async def _audit(self, final):
        books = await Books.read(self.world.store.redis, final)
        faults = [fault for step in self.steps for fault in step.faults(books)]
        faults += balance_faults(books, self.booked_nanos)
        if final or faults:
            folder = str(self.world.folder)
            self.trace += (str(record).replace(folder, "") for record in books.revisions + books.entries)
        return faults
