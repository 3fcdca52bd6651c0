"""The rules of live credit. Time is virtual, so `sleep` takes none."""

from asyncio import gather, sleep
from decimal import Decimal as D

import pytest

from rater.accounts import accounts, addons
from rater.accounts.accounts import AccountChange, CapTerms
from rater.errors import ConflictError
from rater.finance import payments
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from tests.support.model_world import in_world
from tests.support.runtimes import (
    FIXED,
    GERMANY,
    MOBILE,
    add_account,
    add_line,
    all_alerts,
    amount,
    balance,
    use,
    write_plan,
)


async def a_euro_a_minute(world, credit, increment="60/60", **terms):
    await add_account(world.runtime, write_plan(world.folder, "1.00", increment), credit=credit, **terms)
    return await world.start()


@pytest.mark.parametrize("ring_seconds", [1, 0])
@in_world
async def test_of_30_calls_at_once_on_one_minute_of_credit_one_is_let_through(world, ring_seconds):
    await a_euro_a_minute(world, "1.00")
    calls = [world.switch.dial(FIXED) for _ in range(30)]
    if ring_seconds:
        await sleep(ring_seconds)
    for call in calls:
        world.switch.answer(call)
    await sleep(1)
    assert len(world.switch.up) == 1
    await sleep(70)
    assert [(cdr.quantity, amount(cdr)) for cdr in await world.cdrs() if cdr.quantity] == [(60, 1)]
    assert await balance(world.runtime) == 0


@in_world
async def test_the_dialplan_is_told_yes_once_for_one_minute_of_credit(world):
    daemon = await a_euro_a_minute(world, "1.00")
    verdicts = await gather(*(daemon.authorise(f"caller{n}", FIXED) for n in range(30)))
    assert [(v.grant_seconds, v.max_seconds) for v in verdicts if v.allowed] == [(60, 60)]
    assert {v.reason for v in verdicts if not v.allowed} == {"no-credit"}
    call = world.switch.dial(FIXED, origin="caller0", grant_seconds=60)
    await sleep(20)
    world.switch.answer(call)
    await sleep(70)
    assert call.seconds == pytest.approx(60, abs=0.1)
    assert len(await world.cdrs()) == 1


@in_world
async def test_credit_authorised_for_a_call_that_is_never_dialled_comes_back(world):
    daemon = await a_euro_a_minute(world, "1.00")
    assert (await daemon.authorise("first", FIXED)).allowed
    daemon.charger.caller_gone("pbx", "first")
    assert (await daemon.authorise("second", FIXED)).allowed
    await sleep(16)
    assert (await daemon.authorise("third", FIXED)).allowed
    daemon.kill()
    await world.start()
    await sleep(60)
    assert await world.cdrs() == []


@in_world
async def test_ten_calls_that_end_in_one_instant_debit_the_sum_of_their_cdrs(world):
    await add_account(world.runtime, "allbest/per-minute", credit="10")
    await world.start()
    calls = await gather(*(world.call(MOBILE) for _ in range(10)))
    await sleep(60)
    for call in calls:
        world.switch.hang_up(call)
    await sleep(1)
    assert [amount(cdr) for cdr in await world.cdrs()] == [D("0.15")] * 10
    assert await balance(world.runtime) == D("8.50")


@pytest.mark.parametrize("increment", ["60/60", "1/1", "30/6"])
@in_world
async def test_two_minutes_of_credit_are_cut_and_charged_at_120_seconds(world, increment):
    await a_euro_a_minute(world, "2.00", increment)
    call = await world.call()
    await sleep(200)
    assert call.seconds == pytest.approx(120, abs=0.01)
    assert [(cdr.quantity, amount(cdr), cdr.cut) for cdr in await world.cdrs()] == [(120, 2, "no-credit")]
    assert [alert.kind for alert in await all_alerts(world.runtime)] == ["low-balance", "limit", "call-cut"]


@in_world
async def test_parallel_calls_share_the_credit_evenly_and_to_the_last_second(world):
    await add_account(world.runtime, write_plan(world.folder, "0.60", "1/1"), credit="3.00")
    await world.start()
    await gather(*(world.call() for _ in range(3)))
    await sleep(200)
    seconds = [cdr.quantity for cdr in await world.cdrs()]
    assert sum(seconds) == 300
    assert max(seconds) - min(seconds) <= 10


@in_world
async def test_when_the_credit_ends_a_call_that_rings_ends_too(world):
    await a_euro_a_minute(world, "2.00")
    talking, ringing = await world.call(), world.switch.dial(MOBILE)
    await sleep(130)
    assert (talking.seconds, ringing.ended_by) == (pytest.approx(120, abs=0.01), "command")
    assert len(await world.cdrs()) == 1


@in_world
async def test_ringing_uses_no_credit_however_long(world):
    await add_account(world.runtime, write_plan(world.folder, "0.60", "1/1"), credit="0.02")
    await world.start()
    call = world.switch.dial(FIXED)
    await sleep(50)
    assert not call.ended_us
    world.switch.hang_up(call)
    await sleep(1)
    assert await world.cdrs() == []
    assert await balance(world.runtime) == D("0.02")


