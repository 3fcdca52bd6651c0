"""Booking invoices and chasing them, on a wallet in memory."""

from datetime import date

import pytest
from msgspec.structs import replace

from rater.billing.credit_notes import credit_note
from rater.billing.draft import Funds, coverage_of, draft_invoice
from rater.billing.invoice import Taken
from rater.billing.months import Month
from rater.billing.settings import BillingSettings, InvoiceSettings
from rater.billing.standing import Receivable, Standing
from rater.charging.invoice_posting import book_credit_note, book_invoice, chase_invoices, post_invoice_rests
from tests.support.customers import local
from tests.support.steps import CENT, NOON, Steps

FEE = '[line_fee.default]\nmonthly = "10"\n'
MARCH, OVERDUE = Month(2026, 3), local("2026-04-16")


def invoice_of(steps, number="1"):
    """March's, with fees off the balance. It is to be paid by 15 April."""
    account, plans = steps.wallet.account, steps.rules.catalog.get
    draft = draft_invoice(
        account, plans, MARCH, closed=[], coverage=coverage_of(account, plans, MARCH, [], 0), charges=[],
        issuer=InvoiceSettings(), billing=BillingSettings(), funds=Funds(Standing()),
    )  # fmt: skip
    return replace(draft, number=number, pay_by=date(2026, 4, 15))


def booked(steps, *invoices):
    standing = Standing()
    for invoice in invoices:
        book_invoice(steps.wallet, standing, invoice, invoice.taken or Taken(), NOON)
    return standing


def suspension(steps, standing, at_us):
    chase_invoices(steps.wallet, standing, BillingSettings(suspend_after_days=0), at_us)
    return steps.wallet.account.suspended


def test_an_invoice_suspends_from_the_day_after_its_due_date_until_it_is_paid(tmp_path):
    standing = booked(steps := Steps(tmp_path, more=FEE), invoice_of(steps))
    assert [suspension(steps, standing, at_us) for at_us in (OVERDUE - 1, OVERDUE)] == [
        "",
        "unpaid invoice 1",
    ]
    assert [alert.details for alert in steps.wallet.alerts] == [
        {"invoice": "1", "due": "10.00", "suspended": "yes"}
    ]
    standing.paid_in_nanos = 1000 * CENT
    assert suspension(steps, standing, OVERDUE) == ""


def test_a_second_overdue_invoice_suspends_an_account_that_was_resumed_after_the_first(tmp_path):
    steps = Steps(tmp_path, more=FEE)
    standing = booked(steps, invoice_of(steps), replace(invoice_of(steps, "2"), pay_by=date(2026, 5, 15)))
    assert suspension(steps, standing, OVERDUE) == "unpaid invoice 1"
    steps.change(suspended="")
    assert suspension(steps, standing, local("2026-05-15")) == ""
    assert suspension(steps, standing, local("2026-05-16")) == "unpaid invoice 2"


def test_an_invoice_of_release_1_never_suspends(tmp_path):
    standing = booked(steps := Steps(tmp_path, more=FEE), replace(invoice_of(steps), taken=None))
    assert suspension(steps, standing, local("2030-01-01")) == ""


def test_a_credit_note_for_fees_that_never_were_on_the_balance_puts_nothing_on_it(tmp_path):
    standing = booked(steps := Steps(tmp_path, more=FEE), invoice := invoice_of(steps))
    book_credit_note(steps.wallet, standing, replace(credit_note(invoice, [], None, ""), number="2"), NOON)
    assert (steps.wallet.balance_nanos, standing.owed_nanos) == (0, 0)


def test_a_prepaid_invoice_whose_fees_are_off_the_balance_is_unpaid_to_the_last_nano(tmp_path):
    assert invoice_of(Steps(tmp_path, 0, FEE)).totals.due_nanos == 1000 * CENT


@pytest.mark.parametrize("from_credit_nanos", [None, 0])
def test_the_paid_fees_of_an_invoice_from_before_go_on_the_balance_exactly(tmp_path, from_credit_nanos):
    wallet = Steps(tmp_path, 1000).wallet
    old = Receivable(
        number="1", total_nanos=1000 * CENT, booked_nanos=0, named_nanos=1000 * CENT,
        credit_limit_nanos=from_credit_nanos,
    )  # fmt: skip
    post_invoice_rests(wallet, Standing(paid_in_nanos=1000 * CENT, invoices=[old]), NOON)
    assert wallet.balance_nanos == 0


def test_the_last_nano_of_an_invoice_does_not_overdraw_prepaid_credit(tmp_path):
    wallet = Steps(tmp_path, 0).wallet
    short = Receivable(number="1", total_nanos=CENT, booked_nanos=CENT - 1, posted=True)
    post_invoice_rests(wallet, Standing(invoices=[short]), NOON)
    assert wallet.balance_nanos == 0


def test_a_fee_that_an_invoice_has_as_taken_and_the_wallet_lacks_is_kept_as_a_difference(tmp_path):
    """So the balance still is the payments, less what invoices booked, less what is not yet invoiced."""
    steps, taken = (
        Steps(tmp_path, more=FEE),
        Taken(amount_nanos=1000 * CENT, fees={"2026-03": (1000 * CENT, 0)}),
    )
    standing = booked(steps, replace(invoice_of(steps), taken=taken))
    uninvoiced_nanos = sum(map(sum, standing.uninvoiced_fees.values()))
    assert steps.wallet.balance_nanos == -standing.invoices[0].booked_nanos - uninvoiced_nanos == 0
