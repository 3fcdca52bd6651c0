import asyncio

import pytest

from rater.switch.freeswitch import listing, switch
from tests.support.esl import Sink
from tests.support.freeswitch import SimulatedFreeSwitch
from tests.support.waiting import eventually


@pytest.fixture
async def sim():
    simulated = SimulatedFreeSwitch()
    await simulated.start()
    yield simulated
    await simulated.stop()


@pytest.fixture
async def attach(sim, monkeypatch):
    """Starts an adapter on the simulated switch, and gives it with its sink."""
    # The simulator's lists do not trail its calls.
    monkeypatch.setattr(listing, "SETTLE_SECONDS", 0.02)
    monkeypatch.setattr(switch, "_REST_SECONDS", 0.02)
    sinks = []

    async def start(wait=True, **settings):
        sink = Sink()
        adapter = switch.FreeSwitch(sim.settings(**settings), sink, sink.authorise)
        await adapter.start()
        sink.task = asyncio.create_task(adapter.run())
        sinks.append(sink)
        if wait:
            await eventually(lambda: sink.listings, "the first listing")
        return adapter, sink

    yield start
    for sink in sinks:
        sink.task.cancel()
    await asyncio.gather(*(sink.task for sink in sinks), return_exceptions=True)
    assert not [fault for sink in sinks for fault in sink.faults]
