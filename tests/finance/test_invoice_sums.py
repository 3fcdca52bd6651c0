"""What drafts and later invoices carry, and its tax. Time is virtual, and starts on 2 March 2026."""

from decimal import Decimal as D
from functools import partial

import pytest

from rater.accounts.accounts import AccountChange, change_account, change_plan
from rater.accounts.addons import NewAddon, add_addon
from rater.charging.correcting import back_bill
from rater.finance.invoices import close_invoice, show_invoice
from rater.finance.payments import charge, credit, top_up
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from rater.units.money import NANOS
from rater.units.times import now_us
from tests.support.model_world import in_world
from tests.support.one_balance import UNLIMITED, customer, figures, go_to, plan, position, talk


@in_world
async def test_a_tax_that_rises_on_the_first_leaves_the_month_before_alone(world):
    rise = "[[version]]\nvalid_from = 2026-04-01\nvat_percent = 50\n"
    runtime = await customer(world, plan(world, "8", vat=25, more=rise), credit="100")
    await talk(runtime, 60)
    assert await position(runtime) == (D("88.75"), 0)
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03"))[0] == D("11.25")
    assert await position(runtime) == (D("76.75"), 0)


@in_world
async def test_a_rerate_of_a_closed_month_gives_its_tax_back_once(world):
    runtime = await customer(world, plan(world, "0", vat=25))
    for seconds in (120, 360):
        await talk(runtime, seconds)
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03"))[0] == 10
    await change_plan(runtime, "acme", plan(world, "0.0", vat=25, per_minute="0.40"), "2026-03-01")
    assert len([each async for each in rerate_cdrs(runtime, CdrFilter(), False) if each.new]) == 2
    assert figures(await close_invoice(runtime, "acme", "2026-04", early=True))[0] == -6
    assert await position(runtime) == (-4, 4)


@in_world
async def test_back_billed_minutes_are_taken_once_with_their_tax(world):
    runtime = await customer(world, plan(world, "0", vat=25, more=UNLIMITED))
    call, by_the_minute = await talk(runtime, 600), await runtime.tariff(plan(world, "0", vat=25))
    step = partial(
        back_bill, rules=runtime.rules, old=call, tariff=by_the_minute, free_units=120, now_us=now_us()
    )
    for _ in range(2):
        await runtime.ledger.do("acme", step)
    assert await position(runtime) == (-10, 0)
    assert figures(await close_invoice(runtime, "acme", "2026-03", early=True))[0] == 10
    assert await position(runtime) == (-10, 10)


@pytest.mark.parametrize(("goodwill", "credited", "due"), [("13", 3, 3), ("30", 6, 0)])
@in_world
async def test_a_draft_is_settled_by_payments_and_then_by_an_earlier_invoices_credit(
    world, goodwill, credited, due
):
    runtime = await customer(world, plan(world, vat=0))
    await credit(runtime, "acme", goodwill)
    await close_invoice(runtime, "acme", "2026-03", early=True)
    await top_up(runtime, "acme", "4")
    april = await show_invoice(runtime, "acme", "2026-04")
    assert (figures(april)[:3], april.totals.credited_nanos) == ((10, 4, due), credited * NANOS)


@in_world
async def test_a_charge_is_on_the_draft_of_the_first_open_month_only(world):
    runtime = await customer(world, plan(world, vat=0))
    await close_invoice(runtime, "acme", "2026-03", early=True)
    await charge(runtime, "acme", "25")
    assert [figures(await show_invoice(runtime, "acme", f"2026-0{n}"))[0] for n in (4, 5)] == [35, 10]


@in_world
async def test_another_process_finds_the_purchase_the_invoice_and_the_payment(world):
    pack = '[addon.pack]\nonce = "4"\nbundle = { minutes = 60, covers = ["national"], days = 7 }\n'
    runtime = await customer(world, plan(world, vat=25, more=pack))
    other = (await world.start()).runtime
    await add_addon(runtime, "acme", NewAddon(addon="pack"))
    assert await position(other) == (-5, 0)
    await close_invoice(runtime, "acme", "2026-03", early=True)
    await top_up(runtime, "acme", "7.50")
    assert await position(other) == (-10, 10)


@pytest.mark.parametrize("paid_in", [None, "0.04"])
@in_world
async def test_an_invoice_is_rounded_up_unless_that_overdraws_prepaid_credit(world, paid_in):
    """0.025 of calls are 0.03, and their tax 0.01."""
    runtime = await customer(world, plan(world, "0", per_minute="0.025"), credit=paid_in)
    await talk(runtime, 60)
    assert figures(await close_invoice(runtime, "acme", "2026-03", early=True))[0] == D("0.04")


@in_world
async def test_a_discount_pays_for_a_tax_that_was_raised_on_an_empty_prepaid_balance(world):
    """The fee took 10.00. Less a tenth and with 10%, it is 9.90."""
    runtime = await customer(world, plan(world, vat=0), credit="10", discount="10")
    await change_account(runtime, "acme", AccountChange(taxes=["VAT=10"]))
    await close_invoice(runtime, "acme", "2026-03", early=True)
    assert await position(runtime) == (D("0.10"), 0)


@in_world
async def test_what_a_raised_tax_leaves_due_of_a_prepaid_invoice_is_taken_from_the_next_top_up(world):
    runtime = await customer(world, plan(world, vat=0), credit="10")
    await change_account(runtime, "acme", AccountChange(taxes=["VAT=10"]))
    await close_invoice(runtime, "acme", "2026-03", early=True)
    assert await position(runtime) == (0, 1)
    await top_up(runtime, "acme", "5")
    assert await position(runtime) == (4, 0)


@in_world
async def test_fees_that_prepaid_credit_paid_still_count_as_paid_once_fees_are_off_the_balance(world):
    runtime = await customer(world, plan(world, vat=25), credit="50")
    await talk(runtime, 120)
    world.settings.billing.post_fees_from = ""
    assert figures(await close_invoice(runtime, "acme", "2026-03", early=True)) == (15, 15, 0, "paid")
    assert await position(runtime) == (35, 0)
