"""Whole stories with every figure checked, each worked out from the plan. A second costs a cent."""

from asyncio import sleep
from decimal import Decimal as D
from pathlib import Path

import pytest

from rater.accounts.accounts import AccountChange, CapTerms, change_account
from rater.accounts.closing import Closure, close_account
from rater.accounts.views import show_account
from rater.finance.payments import top_up
from rater.rating.parties import Parties
from rater.switch.legs import Leg
from rater.units.times import format_time, now_us
from rater.web.http_switch import RemoteCall, RemoteEnd
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, add_account, add_line, amount, balance, use, write_plan

POOL = '[bundle.pool]\nminutes = 1\ncovers = ["national"]\n'
TAXED = "vat_percent = 25\nprices_include_vat = false\n"


def call(name, **more):
    return {"id": name, "account": "acme", "number": FIXED, **more}


async def open_account(world, more="", increment="1/1", slice_seconds=100, **terms):
    world.settings.charging.slice_seconds = slice_seconds
    await add_account(world.runtime, write_plan(world.folder, "0.60", increment, more=more), **terms)


async def ask(daemon, name, **more):
    verdict = await daemon.http.authorise(RemoteCall(**call(name, **more)))
    return verdict.reason, verdict.granted_seconds, verdict.max_seconds


async def money(world):
    view = await show_account(world.runtime, "acme")
    return D(view.balance), D(view.reserved)


@in_world
async def test_slices_share_a_credit_limit_and_another_daemon_settles_them(world):
    """A slice is at most the time that is left, over twice the number of calls and one."""
    await open_account(world, credit="1", credit_limit="2")
    first, second = world.add_daemon(), world.add_daemon()
    await sleep(0.3)
    assert await ask(first, "a") == ("", 75, 300)
    assert await ask(second, "b") == ("", 37, 225)
    assert await ask(second, "a") == ("", 75, 263)
    assert await money(world) == (1, D("1.12"))
    answer = format_time(now_us())
    await second.http.end(RemoteEnd(**call("a", answer=answer), seconds=77))
    await first.http.end(RemoteEnd(**call("b"), seconds=0))
    assert await money(world) == (D("0.25"), 0)
    assert await ask(first, "c") == ("", 56, 225)
    await first.http.end(RemoteEnd(**call("c", answer=answer), seconds=225))
    assert await ask(first, "d") == ("limit-reached", None, None)
    assert sorted((c.quantity, c.waived, c.billed, c.granted, c.source) for c in await world.cdrs()) == [
        (77, 2, 75, 75, "api"), (225, 0, 225, None, "api"),
    ]  # fmt: skip
    journal = [
        (e.seq, e.kind, e.amount_nanos, e.balance_nanos) for e in world.runtime.archive.journal("acme")
    ]
    cent = 10**7
    assert journal == [
        (1, "topup", 100 * cent, 100 * cent), (2, "usage", -75 * cent, 25 * cent),
        (3, "usage", -225 * cent, -200 * cent),
    ]  # fmt: skip


@in_world
async def test_a_watched_call_uses_its_pool_and_then_its_credit_and_is_cut_at_the_end(world):
    await open_account(world, POOL, credit="0.04")
    daemon = world.add_daemon()
    await use(world.runtime, "2026-03-01T12:00Z", FIXED, 57)
    await sleep(0.3)
    verdict = await daemon.authorise("phone", FIXED)
    assert (verdict.grant_seconds, verdict.max_seconds, await money(world)) == (3, 7, (D("0.04"), 0))
    leg = world.switch.dial(FIXED, origin="phone", grant_seconds=3)
    await sleep(0.2)
    world.switch.answer(leg)
    await sleep(8)
    _, cdr = await world.cdrs()
    assert (cdr.quantity, cdr.waived, cdr.billed, amount(cdr), cdr.cut) == (7, 0, 7, D("0.04"), "no-credit")
    assert (list(cdr.bundles.values()), cdr.granted, cdr.end_us) == ([3], 7, leg.ended_us)
    view = await show_account(world.runtime, "acme")
    assert (view.bundles[0].left, view.spent_this_month, view.call_seconds_this_month) == (0, "0.04", 64)
    assert (await daemon.authorise("phone", FIXED)).reason == "no-credit"


@in_world
async def test_a_cap_counts_what_is_spent_and_what_is_reserved_and_the_tightest_holds(world):
    caps = [CapTerms(amount="9"), CapTerms(amount="4", period="day", tag="national")]
    await open_account(world, increment="30/30", slice_seconds=40, credit="50", caps=caps)
    daemon = world.add_daemon()
    await use(world.runtime, "2026-03-01T12:00Z", FIXED, 300)
    await use(world.runtime, "2026-03-02T08:00Z", FIXED, 90)
    await sleep(0.3)
    # The day has 3.10 left, and a slice is made up to the end of its increment.
    assert await ask(daemon, "a") == ("", 60, 300)
    assert await ask(daemon, "b") == ("", 60, 240)
    await change_account(world.runtime, "acme", AccountChange(caps=[CapTerms(amount="5.70")]))
    assert await ask(daemon, "c") == ("", 30, 60)
    assert await ask(daemon, "d") == ("", 30, 30)
    assert await ask(daemon, "e") == ("limit-reached", None, None)
    assert await money(world) == (D("46.10"), D("1.80"))