@in_world
async def test_a_top_up_in_the_last_second_extends_the_call(world):
    await a_euro_a_minute(world, "1.00")
    call = await world.call()
    await sleep(59)
    await payments.top_up(world.runtime, "acme", "2")
    await sleep(200)
    assert call.seconds == pytest.approx(180, abs=0.01)


@in_world
async def test_a_suspension_ends_calls_within_a_second_but_not_an_emergency_call(world):
    await add_account(world.runtime, "allbest/unlimited")
    await world.start()
    calls = [await world.call(), world.switch.dial(GERMANY), await world.call("112")]
    await accounts.change_account(world.runtime, "acme", AccountChange(suspended="unpaid"))
    await sleep(1)
    assert [call.ended_by for call in calls] == ["command", "command", ""]


@pytest.mark.parametrize(
    ("terms", "seconds", "expected"),
    [
        (("0.006", "30/6"), 32, "0.0036"),
        (("0.006", "30/6"), 57, "0.0060"),
        (("0.006", "30/6"), 75, "0.0078"),
        (("0.05", "1/1", 2, "up"), 60, "0.05"),
        (("0.004356", "6/6", 6), 90, "0.006534"),
        (("0.10", "1/1", 2, "up", "0.25"), 30, "0.30"),
    ],
)
@in_world
async def test_a_call_in_slices_costs_the_same_as_in_one_piece_and_when_rerated(
    world, terms, seconds, expected
):
    world.settings.charging.slice_seconds = 10
    await add_account(world.runtime, write_plan(world.folder, *terms), credit="5")
    await world.start()
    await world.call(seconds=seconds)
    assert [cdr.amount for cdr in await world.cdrs()] == [expected]
    assert await balance(world.runtime) == 5 - D(expected)
    assert [(new, why) async for _, new, why in rerate_cdrs(world.runtime, CdrFilter(), False)] == [
        (None, "")
    ]


@in_world
async def test_with_no_money_the_bundle_alone_allows_a_call_with_no_start_fee(world):
    bundle = '[bundle.included]\nminutes = 1\ncovers = ["national"]\n'
    await add_account(
        world.runtime, write_plan(world.folder, "0.10", "1/1", setup="0.25", more=bundle), credit="0"
    )
    daemon = await world.start()
    assert (await daemon.authorise("asker", FIXED)).max_seconds == 60
    await world.call()
    await sleep(100)
    assert [(cdr.quantity, amount(cdr)) for cdr in await world.cdrs()] == [(60, 0)]


@in_world
async def test_parallel_calls_cannot_both_use_the_last_of_a_pool(world):
    await add_account(world.runtime, "telfort/opmaat", credit="0", start="2026-03-01")
    await add_line(world.runtime, "1001", "pool")
    await use(world.runtime, "2026-03-01T12:00Z", FIXED, 6000 - 200, line="1001")
    await world.start()
    await gather(*(world.call() for _ in range(5)))
    await sleep(200)
    assert sum(cdr.billed for cdr in (await world.cdrs())[1:]) == 200
    assert await balance(world.runtime) == 0


@in_world
async def test_a_dearer_band_at_the_answer_shortens_the_grant(world):
    peak = '[[band]]\nname = "peak"\nfrom = "10:01"\nuntil = "18:00"\n'
    peak += '[[rate]]\nname = "Peak"\nto = "+31"\nband = "peak"\nper_minute = "6"\nincrement = "1/1"\n'
    await add_account(world.runtime, write_plan(world.folder, "0.06", "1/1", more=peak), credit="1")
    await world.start()
    call = world.switch.dial(FIXED)
    await sleep(70)
    world.switch.answer(call)
    await sleep(300)
    assert call.seconds == pytest.approx(10, abs=0.01)
    assert await balance(world.runtime) == 0


@pytest.mark.parametrize(
    ("terms", "seconds"),
    [
        ({"credit_limit": "3"}, 180),
        ({"caps": [CapTerms(amount="2", period="day")]}, 120),
        ({"caps": [CapTerms(amount="9"), CapTerms(amount="1", tag="national")]}, 60),
    ],
)
@in_world
async def test_a_postpaid_account_stops_at_its_limit_or_cap(world, terms, seconds):
    daemon = await a_euro_a_minute(world, None, **terms)
    await world.call()
    await sleep(200)
    assert [(cdr.quantity, cdr.cut) for cdr in await world.cdrs()] == [(seconds, "limit-reached")]
    assert (await daemon.authorise("asker", FIXED)).reason == "limit-reached"
    assert [alert.details["percent"] for alert in await all_alerts(world.runtime, "limit", "cap")] == ["100"]


@in_world
async def test_a_limit_set_during_a_call_takes_hold_and_lifting_it_frees_the_call(world):
    await a_euro_a_minute(world, None)
    call = await world.call()
    await sleep(30)
    await accounts.change_account(world.runtime, "acme", AccountChange(credit_limit="2"))
    await sleep(1)
    assert call.timer
    await accounts.change_account(world.runtime, "acme", AccountChange(credit_limit=None))
    await sleep(300)
    assert not call.ended_us


