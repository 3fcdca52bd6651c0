"""The balance and the invoices agree on each fee, whatever changes. Time is virtual, from 2 March 2026."""

from decimal import Decimal as D

import pytest

from rater.accounts.accounts import AccountChange, change_account, change_plan
from rater.accounts.addons import NewAddon, add_addon
from rater.accounts.catching_up import catch_up, invoicing
from rater.accounts.lines import end_line
from rater.accounts.views import show_account
from rater.billing.draft import Funds
from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.billing.standing import load_standing
from rater.errors import NotFoundError
from rater.finance.invoices import close_invoice
from rater.finance.payments import top_up
from rater.units.times import now_us
from tests.support.model_world import in_world
from tests.support.one_balance import customer, figures, go_to, plan, position
from tests.support.runtimes import add_line, balance

IN_ADVANCE = "[contract]\nin_advance = true\n"


async def set_prepaid(runtime, prepaid):
    await change_account(runtime, "acme", AccountChange(prepaid=prepaid))


async def billed(runtime, month):
    return figures(await close_invoice(runtime, "acme", f"2026-{month:02}", early=True))[0]


@pytest.mark.parametrize(("start", "fees"), [("2026-04-01", 31 + 31), ("2026-03-22", 10 + 31)])
@in_world
async def test_an_invoiced_month_of_a_prepaid_account_is_not_given_back_for_a_later_first_line(
    world, start, fees
):
    """With no lines it is billed as one. The line's set-up takes the place of the account's."""
    runtime = await customer(world, plan(world, "31", "5", vat=0), credit="100")
    await go_to("2026-04-02")
    march = await billed(runtime, 3)
    await add_line(runtime, "a", start=start)
    assert await balance(runtime) == 100 - 5 - fees
    assert march + await billed(runtime, 4) == 5 + fees
    assert await position(runtime) == (100 - 5 - fees, 0)


@pytest.mark.parametrize("closed_first", [(), (3, 4, 5)])
@in_world
async def test_a_set_up_that_was_paid_late_is_given_back_once_for_the_first_line(world, closed_first):
    runtime = await customer(world, plan(world, "0", "5", vat=0), credit="0")
    await go_to("2026-04-02")
    await top_up(runtime, "acme", "100")
    await go_to("2026-06-02")
    totals = [await billed(runtime, month) for month in closed_first]
    await add_line(runtime, "a")
    for month in range(3 + len(closed_first), 7):
        totals.append(await billed(runtime, month))
        assert await balance(runtime) == 95
    assert sum(totals) == 5


@in_world
async def test_a_change_between_closing_an_invoice_and_booking_it_is_refunded_once(world):
    runtime = await customer(world, plan(world, "31", "5", vat=0), credit="100")
    wallet = await catch_up(runtime, "acme")
    funds = Funds(load_standing(wallet), wallet.unreserved_nanos)
    await runtime.exporter.drain()
    invoicing(runtime).close(wallet.account, Month(2026, 3), now_us(), funds, early=True)
    await add_line(runtime, "a", start="2026-03-02")
    assert await position(runtime) == (100 - 30 - 5, 0)


@in_world
async def test_a_bought_bundle_and_a_discount_that_were_invoiced_stay_when_an_account_becomes_prepaid(world):
    pack = '[addon.pack]\nonce = "10"\nbundle = { minutes = 60, covers = ["national"], days = 7 }\n'
    runtime = await customer(world, plan(world, "10", vat=0, more=pack), discount="10")
    await add_addon(runtime, "acme", NewAddon(addon="pack"))
    assert await billed(runtime, 3) == 18
    await top_up(runtime, "acme", "50")
    await set_prepaid(runtime, True)
    assert await position(runtime) == (32, 0)


@pytest.mark.parametrize("invoiced", [False, True])
@in_world
async def test_days_that_were_prepaid_are_credited_when_a_line_ends_after_the_account_became_postpaid(
    world, invoiced
):
    runtime = await customer(world, plan(world, "31", vat=0), credit="100")
    await add_line(runtime, "a")
    before = await billed(runtime, 3) if invoiced else 0
    await set_prepaid(runtime, False)
    await end_line(runtime, "acme", "a", at="2026-03-11")
    await go_to("2026-04-02")
    assert before + await billed(runtime, 3 + invoiced) == 10
    assert await position(runtime) == (90, 0)