@in_world
async def test_tax_and_accrued_fees_take_from_the_credit_that_calls_may_use(world):
    world.settings.billing.post_fees_from = "always"
    world.settings.charging.slice_seconds = 100
    plan = write_plan(world.folder, "0.60", "1/1", more='[line_fee.default]\nmonthly = "4"\n')
    Path(plan).write_text(TAXED + Path(plan).read_text())
    await add_account(world.runtime, plan, start="2026-03-01", credit_limit="10")
    await add_line(world.runtime, "desk")
    daemon = world.add_daemon()
    await sleep(0.3)
    # The fee is 5.00 with tax, and the other 5.00 buy 400 seconds.
    assert await ask(daemon, "a") == ("", 100, 400)
    assert await money(world) == (0, D("1.25"))
    answer = format_time(now_us() - 90_000_000)
    assert await ask(daemon, "a", answer=answer) == ("", 175, 400)
    await daemon.http.end(RemoteEnd(**call("a", answer=answer), seconds=120))
    assert await money(world) == (D("-1.50"), 0)
    assert [(amount(cdr), cdr.tax_nanos) for cdr in await world.cdrs()] == [(D("1.20"), 300_000_000)]


@pytest.mark.parametrize(("late", "quantity", "waived"), [(2, 5, 0), (3, 8, 3)])
@in_world
async def test_a_watched_call_that_outlasts_its_credit_pays_no_more_than_that(world, late, quantity, waived):
    await open_account(world, credit="0.05")
    daemon = world.add_daemon()
    daemon.link.set_deadline = daemon.link.hang_up = lambda *_: None
    await sleep(0.3)
    await world.call(seconds=5 + late)
    (cdr,) = await world.cdrs()
    assert (cdr.quantity, cdr.waived, cdr.billed, cdr.cut) == (quantity, waived, 5, "no-credit")
    assert await balance(world.runtime) == 0


@in_world
async def test_a_payments_reference_counts_for_ever_and_once(world):
    await open_account(world, credit="0")
    await top_up(world.runtime, "acme", "3", "bank-1")
    await world.let_the_store_forget()
    await top_up(world.runtime, "acme", "3", "bank-1")
    assert await balance(world.runtime) == 3


@in_world
async def test_bars_of_a_line_a_closed_account_and_an_unknown_one_get_no_credit(world):
    world.settings.charging.unknown_account = "refuse"
    await open_account(world, credit="50")
    await add_line(world.runtime, "barred", bars=["national"])
    await add_line(world.runtime, "free")
    daemon = world.add_daemon()
    await sleep(0.3)
    assert (await ask(daemon, "a", endpoint="barred"))[0] == "barred"
    assert (await ask(daemon, "b", account="nobody"))[0] == "unknown-account"
    await close_account(world.runtime, "acme", Closure(at=format_time(now_us() + 2_000_000), override=True))
    assert await ask(daemon, "c", endpoint="free") == ("", 100, 5000)
    await sleep(2)
    assert (await ask(daemon, "d", endpoint="free"))[0] == "suspended"
    assert await money(world) == (50, 1)


@in_world
async def test_the_first_answer_that_any_daemon_stored_times_the_call(world):
    await open_account(world, credit="50")
    first, second = world.add_daemon(), world.add_daemon()
    await sleep(0.3)
    assert await ask(first, "a", answer=format_time(now_us() - 9_500_000)) == ("", 110, 5000)
    await sleep(1)
    assert await ask(second, "a") == ("", 110, 5000)
    await second.http.end(RemoteEnd(**call("a"), seconds=40))
    assert await money(world) == (D("49.60"), 0)


@in_world
async def test_a_leg_that_ends_before_its_first_step_is_held_to_what_the_dialplan_was_granted(world):
    await open_account(world, credit="0.05")
    daemon = world.add_daemon()
    await sleep(0.3)
    assert (await daemon.authorise("phone", FIXED)).grant_seconds == 3
    parties = Parties(trunk="trunk", number=FIXED, account_code="acme")
    times = {"dialled_us": now_us(), "answered_us": now_us(), "ended_us": now_us() + 4_000_000}
    await sleep(4)
    daemon.charger.ended(Leg(id="leg", switch="pbx", origin="phone", parties=parties, **times))
    await sleep(0.1)
    assert await money(world) == (D("0.02"), 0)
