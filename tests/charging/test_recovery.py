"""Crashes and outages. Time is virtual, so `sleep` takes none."""

from asyncio import create_task, gather, sleep

import pytest

from rater.accounts import accounts, views
from rater.ledger.keys import partition_key, partition_of
from rater.offline.reported import Fate
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, add_account, amount, balance, write_plan


async def a_cent_a_second(world, credit="10", **terms):
    await add_account(world.runtime, write_plan(world.folder, "0.60", "1/1"), credit=credit, **terms)
    return await world.start()


async def forget_charged_ids(world):
    await world.runtime.exporter.drain()
    await world.store.redis.delete(partition_key(partition_of("acme"), "seen"))


@in_world
async def test_a_call_that_outlives_a_crash_is_charged_once_and_in_full(world):
    daemon = await a_cent_a_second(world)
    call = await world.call()
    await sleep(20)
    daemon.kill()
    await sleep(5)
    await world.start()
    await sleep(600 - 27.001)
    world.switch.hang_up(call)
    await sleep(1)
    assert [(cdr.quantity, cdr.estimated) for cdr in await world.cdrs()] == [(600, False)]


@in_world
async def test_a_call_that_ends_during_a_crash_is_estimated_and_then_corrected_by_the_file(world):
    daemon = await a_cent_a_second(world)
    call = await world.call()
    await sleep(20)
    daemon.kill()
    await sleep(10)
    world.switch.hang_up(call)
    assert await world.feed_switch_file(call) == [Fate.OPEN]
    await sleep(600)
    await world.start()
    (estimate,) = await world.cdrs()
    assert estimate.estimated
    assert 18 <= estimate.quantity <= 20
    assert await world.feed_switch_file(call, call) == [Fate.CORRECTED, Fate.REPEAT]
    assert await world.feed_switch_file(call) == [Fate.REPEAT]
    assert [(cdr.quantity, cdr.estimated) for cdr in await world.cdrs()] == [(30, False)]
    assert str(await balance(world.runtime)) == "9.70"


@pytest.mark.parametrize("answered_first", [True, False])
@in_world
async def test_with_the_daemon_dead_the_switch_ends_calls_within_their_credit(world, answered_first):
    daemon = await a_cent_a_second(world, "1.00")
    calls = [world.switch.dial(FIXED) for _ in range(3)]
    await sleep(1)
    if not answered_first:
        daemon.kill()
    for call in calls:
        world.switch.answer(call)
    await sleep(1)
    daemon.kill()
    await sleep(200)
    assert {call.ended_by for call in calls} == {"timer"}
    assert sum(call.seconds for call in calls) <= 100


@in_world
async def test_a_lost_hangup_is_found_by_the_next_listing(world):
    await a_cent_a_second(world)
    call = await world.call()
    await sleep(90)
    world.switch.hang_up(call, lose_event=True)
    await sleep(61)
    (cdr,) = await world.cdrs()
    assert cdr.estimated
    assert 30 <= cdr.quantity <= 90


@in_world
async def test_a_restart_of_the_switch_settles_its_calls_as_of_the_last_we_heard(world):
    await a_cent_a_second(world)
    await world.call()
    await sleep(40)
    world.switch.restart()
    await sleep(5)
    (cdr,) = await world.cdrs()
    assert cdr.estimated
    assert 38 <= cdr.quantity <= 40


@in_world
async def test_the_reservations_on_a_switch_that_never_comes_back_are_freed(world):
    daemon = await a_cent_a_second(world)
    await world.call()
    world.switch.dial(FIXED)
    await sleep(10)
    daemon.kill()
    successor = world.add_daemon()
    successor.charger.switches.clear()
    successor.link.run = lambda: sleep(0)
    await sleep(700)
    assert [cdr.estimated for cdr in await world.cdrs()] == [True]


@in_world
async def test_a_call_made_while_no_daemon_ran_is_owed_in_full_and_cut(world):
    (await a_cent_a_second(world, "0.10")).kill()
    call = await world.call()
    await sleep(50)
    await world.start()
    assert call.ended_by == "command"
    assert [(cdr.quantity, cdr.cut) for cdr in await world.cdrs()] == [(51, "no-credit")]


@in_world
async def test_two_daemons_charge_once_and_one_carries_on_for_the_other(world):
    first = await a_cent_a_second(world)
    await world.start()
    await gather(*(world.call(seconds=5) for _ in range(10)))
    call = await world.call()
    await sleep(20)
    first.kill()
    await sleep(1000)
    assert call.seconds == pytest.approx(950, abs=0.01)
    assert len(await world.cdrs()) == 11
    assert await balance(world.runtime) == 0


@in_world
async def test_a_daemon_that_was_cut_off_does_not_charge_again_what_redis_has_forgotten(world):
    cut_off = await a_cent_a_second(world)
    await world.start()
    call = await world.call()
    await sleep(5)
    cut_off.store.down = True
    world.switch.hang_up(call)
    await sleep(100)
    await forget_charged_ids(world)
    cut_off.store.down = False
    await sleep(5)
    world.switch._tell("ended", call)
    await sleep(5)
    assert len(await world.cdrs()) == 1
    assert not list((world.settings.data_dir / "spool").iterdir())


