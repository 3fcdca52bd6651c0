"""Payments, their reversal, corrections by hand, and one-off charges and credits."""

import asyncio
import secrets
from collections.abc import Callable

import msgspec

from rater.accounts import fields
from rater.accounts.catching_up import book_payment, catch_up
from rater.accounts.operating import recorded
from rater.billing.invoice import Item, round_nanos
from rater.billing.standing import load_standing, save_standing
from rater.charging.allowance import allowance_of
from rater.charging.fee_posting import post_fees
from rater.errors import ConflictError, FieldError, NotFoundError
from rater.ledger.entries import JournalEntry
from rater.ledger.wallet import Wallet
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount, parse_amount
from rater.units.times import now_us


class Payment(msgspec.Struct):
    balance_nanos: int
    repeated: bool  # the reference was known, so nothing changed


async def top_up(
    runtime: Runtime, name: str, amount: str, reference: str = "", note: str = "", invoice: str = ""
) -> Payment:
    """It settles the invoice that it names, or else the oldest. With a reference, a repeat is harmless."""
    nanos = fields.positive_amount(amount, "amount")
    return await _pay(runtime, name, "topup", nanos, reference, note, fields.check_text(invoice, "invoice"))


async def adjust(runtime: Runtime, name: str, amount: str, reference: str = "", note: str = "") -> Payment:
    """Correct what was paid in, up or down."""
    nanos = parse_amount(amount)
    if not nanos:
        raise FieldError("amount", "it must not be zero.")
    return await _pay(runtime, name, "adjustment", nanos, reference, note)


async def reverse(runtime: Runtime, name: str, payment: str, note: str = "") -> Payment:
    """Take back the top-up with this reference or journal entry number, once. Its invoice is open again."""
    payment, note = fields.check_text(payment, "payment"), fields.check_text(note, "note")
    await catch_up(runtime, name)
    await runtime.exporter.drain()

    def find() -> JournalEntry:
        for entry in runtime.archive.journal_backwards(name) if payment else ():
            if entry.kind == "topup" and payment in (entry.reference, f"#{entry.seq}"):
                return entry
        raise NotFoundError(
            f"{name} has no top-up {payment[:60]!r}. Give its reference, or its entry, like #12."
        )

    entry = await asyncio.to_thread(find)

    def book(wallet: Wallet) -> None:
        book_payment(
            wallet, runtime.rules, "reversal", -entry.amount_nanos, f"#{entry.seq}", note, entry.invoice
        )

    return await _once(runtime, name, "reversal", entry.amount_nanos, f"#{entry.seq}", book, note)


async def charge(runtime: Runtime, name: str, amount: str, reference: str = "", note: str = "") -> Payment:
    """A one-off charge, priced as the plan is. It is on the balance at once, and on the next invoice."""
    return await _extra(runtime, name, fields.positive_amount(amount, "amount"), reference, note)


async def credit(runtime: Runtime, name: str, amount: str, reference: str = "", note: str = "") -> Payment:
    """The opposite of `charge`, as for goodwill."""
    return await _extra(runtime, name, -fields.positive_amount(amount, "amount"), reference, note)


async def _extra(runtime: Runtime, name: str, nanos: int, reference: str, note: str) -> Payment:
    reference, note = fields.check_text(reference, "reference"), fields.check_text(note, "note")
    account, rules = (await catch_up(runtime, name)).existing(), runtime.rules
    places = fields.currency_places(account.currency)
    if nanos != round_nanos(nanos, places):
        raise FieldError("amount", f"an invoice in {account.currency} shows {places} decimals at most.")

    def book(wallet: Wallet) -> None:
        at_us = now_us()
        post_fees(wallet, rules, at_us)
        allowance = allowance_of(wallet, wallet.existing(), "", at_us, rules.catalog, rules.billing)
        tax_nanos = allowance.taxing.tax_on(nanos) if allowance.taxing else 0
        if wallet.existing().prepaid and nanos + tax_nanos > wallet.unreserved_nanos:
            raise ConflictError(
                f"{name} lacks the credit for {format_amount(nanos + tax_nanos)} {account.currency}."
            )
        item = Item(
            kind="charge" if nanos > 0 else "credit",
            description=note or ("One-off charge" if nanos > 0 else "Goodwill credit"),
            month=allowance.month,
            amount_nanos=nanos,
            from_balance=True,
            tax_nanos=tax_nanos,
        )
        wallet.post(item.kind, -nanos, reference, at_us, item.description)
        wallet.post("tax", -tax_nanos, reference, at_us, item.description)
        if standing := load_standing(wallet):
            standing.extras.append(item)
            save_standing(wallet, standing)
        post_fees(wallet, rules, at_us)

    return await _once(runtime, name, "charge" if nanos > 0 else "credit", nanos, reference, book, note)


async def _pay(
    runtime: Runtime, name: str, kind: str, nanos: int, reference: str, note: str, invoice: str = ""
) -> Payment:
    reference, note = fields.check_text(reference, "reference"), fields.check_text(note, "note")
    await catch_up(runtime, name, needs_archive=bool(invoice))

    def book(wallet: Wallet) -> None:
        book_payment(wallet, runtime.rules, kind, nanos, reference, note, invoice)

    return await _once(runtime, name, kind, nanos, reference, book, note, invoice)


async def _once(
    runtime: Runtime,
    name: str,
    kind: str,
    nanos: int,
    reference: str,
    book: Callable[[Wallet], None],
    note: str,
    invoice: str = "",
) -> Payment:
    """A reference is kept for ever, so a repeat is harmless however much later it comes."""
    key = f"{kind}|{name}|{reference or secrets.token_hex(12)}"

    def step(wallet: Wallet) -> Payment:
        wallet.existing()
        if wallet.seen(key):
            if not wallet.seen(f"amount|{nanos}|{key}"):
                raise ConflictError(f"the reference {reference!r} was used before, with another amount.")
            return Payment(wallet.balance_nanos, bool(reference))
        book(wallet)
        wallet.mark(key, forever=bool(reference))
        wallet.mark(f"amount|{nanos}|{key}", forever=bool(reference))
        return Payment(wallet.balance_nanos, False)

    given = {
        "amount": format_amount(abs(nanos) if kind == "credit" else nanos),
        "note": note,
        "invoice": invoice,
    }
    return await runtime.ledger.do(name, recorded(runtime, f"payment.{kind}", step, reference, **given))
