"""When charging raises alerts. Time is virtual, so `sleep` takes none."""

from asyncio import gather, sleep

import pytest

from rater.finance import payments
from tests.support.model_world import in_world
from tests.support.runtimes import add_account, all_alerts, write_plan


@pytest.mark.parametrize("action", ["alert", "suspend"])
@in_world
async def test_a_burst_of_costly_calls_is_told_once_and_can_end_them_all(world, action):
    world.settings.fraud.action = action
    await add_account(world.runtime, "allbest/per-minute")
    await world.start()
    await gather(*(world.call("00881631234567") for _ in range(30)))
    assert await all_alerts(world.runtime) == []
    await gather(*(world.call("00881631234567") for _ in range(5)))
    assert len(await all_alerts(world.runtime, "costly-calls")) == 1
    assert len(world.switch.up) == (0 if action == "suspend" else 35)


@in_world
async def test_spending_is_a_spike_only_against_what_is_usual_for_the_account(world):
    await add_account(world.runtime, write_plan(world.folder, "60"))
    await world.start()
    spikes = []
    for minutes in (1, 2, 9):
        await world.call(seconds=minutes * 60)
        spikes.append(len(await all_alerts(world.runtime, "spending-spike")))
        world.daemons[-1].kill()
        await sleep(3600)
        await world.start()
    assert spikes == [1, 1, 2]


@in_world
async def test_balance_alerts_fire_once_for_each_crossing(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit_limit="10", low_balance="1.50")
    await world.start()
    for minutes in (7, 1, 1):
        await world.call(seconds=minutes * 60)
    await payments.top_up(world.runtime, "acme", "9")
    await world.call(seconds=9 * 60)
    told = [(alert.kind, alert.details["balance"]) for alert in await all_alerts(world.runtime)]
    assert told == [
        ("limit", "-8.00"),
        ("low-balance", "-9.00"),
        ("low-balance", "-9.00"),
        ("limit", "-9.00"),
    ]
