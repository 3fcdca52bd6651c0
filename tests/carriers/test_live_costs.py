"""The cost of calls that a daemon watches. Time is virtual, so `sleep` takes none."""

from asyncio import sleep

from rater.rating.parties import Parties
from rater.switch.settings import SwitchSettings, TrunkSettings
from tests.support.carriers import carrier_plan
from tests.support.model_world import in_world
from tests.support.runtimes import MOBILE, add_account, add_line, balance, write_plan

OURS = "0205551001"


async def start(world, **terms):
    plan = carrier_plan(world.folder, more='[[rate]]\nname = "In"\ndirection = "in"\nper_minute = "0.06"\n')
    world.settings.switch = [SwitchSettings(name="pbx", trunk=[TrunkSettings(name="trunk", cost_plan=plan)])]
    await add_account(world.runtime, write_plan(world.folder, "0.10"), **terms)
    await add_line(world.runtime, "desk", numbers=[OURS])
    return await world.start()


@in_world
async def test_a_live_call_is_costed_by_the_seconds_that_were_talked(world):
    await start(world)
    await world.call(MOBILE, 61)
    await world.call("+31612345679", 61, account="nobody")
    assert [(cdr.billed, cdr.cost.billed, cdr.cost.amount) for cdr in await world.cdrs()] == [
        (120, 66, "0.0367"),
        (0, 66, "0.0367"),
    ]


@in_world
async def test_an_incoming_call_that_only_we_pay_for_gives_a_cdr_and_is_never_refused(world):
    await start(world, credit="0", suspended="unpaid")
    incoming = Parties(direction="in", number=OURS, caller=MOBILE, trunk="trunk")
    calls = [world.switch.dial(OURS, parties=each) for each in (incoming, incoming.but(trunk="other"))]
    await sleep(1)
    for call in calls:
        world.switch.answer(call)
    await sleep(599.999)
    for call in calls:
        world.switch.hang_up(call)
    await sleep(1)
    assert [(cdr.amount_nanos, cdr.cost.amount) for cdr in await world.cdrs()] == [(0, "0.6000")]
    assert await balance(world.runtime) == 0
