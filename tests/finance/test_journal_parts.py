"""What each part of an invoice does to the balance. Time is virtual, and starts on 2 March 2026."""

from collections import Counter
from decimal import Decimal as D
from pathlib import Path

import pytest

from rater.accounts import accounts, addons, views
from rater.errors import RaterError
from rater.finance import payments
from rater.finance.invoices import close_invoice, credit_invoice
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from rater.units.money import NANOS
from tests.support.model_world import in_world
from tests.support.one_balance import customer, figures, go_to, plan, position, talk
from tests.support.runtimes import all_alerts, amount


def by_kind(runtime):
    sums = Counter()
    for entry in runtime.archive.journal("acme"):
        sums[entry.kind] += D(entry.amount_nanos) / NANOS
    return dict(sums)


@in_world
async def test_an_invoices_fee_discount_rounding_and_tax_are_each_posted_as_such(world):
    """10.00 and 61 s at 1.00 a minute, less a tenth, are 9.9167. That is 9.92, and 12.00 with 21%."""
    runtime = await customer(world, plan(world), discount="10")
    await talk(runtime, 61)
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03")) == (12, 0, 12, "open")
    assert await position(runtime) == (-12, 12)
    assert by_kind(runtime) == {
        "usage": D("-1.0167"), "fee": -10, "discount": D("1.10"), "rounding": D("-0.0033"), "tax": D("-2.08"),
    }  # fmt: skip
    assert min(entry.balance_nanos for entry in runtime.archive.journal("acme")) == -12 * NANOS


@in_world
async def test_with_fees_off_the_balance_prepaid_credit_pays_only_an_invoices_usage(world):
    runtime = await customer(world, plan(world), posts="", credit="50")
    await talk(runtime, 120)
    await go_to("2026-04-01")
    await close_invoice(runtime, "acme", "2026-03")
    assert await position(runtime) == (48, D("12.10"))
    await payments.top_up(runtime, "acme", "12.10")
    assert (await position(runtime))[1] == 0


ADDONS = """
[addon.pool]
monthly = "4"
max_units = 9
bundle = { minutes = 1, covers = ["national"], shared = true }
[addon.week]
once = "4"
bundle = { minutes = 1, covers = ["national"], days = 7, shared = true }
"""


async def shown(runtime):
    view = await views.show_account(runtime, "acme")
    return tuple(map(D, (view.balance, view.accrued_fees, view.waiting_fees)))


@in_world
async def test_the_fees_of_every_month_not_yet_invoiced_count_against_a_limit_with_their_tax(world):
    runtime = await customer(world, plan(world, vat=25), credit_limit="100")
    assert await shown(runtime) == (0, D("12.50"), 0)
    await go_to("2026-05-01")
    assert await shown(runtime) == (0, D("37.50"), 0)
    await close_invoice(runtime, "acme", "2026-03")
    assert await shown(runtime) == (D("-12.50"), 25, 0)
    runtime.settings.billing.post_fees_from = "2026-05"
    assert await shown(runtime) == (D("-12.50"), D("12.50"), 0)
    runtime.settings.billing.post_fees_from = "2026-06"
    assert await shown(runtime) == (D("-12.50"), 0, 0)


@in_world
async def test_an_add_on_that_waits_has_the_size_that_is_paid_and_a_top_up_gives_the_rest(world):
    runtime = await customer(world, plan(world, "0", vat=25, more=ADDONS), credit="3")
    await addons.add_addon(runtime, "acme", addons.NewAddon(addon="pool", at="2026-03-01"))
    assert await shown(runtime) == (3, 0, 5)
    assert amount(await talk(runtime, 48)) == D("0.80")
    await payments.top_up(runtime, "acme", "3")
    assert await shown(runtime) == (0, 0, 0)
    await addons.resize_addon(runtime, "acme", addons.AddonChange(addon="pool", units=3, at="2026-03-02"))
    assert (await views.show_account(runtime, "acme")).bundles[0].size == 60
    await payments.top_up(runtime, "acme", "50")
    assert (await views.show_account(runtime, "acme")).bundles[0].size == 180
    await position(runtime)
    # One unit for a day and three for thirty are 0.13 and 11.61.
    assert by_kind(runtime) == {"topup": 56, "usage": D("-0.80"), "fee": D("-11.74"), "tax": D("-3.135")}


