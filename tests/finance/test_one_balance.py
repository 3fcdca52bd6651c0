"""Fees, tax, payments and invoices meet in one balance. Time is virtual, and starts on 2 March 2026."""

import asyncio
from decimal import Decimal as D

import pytest

from rater.accounts import accounts, addons, lines, views
from rater.accounts.accounts import AccountChange
from rater.accounts.catching_up import catch_up, invoicing
from rater.billing.draft import Funds
from rater.billing.months import Month
from rater.billing.settings import BillingSettings
from rater.billing.standing import load_standing
from rater.errors import ConflictError, FieldError, NotFoundError
from rater.finance import payments, receivables
from rater.finance.audit import audit
from rater.finance.invoices import close_invoice, credit_invoice, show_invoice
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from rater.units.money import NANOS
from rater.units.times import SECOND_US, now_us, parse_time
from tests.support.model_world import in_world
from tests.support.one_balance import UNLIMITED, customer, figures, go_to, plan, position, talk
from tests.support.runtimes import FIXED, add_account, add_line, all_alerts, amount, balance, use


async def postpaid_march(world, **terms):
    runtime = await customer(world, plan(world), **terms)
    await talk(runtime, 1200)
    await go_to("2026-04-01")
    return runtime, await close_invoice(runtime, "acme", "2026-03")


@in_world
async def test_a_postpaid_invoice_goes_on_the_balance_and_payments_settle_it(world):
    runtime, invoice = await postpaid_march(world)
    assert figures(invoice) == (D("36.30"), 0, D("36.30"), "open")
    assert await position(runtime) == (D("-36.30"), D("36.30"))
    await close_invoice(runtime, "acme", "2026-03")
    await payments.top_up(runtime, "acme", "30.00")
    assert await position(runtime) == (D("-6.30"), D("6.30"))
    await payments.top_up(runtime, "acme", "6.30", invoice=invoice.number)
    assert await position(runtime) == (0, 0)
    assert figures(await show_invoice(runtime, "acme", "2026-03")) == (D("36.30"), D("36.30"), 0, "paid")
    assert [(entry.kind, entry.amount_nanos) for entry in runtime.archive.journal("acme")][:4] == [
        ("usage", -20 * NANOS), ("tax", -4_200_000_000), ("fee", -10 * NANOS), ("tax", -2_100_000_000),
    ]  # fmt: skip


@pytest.mark.parametrize("contract", ["", "[contract]\nin_advance = true\n"])
@in_world
async def test_a_prepaid_account_pays_its_fees_as_they_fall_due(world, contract):
    runtime = await customer(world, plan(world, "5", "2", gross=True, more=contract), credit="20")
    assert await position(runtime) == (13, 0)
    await go_to("2026-04-01")
    assert await position(runtime) == (8, 0)
    assert figures(await close_invoice(runtime, "acme", "2026-03")) == (7, 7, 0, "paid")
    assert figures(await close_invoice(runtime, "acme", "2026-04", early=True)) == (5, 5, 0, "paid")
    assert await position(runtime) == (8, 0)


@in_world
async def test_a_prepaid_account_pays_a_numbers_year_on_its_day_and_gets_unused_days_back(world):
    tariff = plan(world, "0", vat=0, more='[number_fee.default]\nyearly = "36.50"\n')
    runtime = await customer(world, tariff, credit="100")
    await add_line(runtime, "a")
    await lines.change_line(runtime, "acme", "a", lines.LineChange(numbers=[FIXED], numbers_at="2026-03-10"))
    for day, left in (
        ("2026-03-09", 99),
        ("2026-03-10", "61.50"),
        ("2027-03-09", "60.50"),
        ("2027-03-10", 23),
    ):
        await go_to(day)
        await talk(runtime, 60)
        assert await runtime.ledger.do("acme", lambda wallet: wallet.balance_nanos) == D(left) * NANOS
    await lines.change_line(runtime, "acme", "a", lines.LineChange(numbers=[]))
    assert await position(runtime) == (D("59.50"), 0)