@in_world
async def test_calls_that_end_while_the_store_is_down_wait_on_disk_through_a_crash(world):
    daemon = await a_cent_a_second(world)
    call = await world.call()
    await sleep(10)
    daemon.store.down = True
    await sleep(19.999)
    world.switch.hang_up(call)
    await sleep(1)
    daemon.kill()
    await world.start()
    assert [(cdr.quantity, cdr.estimated) for cdr in await world.cdrs()] == [(30, False)]


@in_world
async def test_with_the_store_down_only_calls_that_need_credit_are_stopped(world):
    await add_account(world.runtime, "allbest/per-minute", "unlimited")
    await add_account(world.runtime, "allbest/unlimited", "flat", credit="0")
    daemon = await a_cent_a_second(world, "1.00")
    running = await world.call()
    await sleep(1)
    daemon.store.down = True
    assert (await daemon.authorise("asker", FIXED)).reason == "store-down"
    assert (await daemon.authorise("asker", FIXED, "unlimited")).allowed
    refused = await world.call()
    spared = [
        await world.call(account="unlimited"),
        await world.call(account="flat"),
        await world.call("112"),
    ]
    await sleep(1000)
    assert (refused.answered_us, running.ended_by) == (0, "timer")
    assert not any(call.ended_us for call in spared)
    for call in spared:
        world.switch.hang_up(call)
    await sleep(1)
    daemon.store.down = False
    await sleep(5)
    assert [cdr.status for cdr in await world.cdrs()] == ["rated"] * 4
    assert await balance(world.runtime) >= 0


@in_world
async def test_with_the_allow_policy_calls_go_on_and_are_owed_in_full(world):
    world.settings.charging.store_down = "allow"
    daemon = await a_cent_a_second(world, "1.00")
    running = await world.call()
    await sleep(1)
    daemon.store.down = True
    await world.call(seconds=400)
    assert not running.ended_us
    daemon.store.down = False
    await sleep(5)
    assert running.ended_by == "command"
    assert [amount(cdr) for cdr in await world.cdrs()] == [pytest.approx(4, abs=0.1)] * 2


@in_world
async def test_a_short_outage_of_the_store_cuts_nothing(world):
    daemon = await a_cent_a_second(world, "100")
    call = await world.call()
    await sleep(280)
    daemon.store.down = True
    await sleep(18)
    daemon.store.down = False
    await sleep(100)
    assert not call.ended_us


@in_world
async def test_credit_is_not_granted_while_the_calls_cannot_be_seen(world):
    daemon = await a_cent_a_second(world)
    daemon.link.drop()
    assert not (await daemon.authorise("asker", FIXED)).allowed
    assert (await daemon.authorise("asker", "112")).allowed


@in_world
async def test_a_daemon_that_alone_loses_the_store_leaves_running_calls_to_the_other(world):
    await a_cent_a_second(world, "100")
    cut_off = await world.start()
    call = await world.call()
    await sleep(5)
    cut_off.store.down = True
    await sleep(400)
    assert not call.ended_us


@in_world
async def test_a_limit_lifted_while_the_link_is_down_frees_the_call_once_it_is_back(world):
    daemon = await a_cent_a_second(world)
    call = await world.call()
    await sleep(5)
    daemon.link.connected = False
    await accounts.change_account(world.runtime, "acme", accounts.AccountChange(prepaid=False))
    await sleep(0.3)
    daemon.link.connected = True
    daemon.link.drop()
    await sleep(3)
    assert call.timer is None


@pytest.mark.parametrize("account", ["acme", "globex"])
@in_world
async def test_a_missed_call_is_not_taken_for_a_live_one_to_the_same_number(world, account):
    await add_account(world.runtime, "allbest/per-minute", "globex")
    (await a_cent_a_second(world)).kill()
    picked_up = await world.call()
    missed = await world.call(seconds=30, account=account)
    await world.start()
    await sleep(10)
    world.switch.hang_up(picked_up)
    await sleep(1)
    assert await world.feed_switch_file(picked_up, missed) == [Fate.REPEAT, Fate.CHARGED]


@in_world
async def test_a_file_cannot_stretch_an_estimate_past_its_grant(world):
    daemon = await a_cent_a_second(world, "100")
    call = await world.call()
    await sleep(20)
    daemon.kill()
    await sleep(700)
    await world.start()
    await world.feed_switch_file(call, seconds=600)
    assert [(cdr.quantity, cdr.billed, amount(cdr)) for cdr in await world.cdrs()] == [(600, 300, 3)]


@in_world
async def test_a_call_authorised_just_before_a_crash_keeps_its_reservation(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="1")
    daemon = await world.start()
    verdict = await daemon.authorise("asker", FIXED)
    daemon.kill()
    call = world.switch.dial(FIXED, origin="asker", grant_seconds=verdict.grant_seconds)
    world.switch.answer(call)
    blind = world.add_daemon()
    listen, blind.link.run = blind.link.run, lambda: sleep(0)
    await sleep(50)
    assert (await views.show_account(world.runtime, "acme")).reserved == "1.00"
    blind.store.down = True
    blind._tasks.append(create_task(listen()))
    await sleep(20)
    blind.store.down = False
    await sleep(3)
    assert len(await world.cdrs()) == 1
    assert await balance(world.runtime) == 0