@in_world
async def test_a_prepaid_account_is_warned_of_next_months_fee_with_its_tax_five_days_before(world):
    runtime, told = await customer(world, plan(world, vat=25), credit="24.99"), []
    for day in ("2026-03-26", "2026-03-27", "2026-03-28", "2026-04-01", "2026-04-02"):
        await go_to(day)
        await shown(runtime)
        alerts = await all_alerts(runtime, "fee-due", "fee-unpaid")
        told.append(len(alerts))
    assert told == [0, 1, 1, 2, 2]
    assert [alert.details for alert in alerts] == [{"amount": "12.50", "month": "2026-04"}] * 2
    assert await shown(runtime) == (D("12.49"), 0, D("12.50"))


@in_world
async def test_a_bundle_needs_credit_for_its_tax_too_and_its_reference_counts_for_ever(world):
    runtime = await customer(world, plan(world, "0", vat=25, more=ADDONS), credit="4.99")
    purchase = addons.NewAddon(addon="week", reference="order-1")
    with pytest.raises(RaterError, match="credit"):
        await addons.add_addon(runtime, "acme", purchase)
    await payments.top_up(runtime, "acme", "10.01")
    for _ in range(2):
        await addons.add_addon(runtime, "acme", purchase)
        await world.let_the_store_forget()
    for seconds in (120, 120):
        await talk(runtime, seconds)
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03")) == (D("8.75"), D("8.75"), 0, "paid")
    assert await position(runtime) == (D("6.25"), 0)
    assert by_kind(runtime) == {"topup": 15, "purchase": -4, "usage": -3, "tax": D("-1.75")}


@in_world
async def test_a_later_invoice_suspends_on_its_day_and_no_payment_lifts_the_operators_suspension(world):
    world.settings.billing.suspend_after_days = 10
    runtime = await customer(world, plan(world, vat=0))

    async def suspended():
        return (await views.show_account(runtime, "acme")).suspended

    await go_to("2026-05-01")
    _, second = [await close_invoice(runtime, "acme", month) for month in ("2026-03", "2026-04")]
    await payments.top_up(runtime, "acme", "10")
    await credit_invoice(runtime, "acme", second.number, "3")
    assert await position(runtime) == (-7, 7)
    assert by_kind(runtime) == {"topup": 10, "fee": -20, "credit-note": 3}
    await go_to("2026-05-25")
    assert await suspended() == ""
    await go_to("2026-05-26")
    assert await suspended() == f"unpaid invoice {second.number}"
    await accounts.change_account(runtime, "acme", accounts.AccountChange(suspended="fraud"))
    await payments.top_up(runtime, "acme", "7")
    assert await suspended() == "fraud"


@in_world
async def test_a_rerate_posts_the_difference_in_price_and_in_tax(world):
    tariff = plan(world, "0", vat=25)
    runtime = await customer(world, tariff, credit="10")
    await talk(runtime, 120)
    Path(tariff).write_text(Path(tariff).read_text().replace('"1.00"', '"0.400"'))
    await runtime.publisher.publish_changed([tariff])
    await runtime.exporter.drain()
    changed = [new async for _, new, _ in rerate_cdrs(runtime, CdrFilter(), False)]
    assert [(amount(cdr), cdr.revision) for cdr in changed] == [(D("0.80"), 1)]
    assert await position(runtime) == (9, 0)
    assert by_kind(runtime) == {"topup": 10, "usage": -2, "correction": D("1.20"), "tax": D("-0.20")}
    assert (await views.show_account(runtime, "acme")).spent_this_month == "0.80"
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03")) == (1, 1, 0, "paid")


@in_world
async def test_a_prepaid_charge_needs_credit_for_its_tax_and_a_credit_gives_its_tax_back(world):
    runtime = await customer(world, plan(world, "0", vat=25), credit="10")
    with pytest.raises(RaterError):
        await payments.charge(runtime, "acme", "8.01")
    await payments.charge(runtime, "acme", "8")
    for _ in range(2):
        await payments.credit(runtime, "acme", "1")
    assert await position(runtime) == (D("2.50"), 0)
    assert by_kind(runtime) == {"topup": 10, "charge": -8, "credit": 2, "tax": D("-1.50")}