@in_world
async def test_on_net_prices_prepaid_credit_buys_calls_and_their_tax(world):
    runtime = await customer(world, plan(world, "0"), credit="12.10")
    await world.start()
    await asyncio.gather(world.call(), world.call())
    await asyncio.sleep(700)
    assert sum(cdr.quantity for cdr in await world.cdrs()) in (599, 600)
    invoice = await close_invoice(runtime, "acme", "2026-03", early=True)
    assert figures(invoice)[1:] == (figures(invoice)[0], 0, "paid")
    assert min(entry.balance_nanos for entry in runtime.archive.journal("acme")) >= 0


@in_world
async def test_12_10_buys_exactly_ten_of_calls(world):
    runtime = await customer(world, plan(world, "0"), credit="12.10")
    await world.start()
    await world.call()
    await asyncio.sleep(700)
    assert [amount(cdr) for cdr in await world.cdrs()] == [10]
    assert figures(await close_invoice(runtime, "acme", "2026-03", early=True)) == (
        D("12.10"),
        D("12.10"),
        0,
        "paid",
    )
    assert await position(runtime) == (0, 0)


@in_world
async def test_rounding_up_never_leaves_a_prepaid_account_owing(world):
    # 0.025 of calls and their tax take 0.03025. Rounded, they would be 0.03 and 0.01.
    runtime = await customer(world, plan(world, "0", per_minute="0.025"), credit="0.031")
    await talk(runtime, 60)
    assert figures(await close_invoice(runtime, "acme", "2026-03", early=True)) == (
        D("0.02"),
        D("0.02"),
        0,
        "paid",
    )
    assert await position(runtime) == (D("0.011"), 0)


@in_world
async def test_a_fee_that_cannot_be_paid_waits_with_its_bundles_and_unserved_months_are_not_billed(world):
    runtime = await customer(world, plan(world, "5", "2", vat=0, more=UNLIMITED), credit="8")
    assert amount(await talk(runtime, 60)) == 0
    await go_to("2026-03-28")
    await catch_up(runtime, "acme")
    await go_to("2026-06-10")
    assert await position(runtime) == (1, 0)
    assert amount(await talk(runtime, 30)) == D("0.50")
    for _ in range(2):
        await payments.top_up(runtime, "acme", "20", "bank-1")
    assert await position(runtime) == (D("15.50"), 0)
    assert amount(await talk(runtime, 60)) == 0
    assert [new async for _, new, _ in rerate_cdrs(runtime, CdrFilter(), False)] == [None] * 3

    await go_to("2026-07-01")
    totals = [figures(await close_invoice(runtime, "acme", f"2026-0{month}")) for month in (3, 4, 5, 6)]
    assert [(total, due) for total, _, due, _ in totals] == [(7, 0), (0, 0), (0, 0), (D("5.50"), 0)]
    assert await position(runtime) == (D("10.50"), 0)
    assert [alert.kind for alert in await all_alerts(runtime, "fee-due", "fee-unpaid")] == [
        "fee-due",
        "fee-unpaid",
    ]


@in_world
async def test_the_set_up_fee_outlives_months_that_were_never_served(world):
    runtime = await customer(world, plan(world, "5", "2", vat=0), credit="0", start="2026-01-01")
    await payments.top_up(runtime, "acme", "20")
    assert await position(runtime) == (13, 0)
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03")) == (7, 7, 0, "paid")
    assert figures(await close_invoice(runtime, "acme", "2026-04", early=True)) == (5, 5, 0, "paid")
    assert await position(runtime) == (8, 0)


@in_world
async def test_months_that_pass_with_nothing_running_are_paid_from_the_balance_as_it_stood(world):
    runtime = await customer(world, plan(world, "5", vat=0), credit="12")
    await go_to("2026-06-10")
    await payments.top_up(runtime, "acme", "100")
    assert await position(runtime) == (97, 0)  # March, April and June


@in_world
async def test_two_daemons_take_a_fee_once_and_the_first_call_of_the_month_has_its_bundle(world):
    runtime = await customer(world, plan(world, "5", vat=0, more=UNLIMITED), credit="10")
    await asyncio.sleep((parse_time("2026-03-31T23:59:54Z", "at") - now_us()) / SECOND_US)
    await world.start()
    await world.start()
    await asyncio.sleep(2)
    await world.call(seconds=10)
    assert [amount(cdr) for cdr in await world.cdrs()] == [0]
    assert await position(runtime) == (0, 0)


