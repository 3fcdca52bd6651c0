import asyncio
import contextlib

import pytest

from rater.switch.freeswitch import listing, switch
from rater.switch.legs import Verdict
from tests.support.esl import Sink
from tests.support.freeswitch import SimulatedFreeSwitch
from tests.support.waiting import eventually


@pytest.fixture
async def sim():
    simulated = SimulatedFreeSwitch()
    await simulated.start()
    yield simulated
    await simulated.stop()


async def allow(request):
    return Verdict(True)


@pytest.fixture
async def attach(sim, monkeypatch):
    """Starts an adapter on the simulated switch, and gives it with its sink."""
    # The simulator's lists do not trail its calls.
    monkeypatch.setattr(listing, "SETTLE_SECONDS", 0.02)
    monkeypatch.setattr(switch, "_REST_SECONDS", 0.02)
    tasks = []

    async def start(authorise=allow, wait=True, **settings):
        sink = Sink()
        adapter = switch.FreeSwitch(sim.settings(**settings), sink, authorise)
        await adapter.start()
        sink.task = asyncio.create_task(adapter.run())
        tasks.append(sink.task)
        if wait:
            await eventually(lambda: sink.listings, "the first listing")
        return adapter, sink

    yield start
    for task in tasks:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
