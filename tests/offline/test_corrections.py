"""Charging something anew: twice at once, long after, and within limits. Time is virtual."""

from asyncio import gather, sleep
from decimal import Decimal

import pytest

from rater.accounts.accounts import CapTerms, change_plan
from rater.finance.payments import adjust
from rater.offline.reported import ReportedUsage
from rater.offline.rerate import rerate_cdrs
from rater.pricing.usage import Usage
from rater.readers.usage.record import UsageRecord
from rater.records.search import CdrFilter
from rater.units.times import now_us
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, GERMANY, add_account, amount, balance, use, write_plan

AT = "2026-03-02T08:00:00Z"
POOL = '[bundle.pool]\nminutes = 10\ncovers = ["national"]\n'


async def rerated(world):
    return [each.new async for each in rerate_cdrs(world.runtime, CdrFilter(), False) if each.new]


async def reprice(world, per_minute, more=""):
    await change_plan(world.runtime, "acme", write_plan(world.folder, per_minute, more=more), "2026-01-01")


async def estimated_call(world, number=FIXED, seen_seconds=30, seconds=200):
    """A call whose daemon dies after `seen_seconds`, and is back only when it has ended."""
    daemon = await world.start()
    call = await world.call(number)
    await sleep(seen_seconds)
    daemon.kill()
    await sleep(seconds - seen_seconds - 0.001)
    world.switch.hang_up(call)
    await world.start()
    assert [cdr.estimated for cdr in await world.cdrs()] == [True]
    return call


@in_world
async def test_a_record_that_is_fed_twice_at_once_is_charged_once(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"))
    await world.runtime.directory.sync()
    record = UsageRecord(1, Usage(now_us(), FIXED, 60), "r1", "acme")
    await gather(*(ReportedUsage(world.runtime).charge([record]) for _ in range(2)))
    assert await balance(world.runtime) == -1


@in_world
async def test_each_change_of_price_is_booked_once_though_two_rerate_at_once(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"))
    await use(world.runtime, AT, FIXED, 60)
    for revision, price in enumerate(("2", "0", "3"), 1):
        await reprice(world, price)
        first, second = await gather(rerated(world), rerated(world))
        assert [cdr.revision for cdr in first + second] == [revision]
        assert await balance(world.runtime) == -Decimal(price)


@in_world
async def test_a_rerate_keeps_the_callers_own_price(world):
    local = '[[rate]]\nto = "+31"\ncaller = "+3120"\nper_minute = "0.25"\n'
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=local))
    assert amount(await use(world.runtime, AT, FIXED, 60, caller="+31205550101")) == Decimal("0.25")
    assert await rerated(world) == []


@in_world
async def test_a_rerate_leaves_a_call_its_bundle_seconds_and_its_share_of_a_cap(world):
    cap = '[cap.all]\namount = "3"\nperiod = "month"\n'
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=POOL + cap))
    assert amount(await use(world.runtime, AT, FIXED, 15 * 60)) == 3
    assert await rerated(world) == []


@pytest.mark.parametrize("days", [380, 420, 450, 800])
@in_world
async def test_an_old_months_bundle_is_not_full_again_for_a_rerate(world, days):
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=POOL))
    for _ in range(2):
        await use(world.runtime, AT, FIXED, 8 * 60)
    await sleep(days * 86_400)
    await use(world.runtime, "2026-12-01T12:00Z", FIXED, 60)
    assert await rerated(world) == []
    assert await balance(world.runtime) == -6


@in_world
async def test_a_rerate_keeps_the_reason_why_a_call_was_cut(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="1")
    await world.start()
    await world.call(seconds=100)
    await reprice(world, "0.50")
    assert [(amount(cdr), cdr.cut) for cdr in await rerated(world)] == [(Decimal("0.50"), "no-credit")]


@in_world
async def test_the_correction_of_an_estimate_has_the_true_times_and_price(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"))
    call = await estimated_call(world)
    await world.feed_switch_file(call)
    (cdr,) = await world.cdrs()
    assert (cdr.quantity, amount(cdr), cdr.estimated) == (200, 4, False)
    assert abs(cdr.end_us - call.ended_us) < 10**6


@pytest.mark.parametrize("terms", [{"credit_limit": "100"}, {"caps": [CapTerms(amount="100", period="day")]}])
@in_world
async def test_the_correction_of_an_estimate_takes_no_more_than_is_left(world, terms):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), **terms)
    call = await estimated_call(world)
    await use(world.runtime, AT, "0201112222", 98 * 60)
    await world.feed_switch_file(call)
    assert await balance(world.runtime) == -100


@in_world
async def test_an_estimate_stays_owed_when_the_credit_has_gone_since(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"), credit="100")
    call = await estimated_call(world)
    await adjust(world.runtime, "acme", "-120")
    await world.feed_switch_file(call)
    assert await balance(world.runtime) == -21


@in_world
async def test_an_unrated_estimate_gets_its_true_seconds_once_and_is_later_priced_by_them(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00"))
    call = await estimated_call(world, GERMANY)
    await gather(world.feed_switch_file(call), world.feed_switch_file(call))
    assert [(cdr.quantity, cdr.estimated, cdr.revision) for cdr in await world.cdrs()] == [(200, False, 1)]
    assert await balance(world.runtime) == 0
    await reprice(world, "1.00", '[[rate]]\nto = "+49"\nper_minute = "2"\n')
    assert [amount(cdr) for cdr in await rerated(world)] == [8]


@in_world
async def test_an_estimate_that_has_lost_its_price_is_not_changed(world):
    await add_account(
        world.runtime, write_plan(world.folder, "1", more='[[rate]]\nto = "+49"\nper_minute = "2"')
    )
    call = await estimated_call(world, GERMANY)
    await reprice(world, "1")
    await world.feed_switch_file(call)
    assert [(amount(cdr), cdr.revision) for cdr in await world.cdrs()] == [(2, 0)]