@pytest.mark.parametrize(
    ("terms", "number", "reason"),
    [
        ({"bars": ["70x"]}, "700212345", "barred"),
        ({"bars": ["70x"]}, "221234567", ""),
        ({"bars": ["all"]}, "800123456", "barred"),
        ({"bars": ["all"], "credit": "0", "suspended": "unpaid"}, "997", ""),
        ({"suspended": "unpaid"}, "221234567", "suspended"),
        ({"credit": "0"}, "221234567", "no-credit"),
        ({"credit": "0"}, "800123456", ""),
        ({"credit": "5"}, "not-a-number", "no-price"),
        ({}, "not-a-number", ""),
    ],
)
@in_world
async def test_the_same_calls_are_refused_with_and_without_the_dialplan(world, terms, number, reason):
    await add_account(world.runtime, "peoplefone/fonbox-24m", **terms)
    daemon = await world.start()
    verdict = await daemon.authorise("asker", number)
    assert (verdict.allowed, verdict.reason) == (not reason, reason)
    assert bool((await world.call(number)).ended_us) == bool(reason)


@in_world
async def test_an_addon_can_bar_calls(world):
    await add_account(world.runtime, "peoplefone/fonbox-24m")
    offered = (await accounts.current_tariff(world.runtime, "acme")).terms.addons.values()
    (bar,) = (addon.name for addon in offered if addon.bars == ("70x",))
    await addons.add_addon(world.runtime, "acme", addons.NewAddon(addon=bar))
    assert (await (await world.start()).authorise("asker", "700212345")).reason == "barred"


@in_world
async def test_one_call_too_many_is_refused_unless_it_is_an_emergency(world):
    daemon = await a_euro_a_minute(world, None, max_calls=2)
    calls = await gather(*(world.call() for _ in range(3)))
    assert [call.ended_by for call in calls] == ["", "", "command"]
    assert (await daemon.authorise("asker", FIXED)).reason == "too-many-calls"
    assert not (await world.call("112")).ended_us


@in_world
async def test_calls_with_no_account_or_price_are_unrated_and_an_emergency_call_is_free(world):
    await a_euro_a_minute(world, None)
    await world.call(seconds=5, account="nobody")
    await world.call(GERMANY, seconds=5)
    await world.call("112", seconds=5, account="nobody")
    cdrs = await world.cdrs()
    assert [(cdr.account, cdr.status, cdr.amount) for cdr in cdrs] == [
        ("nobody", "unrated", ""), ("acme", "unrated", ""), ("nobody", "rated", "0.00"),
    ]  # fmt: skip
    assert "no account" in cdrs[0].reason
    assert "no price" in cdrs[1].reason
    assert len(await all_alerts(world.runtime, "unrated")) == 2


@in_world
async def test_a_reloaded_tariff_leaves_a_running_call_at_its_price(world):
    plan = write_plan(world.folder, "1.00")
    await add_account(world.runtime, plan, credit="10")
    await world.start()
    call = await world.call()
    await sleep(30)
    with open(plan, "r+") as file:
        text = file.read().replace('"1.00"', '"2.000"')
        file.seek(0)
        file.write(text)
    assert (await world.runtime.publisher.publish_changed([plan])).published == [plan]
    await sleep(60)
    world.switch.hang_up(call)
    await world.call(seconds=10)
    assert [amount(cdr) for cdr in await world.cdrs()] == [2, 2]


@pytest.mark.parametrize("limit", [{"prepaid": True}, {"credit_limit": "1"}])
@in_world
async def test_a_limit_that_ends_a_call_leaves_the_time_already_talked_owed(world, limit):
    await a_euro_a_minute(world, None)
    await world.call()
    await sleep(290)
    await accounts.change_account(world.runtime, "acme", AccountChange(**limit))
    await sleep(1)
    assert [amount(cdr) for cdr in await world.cdrs()] == [5]


@in_world
async def test_the_cap_of_one_class_spares_a_ringing_call_of_another(world):
    await add_account(
        world.runtime, "allbest/per-minute", credit="100", caps=[CapTerms(amount="0.10", tag="international")]
    )
    await world.start()
    abroad, ringing = await world.call(GERMANY), world.switch.dial(FIXED)
    await sleep(60)
    assert abroad.ended_us
    assert not ringing.ended_us


@in_world
async def test_a_ringing_call_leaves_most_of_a_pool_to_others(world):
    await add_account(world.runtime, "telfort/opmaat", credit="100", start="2026-03-01")
    await add_line(world.runtime, "1001", "pool")
    await use(world.runtime, "2026-03-01T12:00Z", FIXED, 6000 - 300, line="1001")
    await world.start()
    world.switch.dial(FIXED)
    await world.call(seconds=120)
    assert await balance(world.runtime) == 100


@in_world
async def test_not_even_the_operator_ends_an_emergency_call(world):
    daemon = await a_euro_a_minute(world, "0")
    call = await world.call("112")
    with pytest.raises(ConflictError, match="emergency"):
        daemon.charger.hang_up(f"pbx:{call.id}")
