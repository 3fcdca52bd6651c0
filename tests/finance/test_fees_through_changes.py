"""Fees when an account changes on the way: prepaid must come to the same sums as postpaid."""

import asyncio
from decimal import Decimal as D
from pathlib import Path

import pytest

from rater.accounts import accounts, addons, lines
from rater.accounts.accounts import AccountChange
from rater.billing.settings import BillingSettings
from rater.finance import payments, receivables
from rater.finance.invoices import close_invoice, show_invoice
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from rater.units.times import format_time, now_us
from tests.support.model_world import in_world
from tests.support.one_balance import UNLIMITED, customer, figures, go_to, plan, position, talk
from tests.support.runtimes import FIXED, add_line, amount, balance, use

POOL = '[addon.pool]\nmonthly = "10"\nmax_units = 9\nbundle = { minutes = 100, covers = ["national"] }\n'
YEARLY = '[number_fee.default]\nyearly = "120"\n'


async def rerated(runtime):
    return [(old.amount, new.amount) async for old, new, _ in rerate_cdrs(runtime, CdrFilter(), False) if new]


@pytest.mark.parametrize("credit", [None, "20"])
@in_world
async def test_the_first_line_does_not_pay_the_set_up_again(world, credit):
    runtime = await customer(world, plan(world, "5", "2", vat=0), credit=credit)
    await add_line(runtime, "a")
    assert figures(await close_invoice(runtime, "acme", "2026-03", early=True))[0] == 7


@in_world
async def test_a_year_that_was_never_paid_is_not_refunded(world):
    runtime = await customer(world, plan(world, "0", vat=0, more=YEARLY), credit="0")
    await add_line(runtime, "a", numbers=["+31201112233"])
    await go_to("2026-04-10")
    await lines.change_line(runtime, "acme", "a", lines.LineChange(numbers=[]))
    assert (await position(runtime))[0] == 0


@in_world
async def test_a_served_month_is_billed_although_the_debtor_is_made_prepaid(world):
    runtime = await customer(world, plan(world, "50", vat=0, more=UNLIMITED))
    assert amount(await talk(runtime, 6000)) == 0
    await go_to("2026-03-30")
    await accounts.change_account(runtime, "acme", AccountChange(prepaid=True))
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03"))[0] == 50


@in_world
async def test_going_prepaid_does_not_reprice_earlier_calls(world):
    runtime = await customer(world, plan(world, "50", vat=0, more=UNLIMITED))
    await talk(runtime, 6000)
    await go_to("2026-03-30")
    await accounts.change_account(runtime, "acme", AccountChange(prepaid=True))
    assert await rerated(runtime) == []


@pytest.mark.parametrize("check", ["call", "rerate"])
@in_world
async def test_a_raise_that_waits_leaves_the_paid_bundle(world, check):
    runtime = await customer(world, plan(world, "0", vat=0, more=POOL), credit="11")
    await add_line(runtime, "a", "pool")
    assert amount(await talk_on(runtime, 3000)) == 0
    await go_to("2026-03-10")
    await addons.resize_addon(runtime, "acme", addons.AddonChange(addon="pool", units=2))
    if check == "call":
        assert amount(await talk_on(runtime, 60)) == 0
    else:
        assert (await rerated(runtime), await balance(runtime)) == ([], 1)


async def talk_on(runtime, seconds):
    await asyncio.sleep(1)
    return await use(runtime, format_time(now_us()), FIXED, seconds, line="a")


@pytest.mark.parametrize("credit", [None, "500"])
@in_world
async def test_a_line_backdated_into_an_open_month_pays_for_it(world, credit):
    runtime = await customer(world, plan(world, "31", "25", vat=0, more=YEARLY), credit=credit and "0")
    await add_line(runtime, "a")
    if credit:
        await payments.top_up(runtime, "acme", credit)
    await go_to("2026-04-02")
    await add_line(runtime, "b", start="2026-03-22", numbers=["+31201112233"])
    totals = [figures(await close_invoice(runtime, "acme", m, early=True))[0] for m in ("2026-03", "2026-04")]
    assert sum(totals) == 56 + 25 + 10 + 120 + 62


@pytest.mark.parametrize("credit", [None, "500"])
@in_world
async def test_an_end_backdated_into_an_open_month_is_credited(world, credit):
    runtime = await customer(world, plan(world, "31", vat=0, more=YEARLY), credit=credit)
    await add_line(runtime, "a", numbers=["+31201112233"])
    await go_to("2026-04-02")
    await lines.end_line(runtime, "acme", "a", at="2026-03-22")
    totals = [figures(await close_invoice(runtime, "acme", m, early=True))[0] for m in ("2026-03", "2026-04")]
    assert sum(totals) == D("27.90")