@in_world
async def test_a_prepaid_line_that_ends_gets_the_rest_of_its_month_back(world):
    runtime = await customer(world, plan(world, "31", vat=0), credit="0")
    await add_line(runtime, "a")
    await add_line(runtime, "b")
    await payments.top_up(runtime, "acme", "40")
    assert (await views.show_account(runtime, "acme")).waiting_fees == "31.00"
    await go_to("2026-03-11")
    await lines.end_line(runtime, "acme", "a")
    assert await position(runtime) == (30, 0)
    await go_to("2026-04-01")
    assert figures(await close_invoice(runtime, "acme", "2026-03")) == (10, 10, 0, "paid")


@in_world
async def test_a_credit_limit_counts_fees_tax_and_unpaid_invoices(world):
    runtime = await customer(world, plan(world), credit_limit="36.30")
    assert (await views.show_account(runtime, "acme")).available == "24.20"
    await go_to("2026-04-01")
    await close_invoice(runtime, "acme", "2026-03")
    daemon = await world.start()
    assert (await daemon.authorise("asker", FIXED)).max_seconds == 600


@pytest.mark.parametrize("posts", ["always", ""])
@in_world
async def test_a_debt_does_not_close_as_paid_because_the_account_is_prepaid_now(world, posts):
    runtime = await customer(world, plan(world, "0"), posts)
    await talk(runtime, 6000)
    await accounts.change_account(runtime, "acme", AccountChange(prepaid=True))
    assert figures(await close_invoice(runtime, "acme", "2026-03", early=True)) == (121, 0, 121, "open")


@in_world
async def test_a_payment_settles_the_invoice_that_it_names_or_else_the_oldest_and_can_be_reversed(world):
    runtime, _ = await postpaid_march(world)
    april = await close_invoice(runtime, "acme", "2026-04", early=True)

    async def dues():
        return [figures(await show_invoice(runtime, "acme", month))[2] for month in ("2026-03", "2026-04")]

    await payments.top_up(runtime, "acme", "13.10", "bank-1", invoice=april.number)
    assert await dues() == [D("35.30"), 0]
    await payments.top_up(runtime, "acme", "5")
    assert await dues() == [D("30.30"), 0]
    assert [(await payments.reverse(runtime, "acme", "bank-1")).repeated for _ in range(2)] == [False, True]
    assert await dues() == [D("31.30"), D("12.10")]
    assert await position(runtime) == (D("-43.40"), D("43.40"))


@in_world
async def test_an_overdue_invoice_alerts_once_suspends_and_its_payment_resumes(world):
    world.settings.billing.suspend_after_days = 10
    runtime, invoice = await postpaid_march(world)
    await go_to("2026-04-15")
    assert (await receivables.debtors(runtime))[0].not_yet_due == "36.30"
    await go_to("2026-04-16")
    for _ in range(2):
        (debtor,) = await receivables.debtors(runtime)
    assert (debtor.days_1_to_30, debtor.suspended, debtor.invoices[0].state) == ("36.30", "", "overdue")
    await go_to("2026-05-20")
    (debtor,) = await receivables.debtors(runtime)
    assert (debtor.days_31_to_60, debtor.suspended) == ("36.30", f"unpaid invoice {invoice.number}")
    assert [alert.details["suspended"] for alert in await all_alerts(runtime, "overdue")] == ["no", "yes"]
    await payments.top_up(runtime, "acme", "36.30")
    assert not (await accounts.get_account(runtime, "acme")).suspended
    assert await receivables.debtors(runtime) == []


@pytest.mark.parametrize(("posts", "left"), [("always", "-38.72"), ("", "-22")])
@in_world
async def test_a_charge_and_a_credit_are_on_the_next_invoice_only(world, posts, left):
    runtime = await customer(world, plan(world), posts)
    await payments.charge(runtime, "acme", "25", note="Engineer's visit")
    await payments.credit(runtime, "acme", "3")
    march = await close_invoice(runtime, "acme", "2026-03", early=True)
    assert [item.description for item in march.items if not item.key] == [
        "Engineer's visit",
        "Goodwill credit",
    ]
    assert figures(await show_invoice(runtime, "acme", "2026-04"))[0] == D("12.10")
    assert await position(runtime) == (D(left), D("38.72"))


