"""What the dialplan's question reserves, and what is granted with the store down. Time is virtual."""

from asyncio import sleep

import pytest

from rater.units.times import format_time, now_us
from rater.web.http_switch import RemoteCall
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, GERMANY, MOBILE, add_account, balance, write_plan


@pytest.mark.parametrize(
    ("dialled", "takes_it_over"),
    [(FIXED, True), ("+31201234567", True), ("0211234567", True), ("0202234567", False), (MOBILE, False)],
)
@in_world
async def test_a_leg_from_another_channel_takes_over_the_credit_asked_for_its_number(
    world, dialled, takes_it_over
):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="1")
    daemon = await world.start()
    assert (await daemon.authorise("asker", FIXED)).allowed
    call = await world.call(dialled, seconds=10)
    assert (call.ended_by == "party", await balance(world.runtime) == 0) == (takes_it_over, takes_it_over)


@in_world
async def test_a_leg_takes_over_what_its_own_channel_asked_for_whatever_it_dials(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="1")
    daemon = await world.start()
    await daemon.authorise("asker", FIXED)
    call = world.switch.dial(MOBILE, origin="asker")
    await sleep(1)
    assert not call.ended_us


@pytest.mark.parametrize(
    ("policy", "limited", "unlimited"),
    [("refuse-limited", False, True), ("refuse", False, False), ("allow", True, True)],
)
@in_world
async def test_the_setting_says_whose_calls_pass_with_no_price(world, policy, limited, unlimited):
    world.settings.charging.no_price = policy
    await add_account(world.runtime, write_plan(world.folder, "1.00"), "limited", credit="5")
    await add_account(world.runtime, write_plan(world.folder, "1.00"), "unlimited")
    daemon = await world.start()
    verdicts = [await daemon.authorise(name, GERMANY, name) for name in ("limited", "unlimited")]
    assert [verdict.allowed for verdict in verdicts] == [limited, unlimited]


@in_world
async def test_with_the_store_down_allow_grants_one_slice_and_no_timer_where_none_is_needed(world):
    world.settings.charging.store_down, world.settings.charging.slice_seconds = "allow", 40
    await add_account(world.runtime, write_plan(world.folder, "1.00"), "limited", credit_limit="50")
    await add_account(world.runtime, write_plan(world.folder, "1.00"), "unlimited")
    daemon = await world.start()
    daemon.store.down = True
    verdicts = [await daemon.authorise(name, FIXED, name) for name in ("limited", "unlimited")]
    assert [(verdict.allowed, verdict.grant_seconds) for verdict in verdicts] == [(True, 40), (True, None)]


@in_world
async def test_a_leg_that_nobody_asked_for_gets_its_own_credit_beside_an_authorisation(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="2")
    daemon = await world.start()
    await daemon.authorise("asker", FIXED)
    assert (await world.call(MOBILE, seconds=10)).ended_by == "party"
    assert await balance(world.runtime) == 1


@in_world
async def test_with_the_store_down_allow_renews_a_slice_from_the_time_already_talked(world):
    world.settings.charging.store_down, world.settings.charging.slice_seconds = "allow", 40
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit_limit="50")
    daemon = await world.start()
    daemon.store.down = True
    call = RemoteCall(id="abc", account="acme", number=FIXED, answer=format_time(now_us() - 99_500_000))
    assert (await daemon.http.authorise(call)).granted_seconds == 140