@in_world
async def test_a_charge_is_on_the_next_invoice_after_an_empty_month(world):
    runtime = await customer(world, plan(world, "0", vat=0))
    await close_invoice(runtime, "acme", "2026-03", early=True)
    await go_to("2026-05-10")
    await payments.charge(runtime, "acme", "25")
    await go_to("2026-06-01")
    assert figures(await close_invoice(runtime, "acme", "2026-05"))[0] == 25


@in_world
async def test_a_draft_shows_no_more_paid_than_was_paid_in(world):
    runtime = await customer(world, plan(world, vat=0))
    await payments.credit(runtime, "acme", "30")
    await go_to("2026-04-01")
    await close_invoice(runtime, "acme", "2026-03")
    assert figures(await show_invoice(runtime, "acme", "2026-04"))[1] == 0


@pytest.mark.parametrize("credit", [None, "500"])
@in_world
async def test_a_years_credit_goes_by_what_was_paid(world, credit):
    path = Path(plan(world, "0", vat=0, more=YEARLY))
    runtime = await customer(world, str(path), credit=credit)
    await add_line(runtime, "a", numbers=["+31201112233"])
    await go_to("2026-04-10")
    await close_invoice(runtime, "acme", "2026-03")
    path.write_text(path.read_text().replace('"120"', '"240"'))
    assert (await runtime.publisher.publish_changed([str(path)])).published
    await lines.change_line(runtime, "acme", "a", lines.LineChange(numbers=[]))
    assert figures(await close_invoice(runtime, "acme", "2026-04", early=True))[0] == D("-106.85")


@in_world
async def test_an_unpaid_year_gives_no_minutes_in_its_second_month(world):
    vip = '[addon.vip]\nyearly = "120"\nbundle = { unlimited = true, covers = ["national"] }\n'
    runtime = await customer(world, plan(world, "0", vat=0, more=vip), credit="1")
    await add_line(runtime, "a", "vip")
    await go_to("2026-04-02")
    assert amount(await talk_on(runtime, 30)) == D("0.50")


@in_world
async def test_a_dearer_plan_that_waits_gives_the_old_plans_days_back(world):
    runtime = await customer(world, plan(world, "30", vat=0, more=UNLIMITED), credit="31")
    await go_to("2026-03-10")
    await accounts.change_plan(runtime, "acme", plan(world, "60", vat=0, more=UNLIMITED))
    assert (amount(await talk(runtime, 60)), await balance(runtime)) == (1, D("21.29"))


@pytest.mark.parametrize("posts", ["2026-04", ""])
@in_world
async def test_a_top_up_settles_a_prepaid_invoice_from_before_the_switch(world, posts):
    world.settings.billing.suspend_after_days = 0
    runtime = await customer(world, plan(world), posts, credit="50")
    await go_to("2026-04-02")
    await close_invoice(runtime, "acme", "2026-03")
    await payments.top_up(runtime, "acme", "12.10")
    await go_to("2026-04-20")
    left, owed = await position(runtime)
    assert (owed, (await accounts.get_account(runtime, "acme")).suspended) == (0, ""), left


@in_world
async def test_a_first_month_closes_after_prepaid_is_turned_off(world):
    runtime = await customer(
        world, plan(world, "5", "2", vat=0, more="[contract]\nin_advance = true\n"), credit="20"
    )
    await go_to("2026-03-07")
    await accounts.change_account(runtime, "acme", AccountChange(prepaid=False))
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03"))[0] == 12


@in_world
async def test_the_dry_run_says_what_always_will_do(world):
    runtime = await customer(world, plan(world, vat=0), "", credit="50")
    await go_to("2026-06-02")
    (row,) = await receivables.try_switching(runtime, BillingSettings(post_fees_from="always"))
    world.settings.billing.post_fees_from = "always"
    assert await balance(runtime) == D(row.balance_after)


@in_world
async def test_an_account_whose_start_was_stored_for_utc_pays_from_that_day_in_argentina(world):
    path = Path(plan(world, "31", vat=0))
    path.write_text(path.read_text().replace('"UTC"', '"America/Argentina/Buenos_Aires"'))
    runtime = await customer(world, str(path), start="2026-03-02T00:00:00Z", credit="100")
    assert (await position(runtime))[0] == 70
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03"))[:3] == (30, 30, 0)
