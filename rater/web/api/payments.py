"""Payments, one-off charges and credits, credit notes, who owes what, and the journal."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated

import msgspec
from msgspec import Meta

from rater.accounts import accounts
from rater.errors import FieldError
from rater.finance import payments, receivables
from rater.finance.invoices import credit_invoice
from rater.records.history import HistoryFilter
from rater.units.money import format_amount
from rater.units.times import format_time
from rater.web.api.history import SignedQuery
from rater.web.routes import KEY_HEADER, Desk, Routes

routes = Routes("Payments")


class NewPayment(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """It needs a `reference` or an Idempotency-Key, which makes a repeat harmless at any later time."""

    amount: Annotated[str, Meta(examples=["12.50"])]
    reference: str = ""
    note: str = ""


class NewTopUp(NewPayment, kw_only=True):
    invoice: Annotated[str, Meta(description="The number of the invoice that it pays; else the oldest.")] = ""


class Reversal(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    payment: Annotated[str, Meta(description="The top-up's reference, or like #12 its entry in the journal.")]
    note: str = ""


class NewCreditNote(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """It needs a `reference` or an Idempotency-Key."""

    invoice: str
    amount: Annotated[str, Meta(description="With tax; empty is all of the invoice.")] = ""
    reason: str = ""
    reference: str = ""


class CreditNote(msgspec.Struct):
    number: str
    invoice: str
    total: str


class Debtors(msgspec.Struct):
    accounts: list[receivables.Debtor]


class Receipt(msgspec.Struct):
    """If `repeated`, the reference was known and nothing changed."""

    balance: str
    reference: str
    repeated: bool


class JournalQuery(SignedQuery, kw_only=True):
    kind: str = ""


class Entry(msgspec.Struct):
    seq: int
    at: str
    kind: str
    amount: str
    balance: str
    reference: str
    note: str
    actor: str


class Journal(msgspec.Struct):
    entries: list[Entry]
    cursor: str | None


@routes("POST", "/accounts/{account}/topups")
async def top_up(desk: Desk, account: str, body: NewTopUp, idempotency_key: str) -> Receipt:
    """Pay into an account."""
    return await _pay(
        partial(payments.top_up, desk.runtime, account, invoice=body.invoice), body, idempotency_key
    )


@routes("POST", "/accounts/{account}/adjustments")
async def adjust(desk: Desk, account: str, body: NewPayment, idempotency_key: str) -> Receipt:
    """Correct a balance, up or down."""
    return await _pay(partial(payments.adjust, desk.runtime, account), body, idempotency_key)


@routes("POST", "/accounts/{account}/reversals")
async def reverse_payment(desk: Desk, account: str, body: Reversal) -> Receipt:
    """Take back a top-up, once."""
    async with desk.requests.turn():
        done = await payments.reverse(desk.runtime, account, body.payment, body.note)
    return Receipt(format_amount(done.balance_nanos), body.payment, done.repeated)


@routes("POST", "/accounts/{account}/charges")
async def add_charge(desk: Desk, account: str, body: NewPayment, idempotency_key: str) -> Receipt:
    """Put a one-off charge on the balance and the next invoice, which calls it by its `note`."""
    return await _pay(partial(payments.charge, desk.runtime, account), body, idempotency_key)


@routes("POST", "/accounts/{account}/credits")
async def add_credit(desk: Desk, account: str, body: NewPayment, idempotency_key: str) -> Receipt:
    """Put a goodwill credit on the balance and the next invoice, which calls it by its `note`."""
    return await _pay(partial(payments.credit, desk.runtime, account), body, idempotency_key)


@routes("POST", "/accounts/{account}/credit-notes")
async def add_credit_note(desk: Desk, account: str, body: NewCreditNote, idempotency_key: str) -> CreditNote:
    """Issue a numbered credit note for a closed invoice."""
    reference = _needed_reference(body.reference, idempotency_key)
    async with desk.requests.turn():
        note = await credit_invoice(desk.runtime, account, body.invoice, body.amount, body.reason, reference)
    return CreditNote(note.number, note.credits, format_amount(note.totals.total_nanos, note.places))


@routes("GET", "/owed")
async def list_debtors(desk: Desk) -> Debtors:
    """List who owes what of closed invoices, by the days past the due date."""
    return Debtors(await desk.workers.run(receivables.debtors))


@routes("GET", "/accounts/{account}/journal")
async def show_journal(desk: Desk, account: str, query: JournalQuery) -> Journal:
    """List the latest changes of a balance, newest first."""
    await accounts.get_account(desk.runtime, account)
    wanted = query.wanted(query.kind)
    threads = desk.lookups if wanted == HistoryFilter() else desk.searches
    entries, cursor = await threads.run(
        lambda: desk.runtime.archive.history.journal(wanted, account, query.limit, query.cursor)
    )
    return Journal(
        [
            Entry(
                each.seq, format_time(each.at_us), each.kind, format_amount(each.amount_nanos),
                format_amount(each.balance_nanos), each.reference, each.note, each.actor,
            )
            for each in entries
        ],
        cursor,
    )  # fmt: skip


def reference_of(in_body: str, in_header: str) -> str:
    in_body, in_header = in_body.strip(), in_header.strip()
    if in_body and in_header and in_body != in_header:
        raise FieldError("reference", f"it differs from the {KEY_HEADER} header. Give one of them.")
    return in_body or in_header


def _needed_reference(in_body: str, in_header: str) -> str:
    if reference := reference_of(in_body, in_header):
        return reference
    raise FieldError("reference", f"give it, or an {KEY_HEADER} header, so that a retry cannot pay twice.")


async def _pay(
    pay: Callable[[str, str, str], Awaitable[payments.Payment]], body: NewPayment, idempotency_key: str
) -> Receipt:
    reference = _needed_reference(body.reference, idempotency_key)
    payment = await pay(body.amount, reference, body.note)
    return Receipt(format_amount(payment.balance_nanos), reference, payment.repeated)
