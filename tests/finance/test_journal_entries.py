"""Each entry has the kind and reference that the manual gives it. Time is virtual, from 2 March 2026."""

from decimal import Decimal as D

import pytest

from rater.accounts.accounts import AccountChange, change_account, change_plan
from rater.errors import StoreDownError
from rater.finance.invoices import close_invoice
from rater.finance.payments import adjust, charge, credit, reverse, top_up
from rater.ledger.history import acting_as
from rater.offline.rerate import rerate_cdrs
from rater.records.history import HistoryFilter
from rater.records.search import CdrFilter
from rater.units.money import NANOS
from tests.support.model_world import in_world
from tests.support.one_balance import customer, plan, talk
from tests.support.runtimes import add_line

POOL = """
[addon.pool]
label = "Pool"
monthly = "20"
bundle = { minutes = 100, covers = ["national"] }
discounts = [{ from_mean = 100, percent = 20 }]
"""


async def journal(runtime, *fields, reference=None):
    await runtime.exporter.drain()
    return [
        (entry.kind, D(entry.amount_nanos) / NANOS, *(getattr(entry, field) for field in fields))
        for entry in runtime.archive.journal("acme")
        if reference in (None, entry.reference)
    ]


@in_world
async def test_a_prepaid_discount_comes_before_its_fee_and_not_again_with_the_invoice(world):
    runtime = await customer(world, plan(world, "0", vat=25, more=POOL), credit="20")
    await add_line(runtime, "a", "pool")
    await close_invoice(runtime, "acme", "2026-03", early=True)
    assert await journal(runtime, "note") == [
        ("topup", 20, ""), ("discount", 4, "20% off Pool"), ("fee", -20, "Pool, line a"), ("tax", -4, ""),
    ]  # fmt: skip


@in_world
async def test_closing_books_the_discount_first_and_then_fees_rounding_and_tax(world):
    """10.00 and 0.016 make 10.02, less 1.00. The tax is 2.26, of which the call took 0.004."""
    runtime = await customer(world, plan(world, vat=25, per_minute="0.016"), discount="10")
    await talk(runtime, 60)
    invoice = await close_invoice(runtime, "acme", "2026-03", early=True)
    assert await journal(runtime, reference=invoice.number) == [
        ("discount", 1), ("fee", -10), ("rounding", D("-0.004")), ("tax", D("-2.256")),
    ]  # fmt: skip


@in_world
async def test_a_tax_that_is_given_back_is_booked_before_what_it_pays_for(world):
    runtime = await customer(world, plan(world, "0", vat=25, per_minute="0.016"), credit="0.02")
    await talk(runtime, 60)
    await change_account(runtime, "acme", AccountChange(taxes=["exempt"]))
    invoice = await close_invoice(runtime, "acme", "2026-03", early=True)
    assert await journal(runtime, reference=invoice.number) == [
        ("tax", D("0.004")),
        ("rounding", D("-0.004")),
    ]


@in_world
async def test_a_cent_that_is_rounded_down_for_a_prepaid_account_is_booked_as_rounding(world):
    """0.025 of calls and 0.00525 of tax would be billed as 0.03 and 0.01."""
    runtime = await customer(world, plan(world, "0", per_minute="0.025"), credit="0.03025")
    await talk(runtime, 60)
    invoice = await close_invoice(runtime, "acme", "2026-03", early=True)
    assert [item.amount_nanos for item in invoice.items if item.kind == "rounding"] == [-NANOS // 100]
    assert await journal(runtime, reference=invoice.number) == [
        ("rounding", D("0.005")),
        ("tax", D("0.00525")),
    ]


@in_world
async def test_three_cents_of_a_raised_tax_are_no_rounding_and_come_off_the_next_top_up(world):
    runtime = await customer(world, plan(world, "1", vat=0), credit="1")
    await change_account(runtime, "acme", AccountChange(taxes=["VAT=3"]))
    invoice = await close_invoice(runtime, "acme", "2026-03", early=True)
    await top_up(runtime, "acme", "1")
    assert await journal(runtime, reference=invoice.number) == [("fee", D("-0.03"))]


@in_world
async def test_a_correction_and_its_tax_name_the_cdr(world):
    runtime = await customer(world, plan(world, "0", vat=25))
    cdr = await talk(runtime, 240)
    await change_plan(runtime, "acme", plan(world, "0.0", vat=25, per_minute="2"), "2026-03-01")
    assert len([each async for each in rerate_cdrs(runtime, CdrFilter(), False)]) == 1
    assert (await journal(runtime, "actor"))[0] == ("usage", -4, "")
    assert await journal(runtime, "note", reference=cdr.id) == [
        ("usage", -4, ""), ("tax", -1, "On usage"), ("correction", -4, ""), ("tax", -1, "On usage"),
    ]  # fmt: skip


@in_world
async def test_the_journal_and_the_history_keep_what_was_given_with_each_payment(world):
    runtime = await customer(world, plan(world, "0", vat=25))
    with acting_as("cli:anna"):
        assert not (await charge(runtime, "acme", "8", "c1")).repeated
        await credit(runtime, "acme", "4", "c2", "Sorry")
        number = (await close_invoice(runtime, "acme", "2026-03", early=True)).number
        await top_up(runtime, "acme", "5", "t1", "Bank", number)
        await reverse(runtime, "acme", "t1")
        await adjust(runtime, "acme", "-2", "a1")
    assert await journal(runtime, "reference", "note", "invoice", "actor") == [
        ("charge", -8, "c1", "One-off charge", "", "cli:anna"),
        ("tax", -2, "c1", "One-off charge", "", "cli:anna"),
        ("credit", 4, "c2", "Sorry", "", "cli:anna"),
        ("tax", 1, "c2", "Sorry", "", "cli:anna"),
        ("topup", 5, "t1", "Bank", number, "cli:anna"),
        ("reversal", -5, "#5", "", number, "cli:anna"),
        ("adjustment", -2, "a1", "", "", "cli:anna"),
    ]
    changes, _ = runtime.archive.history.search(HistoryFilter(action="payment"))
    assert {each.subject: each.after for each in changes} == {
        "c1": {"balance": "-10.00", "amount": "8.00"},
        "c2": {"balance": "-5.00", "amount": "4.00", "note": "Sorry"},
        "t1": {"balance": "0.00", "amount": "5.00", "note": "Bank", "invoice": number},
        "#5": {"balance": "-5.00", "amount": "5.00"},
        "a1": {"balance": "-7.00", "amount": "-2.00"},
    }


@in_world
async def test_a_top_up_is_taken_while_the_archive_is_down_unless_it_names_an_invoice(world):
    runtime = await customer(world, plan(world, "0"))

    def down(*_):
        raise StoreDownError("the archive is down")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runtime.archive.invoices, "count", down)
        assert (await top_up(runtime, "acme", "5")).balance_nanos == 5 * NANOS
        with pytest.raises(StoreDownError):
            await top_up(runtime, "acme", "5", invoice="2026-00001")
