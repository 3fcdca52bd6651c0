"""What a re-rate or the correction of an estimate takes from the old CDR. Time is virtual."""

from asyncio import sleep
from decimal import Decimal

import pytest

from rater.accounts.accounts import change_plan
from rater.finance.payments import adjust
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from rater.units.times import DAY_US, format_time, now_us
from rater.web.http_switch import RemoteCall, RemoteEnd
from tests.support.model_world import in_world
from tests.support.one_balance import customer, go_to, plan
from tests.support.runtimes import FIXED, MOBILE, add_account, add_line, amount, balance, use, write_plan

AT = "2026-03-02T08:00:00Z"
KINDS = """
[[rate]]
service = "sms"
to = "+31"
per_message = "2"
[[rate]]
direction = "in"
per_minute = "3"
[[rate]]
roaming = "BE"
to = "+31"
per_minute = "4"
[[rate]]
name = "Emergency"
to = "+3185"
per_minute = "5"
[[rate]]
on_net = "account"
per_minute = "6"
"""


async def rerated(world):
    results = [each async for each in rerate_cdrs(world.runtime, CdrFilter(), False)]
    assert not any(each.problem for each in results)
    return [amount(each.new) for each in results if each.new]


async def move_to(world, more):
    await change_plan(world.runtime, "acme", write_plan(world.folder, "1.00", more=more), "2026-01-01")


async def prune_as_release_1(world, day, dropped):
    """It kept a month's counters for 14 months, and a day's through the next month."""

    def step(wallet):
        wallet.set_counter("pruned-day", now_us() // DAY_US)
        for counter in [each for each in wallet.counters if dropped and "|" in each]:
            wallet.set_counter(counter, 0)

    await go_to(day)
    await world.runtime.ledger.do("acme", step)


@in_world
async def test_a_rerate_knows_each_kind_of_usage_again(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=KINDS))
    await add_line(world.runtime, "desk", numbers=["0201110005"])
    for number, usage, price in (
        (MOBILE, {"service": "sms"}, 2),
        ("0201110001", {"direction": "in"}, 3),
        ("0201110002", {"roaming": "BE"}, 4),
        ("0851110003", {}, 5),
        ("0201110005", {}, 6),
    ):
        assert amount(await use(world.runtime, AT, number, 1, **usage)) == price
    assert await rerated(world) == []


@pytest.mark.parametrize(
    ("day", "dropped", "minutes", "changed"),
    [("2027-05-31", False, 20, [0]), ("2027-06-01", True, 20, []), ("2027-06-01", True, 5, [3])],
)
@in_world
async def test_a_bundle_whose_use_release_1_forgot_gives_a_call_no_more_than_it_had(
    world, day, dropped, minutes, changed
):
    pool = '[bundle.pool]\nminutes = {}\ncovers = ["national"]\n'
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=pool.format(10)))
    assert [amount(await use(world.runtime, AT, to, 8 * 60)) for to in (FIXED, MOBILE)] == [0, 6]
    await prune_as_release_1(world, day, dropped)
    await move_to(world, pool.format(minutes))
    assert await rerated(world) == changed


@pytest.mark.parametrize(
    ("day", "dropped", "changed"), [("2026-04-30", False, [2]), ("2026-05-01", True, [])]
)
@in_world
async def test_a_cap_whose_use_release_1_forgot_leaves_a_capped_call_at_its_price(
    world, day, dropped, changed
):
    cap = '[cap.day]\namount = "{}"\nperiod = "day"\n'
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=cap.format(3)))
    assert [amount(await use(world.runtime, AT, to, 120)) for to in (FIXED, MOBILE)] == [2, 1]
    await prune_as_release_1(world, day, dropped)
    await move_to(world, cap.format(10))
    assert await rerated(world) == changed


async def at_a_cent_a_second(world):
    world.settings.charging.slice_seconds = 100
    await add_account(world.runtime, write_plan(world.folder, "0.60", "1/1"), credit="100")
    return await world.start()


@pytest.mark.parametrize(("seconds", "talked", "charged"), [(77, 77, 77), (102, 100, 100), (103, 103, 100)])
@in_world
async def test_a_watched_estimate_is_corrected_up_to_its_grant_and_the_rest_is_waived(
    world, seconds, talked, charged
):
    daemon = await at_a_cent_a_second(world)
    call = await world.call()
    await sleep(10)
    daemon.kill()
    await sleep(100)
    await world.start()
    await world.feed_switch_file(call, seconds=seconds)
    assert [(cdr.quantity, cdr.waived) for cdr in await world.cdrs()] == [(talked, talked - charged)]
    assert await rerated(world) == []
    assert await balance(world.runtime) == 100 - Decimal(charged) / 100


@pytest.mark.parametrize(("seconds", "charged"), [(77, 77), (102, 100), (300, 300)])
@in_world
async def test_a_late_report_over_http_is_owed_past_the_grant_but_for_the_moment_of_a_cut(
    world, seconds, charged
):
    http = (await at_a_cent_a_second(world)).http
    call = {"id": "abc", "account": "acme", "number": FIXED, "answer": format_time(now_us())}
    await http.authorise(RemoteCall(**call | {"answer": ""}))
    await http.authorise(RemoteCall(**call))
    await sleep(400)
    assert [cdr.estimated for cdr in await world.cdrs()] == [True]
    await http.end(RemoteEnd(**call, seconds=seconds))
    assert await balance(world.runtime) == 100 - Decimal(charged) / 100


@in_world
async def test_a_rerate_leaves_the_rest_of_a_bundle_to_the_second(world):
    pool = '[bundle.pool]\nminutes = 10\ncovers = ["national"]\n'
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=pool))
    await use(world.runtime, AT, FIXED, 4 * 60)
    await move_to(world, f'surcharge = "2"\n{pool}')
    assert await rerated(world) == [2]
    assert amount(await use(world.runtime, AT, MOBILE, 6 * 60)) == 2


@in_world
async def test_an_estimate_stays_owed_with_its_tax_when_the_credit_has_gone_since(world):
    runtime = await customer(world, plan(world, "0", vat=25), credit="100")
    daemon, call = await world.start(), await world.call()
    await sleep(30)
    daemon.kill()
    await sleep(30)
    world.switch.hang_up(call)
    await world.start()
    owed = await balance(runtime) - 100
    await adjust(runtime, "acme", "-100")
    await world.feed_switch_file(call)
    assert [cdr.estimated for cdr in await world.cdrs()] == [False]
    assert await balance(runtime) == owed < 0
