"""The ledger steps for a closed invoice or credit note, and for an invoice that is overdue.

The archive numbers a document first. Whoever notices that the wallet lacks it then books it, once.
Booking posts the difference between the invoice and what the balance was debited as the month went.
"""

from datetime import timedelta
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from rater.billing.due_fees import is_lasting
from rater.billing.invoice import Invoice, Taken
from rater.billing.settings import BillingSettings
from rater.billing.standing import Receivable, Standing
from rater.charging import notices
from rater.ledger.wallet import Wallet
from rater.units.money import format_amount
from rater.units.times import DAY_US, midnight_us

_OVERDUE = "unpaid invoice"


def book_invoice(wallet: Wallet, standing: Standing, invoice: Invoice, taken: Taken, now_us: int) -> None:
    if standing.find(invoice.number):
        return
    totals, zone = invoice.totals, ZoneInfo(invoice.zone)
    entry = Receivable(
        number=invoice.number,
        total_nanos=totals.total_nanos,
        booked_nanos=taken.amount_nanos + taken.tax_nanos,
        posted=invoice.posted,
        pay_by_us=midnight_us(invoice.pay_by + timedelta(1), zone) if invoice.taken and invoice.pay_by else 0,
        credit_limit_nanos=taken.from_credit_nanos,
    )
    if taken.elsewhere_nanos:
        standing.elsewhere_nanos = taken.elsewhere_nanos
        standing.elsewhere_paid_nanos = max(0, min(taken.elsewhere_nanos, standing.paid_in_nanos))
    standing.invoices.append(entry)
    del standing.extras[: taken.extras]
    for month, (amount_nanos, tax_nanos) in taken.fees.items():
        before = standing.uninvoiced_fees.pop(month, (0, 0))
        if any(left := (before[0] - amount_nanos, before[1] - tax_nanos)):
            standing.uninvoiced_fees[month] = left
    _note_fees(standing, invoice)
    if not invoice.posted:
        return
    items_nanos = sum(item.amount_nanos for item in invoice.items)
    discount_nanos = sum(
        item.amount_nanos for item in invoice.items if item.kind == "discount" and not item.from_balance
    )
    rounding_nanos = totals.rounding_nanos + sum(
        item.amount_nanos for item in invoice.items if item.kind == "rounding"
    )
    rounded_nanos = items_nanos + totals.rounding_nanos
    parts = {
        "fee": rounded_nanos - rounding_nanos - discount_nanos - taken.amount_nanos,
        "discount": discount_nanos,
        "rounding": rounding_nanos,
        "tax": totals.total_nanos - rounded_nanos - taken.tax_nanos,
    }
    for kind, nanos in sorted(parts.items(), key=lambda part: part[1] > 0):
        _debit(wallet, entry, kind, nanos, now_us)


def book_credit_note(wallet: Wallet, standing: Standing, note: Invoice, now_us: int) -> None:
    entry = standing.find(note.credits)
    if entry is None or note.number in standing.credit_notes:
        return
    standing.credit_notes.append(note.number)
    entry.credited_nanos -= note.totals.total_nanos
    refund_nanos = max(0, entry.booked_nanos - (entry.total_nanos - entry.credited_nanos))
    entry.booked_nanos -= refund_nanos
    wallet.post("credit-note", refund_nanos, note.number, now_us, f"For invoice {entry.number}")


def post_invoice_rests(wallet: Wallet, standing: Standing, now_us: int) -> None:
    """What a prepaid balance could not bear at closing, and the paid fees and tax of invoices from before."""
    for entry, paid_nanos, *_ in standing.settle()[0]:
        if entry.credit_limit_nanos is not None and entry.excused_nanos is None:
            # Its credit was bought at the plan's prices, so the tax on that usage was paid with it.
            entry.excused_nanos = max(0, min(paid_nanos, entry.credit_limit_nanos) - entry.booked_nanos)
        wanted_nanos = (
            entry.total_nanos - entry.credited_nanos
            if entry.posted
            else paid_nanos - (entry.excused_nanos or 0)
        )
        if wanted_nanos > entry.booked_nanos:
            _debit(
                wallet, entry, "fee", wanted_nanos - entry.booked_nanos, now_us, "Fees and tax of an invoice"
            )


def chase_invoices(wallet: Wallet, standing: Standing, settings: BillingSettings, now_us: int) -> None:
    """Each overdue invoice alerts once and suspends once, so that the operator's `resume` holds."""
    account, late = wallet.existing(), False
    for settlement in standing.settle()[0]:
        entry = settlement.invoice
        if settlement.state(now_us) != "overdue":
            continue
        days, due = (now_us - entry.pay_by_us) // DAY_US, format_amount(settlement.due_nanos)
        suspend = settings.suspend_after_days is not None and days >= settings.suspend_after_days
        late = late or suspend
        if entry.reminded and (entry.suspended or not suspend):
            continue
        message = (
            f"Invoice {entry.number} of {account.name} is overdue, with {due} {account.currency} to pay."
        )
        if suspend and not account.suspended:
            wallet.set_account(account := replace(account, suspended=f"{_OVERDUE} {entry.number}"))
            message += " The account is now suspended."
        entry.reminded, entry.suspended = True, suspend
        details = {"invoice": entry.number, "due": due, "suspended": "yes" if suspend else "no"}
        notices.raise_alert(wallet, "overdue", now_us, message, "", **details)
    ours = any(
        each.suspended and account.suspended == f"{_OVERDUE} {each.number}" for each in standing.invoices
    )
    if ours and not late:
        wallet.set_account(replace(account, suspended=""))


def _debit(wallet: Wallet, entry: Receivable, kind: str, nanos: int, now_us: int, note: str = "") -> None:
    """Never below a prepaid account's floor. The rest stays due, and the next top-up pays it."""
    if nanos > 0 and wallet.existing().prepaid:
        nanos = min(nanos, wallet.unreserved_nanos)
    wallet.post(kind, -nanos, entry.number, now_us, note)
    entry.booked_nanos += nanos


def _note_fees(standing: Standing, invoice: Invoice) -> None:
    """Keep the fees that it billed for months that may still be running, so that they are not taken again."""
    standing.last_invoiced = max(standing.last_invoiced, invoice.month)
    for item in [*invoice.assumed, *invoice.items]:
        if item.key and not item.from_balance and is_lasting(item):
            if item.reversal:
                standing.lasting.pop(item.key, None)
            else:
                standing.lasting[item.key] = item
        if not item.key or item.month < invoice.month or (item.from_balance and not item.prepaid_fee):
            continue
        paid = standing.fees.setdefault(item.month, {})
        if item.month in standing.prepaid_months and item.month == invoice.month:
            continue  # the invoice was made from these
        if item.reversal:
            paid.pop(item.key, None)
        else:
            paid[item.key] = item
    standing.fees = {month: paid for month, paid in standing.fees.items() if month >= standing.last_invoiced}