@in_world
async def test_credit_notes_name_their_invoice_and_take_back_no_more_than_it(world):
    runtime, invoice = await postpaid_march(world)
    for _ in range(2):
        note = await credit_invoice(runtime, "acme", invoice.number, "12.10", "Wrong fee", "case-1")
    assert (note.number, note.credits, note.totals.vat_nanos) == (
        "2026-00002",
        invoice.number,
        -2_100_000_000,
    )
    assert await position(runtime) == (D("-24.20"), D("24.20"))
    assert figures(await show_invoice(runtime, "acme", "2026-03")) == (D("36.30"), 0, D("24.20"), "open")
    with pytest.raises(FieldError, match=r"at most 24\.20"):
        await credit_invoice(runtime, "acme", invoice.number, "30")
    await payments.top_up(runtime, "acme", "10")
    await credit_invoice(runtime, "acme", invoice.number)
    assert await position(runtime) == (10, 0)
    with pytest.raises(ConflictError, match="nothing is left"):
        await credit_invoice(runtime, "acme", invoice.number)
    assert figures(await close_invoice(runtime, "acme", "2026-04", early=True)) == (
        D("12.10"),
        10,
        D("2.10"),
        "open",
    )


@pytest.mark.parametrize("credit", [None, "100"])
@pytest.mark.parametrize(
    ("gross", "terms", "total", "taxes"),
    [
        (False, {"discount": "10"}, "32.67", [("VAT", "5.67")]),
        (False, {"taxes": ["exempt"]}, "30.00", []),
        (True, {"taxes": ["reverse-charge"]}, "24.79", []),
        (True, {}, "30.00", [("VAT", "5.21")]),
        (False, {"taxes": ["GST=5", "QST=9,975"]}, "34.49", [("GST", "1.50"), ("QST", "2.99")]),
    ],
)
@in_world
async def test_the_balance_follows_an_accounts_discount_and_taxes(world, gross, terms, total, taxes, credit):
    runtime = await customer(world, plan(world, gross=gross), credit=credit, **terms)
    await talk(runtime, 1200)
    invoice = await close_invoice(runtime, "acme", "2026-03", early=True)
    assert figures(invoice)[0] == D(total)
    assert [(tax.name, D(tax.amount_nanos) / NANOS) for tax in invoice.taxes] == [(n, D(a)) for n, a in taxes]
    assert await position(runtime) == (D(credit or 0) - D(total), 0 if credit else D(total))


@in_world
async def test_a_bought_bundle_is_paid_with_its_tax(world):
    pack = '[addon.pack]\nonce = "10"\nbundle = { minutes = 60, covers = ["national"], days = 7 }\n'
    runtime = await customer(world, plan(world, "0", more=pack), credit="12")
    with pytest.raises(ConflictError, match=r"12\.10"):
        await addons.add_addon(runtime, "acme", addons.NewAddon(addon="pack"))
    await payments.top_up(runtime, "acme", "0.10")
    await addons.add_addon(runtime, "acme", addons.NewAddon(addon="pack"))
    assert figures(await close_invoice(runtime, "acme", "2026-03", early=True)) == (
        D("12.10"),
        D("12.10"),
        0,
        "paid",
    )
    assert await position(runtime) == (0, 0)


@in_world
async def test_an_invoice_that_was_numbered_just_before_a_crash_is_booked_by_the_next_command(world):
    runtime = await customer(world, plan(world))
    wallet = await catch_up(runtime, "acme")
    invoicing(runtime).close(
        wallet.account, Month(2026, 3), now_us(), Funds(load_standing(wallet)), early=True
    )
    assert await asyncio.gather(balance(runtime), balance(runtime)) == [D("-12.10")] * 2


