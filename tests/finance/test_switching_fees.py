"""Nothing is taken twice, or for the past, when fees go on the balance or an account becomes prepaid.

Time is virtual, and starts on 2 March 2026.
"""

from decimal import Decimal as D

from rater.accounts.accounts import AccountChange, change_account
from rater.accounts.lines import LineChange, change_line, end_line
from rater.accounts.views import show_account
from rater.finance.invoices import close_invoice
from rater.finance.payments import top_up
from tests.support.model_world import in_world
from tests.support.one_balance import customer, figures, go_to, plan, position, talk
from tests.support.runtimes import FIXED, add_line, balance

IN_ADVANCE = "[contract]\nin_advance = true\n"


async def make_prepaid(runtime, paid_in):
    await top_up(runtime, "acme", paid_in)
    await change_account(runtime, "acme", AccountChange(prepaid=True))


@in_world
async def test_fees_are_taken_from_the_month_that_is_set_though_nothing_runs_then(world):
    runtime = await customer(world, plan(world, vat=0), "2026-05", credit="50")
    await go_to("2026-06-10")
    assert await balance(runtime) == 30


@in_world
async def test_the_months_in_which_fees_were_off_the_balance_are_not_taken_later(world):
    runtime = await customer(world, plan(world, vat=0), credit="50")
    world.settings.billing.post_fees_from = ""
    assert await balance(runtime) == 40
    await go_to("2026-06-10")
    world.settings.billing.post_fees_from = "always"
    assert await balance(runtime) == 30


@in_world
async def test_fees_that_are_off_the_balance_no_longer_count_against_a_limit(world):
    runtime = await customer(world, plan(world, vat=0), credit_limit="50")
    assert D((await show_account(runtime, "acme")).available) == 40
    world.settings.billing.post_fees_from = ""
    assert D((await show_account(runtime, "acme")).available) == 50


@in_world
async def test_switching_on_takes_no_tax_for_calls_that_prepaid_credit_had_paid(world):
    """March's fee and April's are 12.10 each. The calls took 2.00, and their 0.42 of tax counts as paid."""
    runtime = await customer(world, plan(world), "", credit="50")
    await talk(runtime, 120)
    await go_to("2026-04-01")
    await close_invoice(runtime, "acme", "2026-03")
    world.settings.billing.post_fees_from = "2026-04"
    assert await position(runtime) == (D("35.90"), D("12.10"))
    await top_up(runtime, "acme", "12.10")
    assert await position(runtime) == (D("35.90"), 0)


@in_world
async def test_a_month_that_is_invoiced_is_not_paid_again_from_prepaid_credit(world):
    runtime = await customer(world, plan(world, "10", "5", vat=0))
    await talk(runtime, 60)
    await close_invoice(runtime, "acme", "2026-03", early=True)
    await make_prepaid(runtime, "50")
    assert await position(runtime) == (50 - 16, 0)
    await go_to("2026-04-01")
    assert await position(runtime) == (50 - 26, 0)


@in_world
async def test_days_that_an_invoice_gave_back_are_not_given_back_again_to_prepaid_credit(world):
    runtime = await customer(world, plan(world, "30", "5", vat=0, more=IN_ADVANCE))
    for line in "ab":
        await add_line(runtime, line)
    await go_to("2026-04-12")
    assert figures(await close_invoice(runtime, "acme", "2026-03"))[0] == 2 * (5 + 30 + 30)
    await end_line(runtime, "acme", "a", at="2026-04-11")
    await end_line(runtime, "acme", "b", at="2026-03-01")
    assert figures(await close_invoice(runtime, "acme", "2026-04", early=True))[0] == -20 - 65
    await make_prepaid(runtime, "50")
    assert await position(runtime) == (5, 0)


@in_world
async def test_a_year_that_was_invoiced_gives_its_unused_days_back_to_prepaid_credit(world):
    runtime = await customer(world, plan(world, "0", vat=0, more='[number_fee.default]\nyearly = "365"\n'))
    await add_line(runtime, "a", numbers=[FIXED])
    await go_to("2026-04-10")
    await close_invoice(runtime, "acme", "2026-03")
    await make_prepaid(runtime, "365")
    await change_line(runtime, "acme", "a", LineChange(numbers=[]))
    assert await position(runtime) == (365 - 40, 0)


@in_world
async def test_a_fee_invoiced_in_advance_counts_once_against_a_limit_and_its_refund_not_yet(world):
    runtime = await customer(world, plan(world, "30", vat=0, more=IN_ADVANCE), credit_limit="100")
    await add_line(runtime, "a")
    await go_to("2026-04-11")
    await close_invoice(runtime, "acme", "2026-03")
    assert D((await show_account(runtime, "acme")).available) == 40
    await end_line(runtime, "acme", "a")
    assert D((await show_account(runtime, "acme")).available) == 40


@in_world
async def test_the_first_call_after_switching_on_takes_the_fee_that_is_due(world):
    runtime = await customer(world, plan(world, vat=0), "", credit="50")
    world.settings.billing.post_fees_from = "always"
    await talk(runtime, 60)
    assert await runtime.ledger.do("acme", lambda wallet: wallet.balance_nanos) == 39 * 10**9


@in_world
async def test_with_fees_off_the_balance_a_postpaid_accounts_payment_settles_its_fees_too(world):
    runtime = await customer(world, plan(world, vat=0), "")
    await top_up(runtime, "acme", "10")
    assert figures(await close_invoice(runtime, "acme", "2026-03", early=True)) == (10, 10, 0, "paid")
