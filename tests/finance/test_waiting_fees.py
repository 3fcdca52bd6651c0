"""Prepaid fees that wait, lapse or are backdated. Time is virtual, and starts on 2 March 2026."""

from decimal import Decimal as D

import pytest

from rater.accounts.accounts import AccountChange, change_account
from rater.accounts.addons import NewAddon, add_addon
from rater.accounts.views import show_account
from rater.finance.invoices import close_invoice
from rater.finance.payments import top_up
from tests.support.model_world import in_world
from tests.support.one_balance import UNLIMITED, customer, figures, go_to, plan, position, talk
from tests.support.runtimes import FIXED, add_line, amount, balance, use

# Two units cost 20.00, and on one line 16.00.
POOL = """
[addon.pool]
monthly = "10"
max_units = 9
bundle = { minutes = 100, covers = ["national"] }
discounts = [{ from_mean = 200, percent = 20 }]
"""


async def prepaid(world, credit, monthly="0", once="0", more="", lines="a", **line_terms):
    runtime = await customer(world, plan(world, monthly, once, vat=0, more=more), credit="0")
    for line in lines:
        await add_line(runtime, line, **line_terms)
    await top_up(runtime, "acme", credit)
    return runtime


async def take_pool(runtime):
    await add_addon(runtime, "acme", NewAddon(addon="pool", line="a", units=2, at="2026-03-01"))


async def left_and_waiting(runtime):
    view = await show_account(runtime, "acme")
    return D(view.balance), D(view.waiting_fees)


@in_world
async def test_a_line_backdated_into_a_month_that_lapsed_pays_only_its_set_up_for_it(world):
    runtime = await prepaid(world, "36", "31", "5", numbers=[FIXED])
    await go_to("2026-05-10")
    await top_up(runtime, "acme", "100")
    await add_line(runtime, "b", start="2026-04-01")
    assert await position(runtime) == (100 - 31 - 31 - 5, 0)


@in_world
async def test_in_a_month_that_was_served_a_backdated_line_pays_and_a_lapsed_one_does_not(world):
    runtime = await prepaid(world, "31", "31", lines="ab")
    await go_to("2026-04-02")
    await top_up(runtime, "acme", "200")
    await add_line(runtime, "c", start="2026-03-22")
    assert await position(runtime) == (200 - 3 * 31 - 10, 0)


@pytest.mark.parametrize(("today", "months"), [("2026-06-02", 4), ("2026-07-02", 5)])
@in_world
async def test_a_backdated_line_is_followed_for_three_months(world, today, months):
    runtime = await prepaid(world, "200", "10")
    await go_to(today)
    assert await balance(runtime) == 200 - 10 * months
    await add_line(runtime, "b", start="2026-03-01")
    assert await balance(runtime) == 200 - 10 * months - 40


@in_world
async def test_backdated_fees_wait_for_a_top_up_and_are_shown_as_waiting(world):
    runtime = await prepaid(world, "30", "10")
    await go_to("2026-05-02")
    assert await balance(runtime) == 0
    await add_line(runtime, "b", start="2026-03-01")
    assert await left_and_waiting(runtime) == (0, 30)
    await top_up(runtime, "acme", "35")
    assert await left_and_waiting(runtime) == (5, 0)


@in_world
async def test_a_backdated_add_on_gets_its_discount_in_each_month(world):
    runtime = await prepaid(world, "100", more=POOL)
    await talk(runtime, 60)
    await go_to("2026-04-02")
    assert await balance(runtime) == 99
    await take_pool(runtime)
    assert await position(runtime) == (99 - 2 * 16, 0)


@in_world
async def test_a_discount_waits_and_lapses_with_the_fee_that_earns_it(world):
    runtime = await prepaid(world, "15", more=POOL)
    await take_pool(runtime)
    assert await left_and_waiting(runtime) == (15, 16)
    await go_to("2026-04-02")
    await top_up(runtime, "acme", "100")
    assert await position(runtime) == (115 - 16, 0)


@in_world
async def test_a_discount_that_is_lost_is_taken_back_once_there_is_credit(world):
    runtime = await prepaid(world, "16", more=POOL)
    await take_pool(runtime)
    await add_line(runtime, "b")
    assert await left_and_waiting(runtime) == (0, 4)
    await top_up(runtime, "acme", "10")
    assert await position(runtime) == (6, 0)


@pytest.mark.parametrize(("credit", "waiting", "price"), [("28", 16, 0), ("25", 21, 1)])
@in_world
async def test_a_lines_fee_is_paid_while_its_add_on_waits_and_gives_every_phone_the_plans_minutes(
    world, credit, waiting, price
):
    """March takes 21.00, which leaves enough for April's 5.00 or does not."""
    runtime = await prepaid(world, credit, "5", more=UNLIMITED + POOL)
    await take_pool(runtime)
    await go_to("2026-04-02")
    assert (await left_and_waiting(runtime))[1] == waiting
    assert amount(await use(runtime, "2026-04-02T08:00Z", FIXED, 60, line="no-line")) == price


@pytest.mark.parametrize(("paid_in", "left"), [("50", "0"), ("49.99", "49.99")])
@in_world
async def test_an_account_that_is_made_prepaid_pays_a_used_month_at_once_if_it_can(world, paid_in, left):
    runtime = await customer(world, plan(world, "40", vat=25, more=UNLIMITED))
    await talk(runtime, 60)
    await top_up(runtime, "acme", paid_in)
    await change_account(runtime, "acme", AccountChange(prepaid=True))
    assert await left_and_waiting(runtime) == (D(left), 0)


@in_world
async def test_a_set_up_fee_that_waited_is_billed_once_the_account_is_postpaid(world):
    runtime = await prepaid(world, "1", "5", "2")
    await go_to("2026-04-02")
    await change_account(runtime, "acme", AccountChange(prepaid=False))
    assert await balance(runtime) == 1 - 2
    assert figures(await close_invoice(runtime, "acme", "2026-04", early=True))[0] == 5 + 2
    assert await position(runtime) == (-6, 6)


@in_world
async def test_a_month_that_lapsed_has_no_minutes_for_a_call_that_is_reported_years_later(world):
    runtime = await prepaid(world, "5", "5", more=UNLIMITED)
    await go_to("2027-08-01")
    await talk(runtime, 60)
    assert amount(await use(runtime, "2026-04-10T08:00Z", FIXED, 60, line="a")) == 1