@in_world
async def test_months_billed_elsewhere_do_not_take_the_payment_for_the_first_invoice(world):
    runtime = await customer(world, plan(world), start="2026-01-01")
    await use(runtime, "2026-01-05T12:00Z", FIXED, 60)
    await close_invoice(runtime, "acme", "2026-02", first=True)
    await payments.top_up(runtime, "acme", "12.10")
    assert await position(runtime) == (D("-1.21"), 0)


@in_world
async def test_switching_on_takes_the_paid_fees_of_earlier_invoices_as_the_dry_run_says(world):
    runtime, _ = await postpaid_march(world, posts="")
    await payments.top_up(runtime, "acme", "36.30")
    assert await position(runtime) == (D("16.30"), 0)
    (row,) = await receivables.try_switching(runtime, BillingSettings(post_fees_from="2026-04"))
    assert (row.balance, row.balance_after, await balance(runtime)) == ("16.30", "0.00", D("16.30"))
    world.settings.billing.post_fees_from = "2026-04"
    assert await position(runtime) == (0, 0)


@in_world
async def test_switching_on_does_not_take_a_fee_that_was_invoiced_in_advance_nor_overdraw_for_tax(world):
    runtime = await customer(world, plan(world, more="[contract]\nin_advance = true\n"), "", credit="20")
    await go_to("2026-04-01")
    await close_invoice(runtime, "acme", "2026-03")
    await talk(runtime, 1200)
    world.settings.billing.post_fees_from = "always"
    assert (await views.show_account(runtime, "acme")).waiting_fees == "0.00"
    april = await close_invoice(runtime, "acme", "2026-04", early=True)
    assert figures(april) == (D("24.20"), 20, D("4.20"), "open")
    assert (await position(runtime))[0] == 0
    await payments.top_up(runtime, "acme", "5", invoice=april.number)
    assert figures(await show_invoice(runtime, "acme", "2026-04"))[2:] == (0, "paid")
    assert (await position(runtime))[0] == D("0.80")


@in_world
async def test_bad_input_is_named_and_changes_nothing(world):
    runtime, invoice = await postpaid_march(world)
    await add_account(runtime, plan(world), "globex")
    with pytest.raises(NotFoundError, match=f"globex has no invoice '{invoice.number}'"):
        await payments.top_up(runtime, "globex", "36.30", "bank-1", invoice=invoice.number)
    assert not (await payments.top_up(runtime, "globex", "1", "bank-1")).repeated
    for change in (
        {"discount": "150"},
        {"discount": "-1"},
        {"taxes": ["A=1", "B=2", "C=3"]},
        {"country": "UK"},
    ):
        with pytest.raises(FieldError, match=next(iter(change))):
            await accounts.change_account(runtime, "acme", AccountChange(**change))
    with pytest.raises(NotFoundError, match="no top-up"):
        await payments.reverse(runtime, "acme", "#1")
    assert await position(runtime) == (D("-36.30"), D("36.30"))


@in_world
async def test_the_audit_notices_a_balance_that_the_invoices_do_not_explain(world):
    runtime, _ = await postpaid_march(world)
    await runtime.ledger.do("acme", lambda wallet: wallet.post("fee", -NANOS, "2026-03", now_us()))
    assert (await audit(runtime)).faults == [
        "acme: the balance is -37.30, but 0.00 was paid in, 36.30 is invoiced, and 0.00 is not yet."
    ]


@in_world
async def test_a_rerate_with_nothing_changed_changes_nothing_at_any_age(world):
    more = '[cap.day]\namount = "5"\nperiod = "day"\n'
    more += '[addon.pack]\nonce = "1"\nbundle = { minutes = 1, covers = ["national"], days = 730 }\n'
    runtime = await customer(world, plan(world, more=more))
    await addons.add_addon(runtime, "acme", addons.NewAddon(addon="pack"))
    assert [amount(await talk(runtime, seconds)) for seconds in (60, 240, 300)] == [0, 4, 1]
    for day in ("2026-06-15", "2027-09-01"):
        await go_to(day)
        assert amount(await talk(runtime, 60)) == 1
        assert not any([new async for _, new, _ in rerate_cdrs(runtime, CdrFilter(), False)])
