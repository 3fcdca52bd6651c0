"""The demo: the daemon, its store and a simulated Asterisk, in a folder that is removed afterwards."""

import asyncio
import itertools
import random
import signal
import socket
import tempfile
from collections.abc import Coroutine, Iterator
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import uvloop
from msgspec.structs import replace

from rater.charging.reasons import LIMIT_REACHED, NO_CREDIT
from rater.daemon.daemon import Daemon
from rater.daemon.logs import set_up_logging
from rater.demo import customers
from rater.demo.asterisk import SimulatedAsterisk
from rater.demo.carrier import EXCHANGE_RATES, carrier_trunk
from rater.demo.customers import CUSTOMERS, KIOSK, POSTPAID, Cue
from rater.demo.narrator import Narrator
from rater.demo.phones import SWITCH, Phones
from rater.errors import RaterError
from rater.finance.payments import top_up
from rater.runtime.runtime import Runtime
from rater.runtime.settings import HttpSettings, LogSettings, Settings
from rater.web.tokens import Tokens

_SHOWN_CALLS = 40
_RUSH_CALLS = 500
_SECONDS_TO_THE_CUT = 2


def run_demo(calls: int | None, listen: str = "") -> bool:
    """With no number of calls, until a signal. False if the audit finds a fault."""
    return uvloop.run(_demo(calls, listen or _free_address()))


def _free_address() -> str:
    usual = HttpSettings()
    with suppress(OSError), socket.create_server(usual.address):
        return usual.listen
    return f"{usual.address[0]}:0"


async def _demo(calls: int | None, listen: str) -> bool:
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rater-demo-")))
        pbx = SimulatedAsterisk()
        await pbx.start()
        stack.push_async_callback(pbx.stop)
        settings = Settings(
            data_dir=folder / "state",
            tariffs_dir=folder / "tariffs",
            switch=[replace(pbx.settings(SWITCH), trunk=[carrier_trunk(folder)])],
            exchange_rate=EXCHANGE_RATES,
            http=HttpSettings(listen=listen),
            log=LogSettings(level="error"),
        )
        set_up_logging(settings.log)
        runtime = await stack.enter_async_context(Runtime.open(settings))
        await customers.open_accounts(runtime)
        earlier_calls = 0 if calls else await customers.charge_history(runtime)
        await runtime.exporter.drain()
        earlier_seq = runtime.archive.last_seq()
        token = Tokens(settings.data_dir).add("demo", "admin")
        daemon = Daemon(runtime, stopping)
        await stack.enter_async_context(daemon.running())
        await _until_ready(daemon)

        narrator, phones = Narrator(runtime), Phones(pbx, daemon)
        narrator.welcome(daemon.url, token, pbx.port, endless=not calls)
        if earlier_calls:
            narrator.say(f"The balances include {earlier_calls} calls of the past weeks.\n")
        narrator.heading()
        tour = _Tour(runtime, phones, narrator)
        await _until(stopping, tour.quick(calls) if calls else tour.endless())
        if daemon.failure:
            raise daemon.failure
        await phones.hang_up_all()
        clean = await narrator.summary(earlier_seq)
    narrator.farewell()
    return clean


async def _until_ready(daemon: Daemon) -> None:
    try:
        async with asyncio.timeout(60):
            while daemon.not_ready():
                await asyncio.sleep(0.01)
    except TimeoutError:
        raise RaterError(f"the demo did not start: {'; '.join(daemon.not_ready())}") from None


async def _until(stopping: asyncio.Event, work: Coroutine[None, None, None]) -> None:
    working = asyncio.create_task(work)
    working.add_done_callback(lambda task: stopping.set())
    await stopping.wait()
    working.cancel()
    with suppress(asyncio.CancelledError):
        await working


class _Tour:
    def __init__(self, runtime: Runtime, phones: Phones, narrator: Narrator) -> None:
        self._runtime = runtime
        self._phones = phones
        self._narrator = narrator

    async def quick(self, calls: int) -> None:
        cues: Iterator[Cue] = itertools.chain(customers.OPENING, customers.everyday(POSTPAID))
        made = 0
        while made < min(calls, _SHOWN_CALLS):
            cue = next(cues)
            made += await self._call(cue, 0 if cue.seconds else _SECONDS_TO_THE_CUT)
        if made < calls:
            self._narrator.say(f"  ... and {calls - made} more, too fast to read.")
        cues = customers.everyday(tuple(customer for customer in CUSTOMERS if not customer.is_limited))
        for first in range(made, calls, _RUSH_CALLS):
            await self._phones.rush(list(itertools.islice(cues, min(_RUSH_CALLS, calls - first))))

    async def endless(self) -> None:
        dice = random.Random(0)
        try:
            async with asyncio.TaskGroup() as group:
                # Long calls that overlap, for the console to show as live.
                for cue in itertools.islice(customers.everyday(POSTPAID), 5):
                    group.create_task(self._call(cue, dice.uniform(15, 40)))
                for cue in customers.OPENING:
                    await self._call(cue, 1 if cue.seconds else 2 * _SECONDS_TO_THE_CUT)
                for cue in customers.everyday(CUSTOMERS):
                    group.create_task(self._call(cue, dice.uniform(5, 30)))
                    await asyncio.sleep(dice.uniform(1, 4))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    async def _call(self, cue: Cue, real_seconds: float) -> bool:
        """False if it was refused, after which the customer pays."""
        outcome = await self._phones.call(cue, real_seconds)
        if not isinstance(outcome, str):
            await self._narrator.charged(outcome)
            return True
        self._narrator.refused(cue, outcome)
        if outcome in (NO_CREDIT, LIMIT_REACHED):
            amount = KIOSK.credit if cue.account == KIOSK.name else "50.00"
            await top_up(self._runtime, cue.account, amount)
            self._narrator.say(f"    {cue.account} tops up {amount}.", "green")
        return False