@in_world
async def test_an_invoiced_set_up_that_prepaid_credit_got_back_is_credited_on_the_next_invoice_only(world):
    runtime = await customer(world, plan(world, "30", "5", vat=0))
    await add_line(runtime, "a")
    assert await billed(runtime, 3) == 35
    await set_prepaid(runtime, True)
    await end_line(runtime, "acme", "a", at="2026-03-01")
    await go_to("2026-04-02")
    assert await billed(runtime, 4) == -35
    assert await balance(runtime) == 0


@in_world
async def test_days_billed_in_advance_are_credited_once_though_the_account_was_prepaid_meanwhile(world):
    runtime = await customer(world, plan(world, "30", vat=0, more=IN_ADVANCE))
    await add_line(runtime, "a")
    await go_to("2026-04-11")
    assert await billed(runtime, 3) == 60
    await top_up(runtime, "acme", "60")
    await set_prepaid(runtime, True)
    await end_line(runtime, "acme", "a", at="2026-04-11")
    await set_prepaid(runtime, False)
    assert await billed(runtime, 4) == -20
    assert await balance(runtime) == 20


@in_world
async def test_a_month_billed_in_advance_on_a_prepaid_months_invoice_counts_once_against_a_limit(world):
    runtime = await customer(world, plan(world, "30", vat=0, more=IN_ADVANCE), credit="30")
    await go_to("2026-04-02")
    await change_account(runtime, "acme", AccountChange(prepaid=False, credit_limit="100"))
    assert await billed(runtime, 3) == 60
    assert D((await show_account(runtime, "acme")).available) == 70


@in_world
async def test_prepaid_months_that_were_invoiced_long_ago_stay_as_they_were_billed(world):
    runtime = await customer(world, plan(world, "10", vat=0), credit="100")
    await go_to("2026-06-02")
    assert [await billed(runtime, month) for month in (3, 4, 5)] == [10, 10, 10]
    assert await position(runtime) == (60, 0)


@in_world
async def test_the_fees_of_a_tariff_that_is_gone_stay_as_they_were_billed(world):
    runtime = await customer(world, old := plan(world, "31", vat=0))
    await change_plan(runtime, "acme", plan(world, "62", vat=0), "2026-03-17")
    await go_to("2026-05-02")
    closed = [await close_invoice(runtime, "acme", f"2026-0{month}") for month in (3, 4)]
    wallet = await catch_up(runtime, "acme")

    def plans(name):
        if name == old:
            raise NotFoundError("it is gone")
        return runtime.catalog.get(name)

    without = Invoicing(runtime.archive, plans, runtime.settings.invoice, runtime.settings.billing)
    may = without.show(wallet.account, Month(2026, 5), Funds(load_standing(wallet)))
    assert [figures(each)[0] for each in (*closed, may)] == [16 + 30, 62, 62]


@in_world
async def test_a_postpaid_account_pays_the_set_up_of_a_line_backdated_into_a_month_that_lapsed(world):
    runtime = await customer(world, plan(world, "30", "5", vat=0), credit="0")
    await add_line(runtime, "a")
    await go_to("2026-04-02")
    await set_prepaid(runtime, False)
    await go_to("2026-05-02")
    await add_line(runtime, "b", start="2026-03-01")
    assert await position(runtime) == (-2 * 5, 0)


@in_world
async def test_a_set_up_that_waited_for_credit_is_billed_once_when_the_account_becomes_postpaid(world):
    runtime = await customer(world, plan(world, "0", "5", vat=0), credit="0")
    await go_to("2026-04-02")
    await catch_up(runtime, "acme")
    await set_prepaid(runtime, False)
    await go_to("2026-07-02")
    assert [await billed(runtime, month) for month in (3, 4, 5, 6)] == [0, 5, 0, 0]
    assert await balance(runtime) == -5
