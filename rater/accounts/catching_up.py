"""Bringing a wallet up to date with the archive's invoices and with the calendar.

Commands do this before they show or change money, and the daemon does it every hour. It is also how an
account of release 1 gets its `Standing`.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from datetime import UTC
from functools import partial
from itertools import accumulate
from typing import NamedTuple

from rater.accounts.operating import signed
from rater.billing.holders import holders
from rater.billing.invoice import Invoice, Taken
from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.billing.standing import Standing, load_standing, save_standing
from rater.charging.fee_posting import post_fees
from rater.charging.invoice_posting import book_credit_note, book_invoice, chase_invoices
from rater.charging.notices import rearm_balance
from rater.charging.rules import Rules
from rater.errors import NotFoundError, RaterError, StoreDownError
from rater.ledger.account import Account
from rater.ledger.entries import PAYMENTS
from rater.ledger.visiting import do_where_needed, stored_wallets
from rater.ledger.wallet import Wallet
from rater.runtime.runtime import Runtime
from rater.units.times import now_us

# Counts payments, so that one that is made while we read release 1's journal is noticed.
_PAYMENTS_MADE = "payments"


class _Archived(NamedTuple):
    documents: list[tuple[Invoice, Taken]]
    paid_in_nanos: int = 0
    payments_made: int = 0


def invoicing(runtime: Runtime) -> Invoicing:
    settings = runtime.settings
    return Invoicing(runtime.archive, runtime.catalog.get, settings.invoice, settings.billing)


def open_account(wallet: Wallet, rules: Rules, account: Account, from_us: int) -> None:
    """Store a new account, whose fees count from the month of `from_us`."""
    month = _month(rules, account, min(from_us, now_us()))
    wallet.set_account(account)
    save_standing(
        wallet, Standing(first_month=month, posted_until=month if rules.billing.post_fees_from else "")
    )
    post_fees(wallet, rules, now_us())


def _month(rules: Rules, account: Account, at_us: int) -> str:
    try:
        return str(Month.at(at_us, rules.catalog.get(account.plan_at(at_us)).zone))
    except RaterError:
        return str(Month.at(at_us, UTC))


async def catch_up(runtime: Runtime, name: str, needs_archive: bool = True, sign: bool = False) -> Wallet:
    """Gives a copy of the wallet. Without `needs_archive`, an archive that is down is done without.

    With `sign`, the journal names whoever is acting, who has just issued the document that this books.
    """
    wallet = await runtime.ledger.do(name, Wallet.copy)
    while True:
        try:
            step = await prepare_catch_up(runtime, wallet, runtime.rules)
        except StoreDownError:
            if needs_archive:
                raise
            return await runtime.ledger.do(name, partial(_catch_up, runtime.rules, None))
        if (wallet := await runtime.ledger.do(name, signed(step) if sign else step)).standing:
            return wallet


async def catch_up_all(runtime: Runtime) -> AsyncIterator[Wallet]:
    """Gives a copy of every wallet, by name."""
    await runtime.directory.sync()
    async for wallets in stored_wallets(runtime.ledger, runtime.directory.names):
        for wallet in await catch_up_many(runtime, wallets):
            yield wallet


async def catch_up_many(runtime: Runtime, wallets: list[Wallet]) -> list[Wallet]:
    """Takes a batch from `stored_wallets`."""
    ledger, rules = runtime.ledger, runtime.rules
    documents = await asyncio.to_thread(runtime.archive.invoices.counts, [each.name for each in wallets])
    steps: list[tuple[Wallet, Callable[[Wallet], Wallet]]] = []
    async for wallet, count in ledger.pace.each(zip(wallets, documents, strict=True)):
        if (standing := load_standing(wallet)) and standing.documents == count:
            steps.append((wallet, partial(_catch_up, rules, None)))
        else:
            steps.append((wallet, await prepare_catch_up(runtime, wallet, rules)))
    done = await do_where_needed(ledger, steps)
    return [wallet if wallet.standing else await catch_up(runtime, wallet.name) for wallet in done]


async def prepare_catch_up(runtime: Runtime, wallet: Wallet, rules: Rules) -> Callable[[Wallet], Wallet]:
    """The ledger step, with all that it needs from the archive."""
    wallet.existing()
    standing, billing = load_standing(wallet), invoicing(runtime)
    if standing is None:
        await runtime.exporter.drain()

    def read() -> _Archived:
        if standing and standing.documents == runtime.archive.invoices.count(wallet.name):
            return _Archived([])
        new = [
            each for each in billing.documents(wallet.name) if not (standing and standing.find(each.number))
        ]
        documents = [
            (each, billing.taken(each, is_first=n == 0 and standing is None)) for n, each in enumerate(new)
        ]
        if standing:
            return _Archived(documents)
        last_seq, journal = wallet.counters.get("seq", 0), runtime.archive.journal(wallet.name)
        debits = sum(
            each.amount_nanos for each in journal if each.seq <= last_seq and each.kind not in PAYMENTS
        )
        return _Archived(documents, wallet.balance_nanos - debits, wallet.counters.get(_PAYMENTS_MADE, 0))

    return partial(_catch_up, rules, await asyncio.to_thread(read))


def _catch_up(rules: Rules, archived: _Archived | None, wallet: Wallet) -> Wallet:
    account, standing, at_us = wallet.existing(), load_standing(wallet), now_us()
    adopted = standing is None
    if standing is None:
        if archived is None or archived.payments_made != wallet.counters.get(_PAYMENTS_MADE, 0):
            return wallet.copy()
        began_us = min(holder.start_us for holder in holders(account))
        standing = Standing(
            paid_in_nanos=archived.paid_in_nanos, first_month=_month(rules, account, began_us)
        )
    for document, taken in archived.documents if archived else ():
        if document.credits:
            book_credit_note(wallet, standing, document, at_us)
        else:
            book_invoice(wallet, standing, document, taken, at_us)
    if adopted:
        _excuse_release_1(standing)
    save_standing(wallet, standing)
    _follow_up(wallet, rules, at_us)
    return wallet.copy()


def book_payment(
    wallet: Wallet, rules: Rules, kind: str, nanos: int, reference: str, note: str, invoice: str = ""
) -> None:
    """Money that was paid in, or with a negative amount paid back."""
    at_us = now_us()
    post_fees(wallet, rules, at_us)  # a month that is over is not paid from money that came later
    standing = load_standing(wallet)
    named = standing.find(invoice) if standing and invoice else None
    if invoice and not named:
        raise NotFoundError(
            f"{wallet.name} has no invoice {invoice[:60]!r}. `rater invoice --list` shows them."
        )
    wallet.post(kind, nanos, reference, at_us, note, invoice)
    if named:
        named.named_nanos += nanos
    elif standing and kind == "topup":
        _name_oldest(standing, nanos)
    if standing:
        standing.paid_in_nanos += nanos
        save_standing(wallet, standing)
    else:
        wallet.add(_PAYMENTS_MADE, 1)
    _follow_up(wallet, rules, at_us)


def _name_oldest(standing: Standing, nanos: int) -> None:
    """A prepaid invoice's fees that are off the balance are paid by a later payment, not by credit."""
    for entry, _, _, due_nanos in standing.settle()[0]:
        if entry.credit_limit_nanos is not None and (part := min(nanos, due_nanos)) > 0:
            entry.named_nanos += part
        nanos -= max(0, min(nanos, due_nanos))


def _follow_up(wallet: Wallet, rules: Rules, at_us: int) -> None:
    """Pay what waited for money, and start or lift a suspension for overdue invoices."""
    post_fees(wallet, rules, at_us)
    if standing := load_standing(wallet):
        chase_invoices(wallet, standing, rules.billing, at_us)
        save_standing(wallet, standing)
    rearm_balance(wallet, wallet.existing(), rules.low_balance_nanos)


def _excuse_release_1(standing: Standing) -> None:
    """Release 1 told operators to book only the usage part of a payment, and some booked the whole.

    If no more was paid in than the usage, an invoice whose usage is paid counts as paid, unless the payments
    are exactly some whole invoices. So does a prepaid one, whose fees could only be paid outside rater.
    """
    money = standing.paid_in_nanos - standing.elsewhere_paid_nanos
    whole = money in accumulate(each.total_nanos for each in standing.invoices)
    usage_only = not whole and money <= sum(each.booked_nanos for each in standing.invoices)
    for each in standing.invoices:
        prepaid = each.credit_limit_nanos is not None
        if (usage_only or prepaid) and standing.paid_in_nanos > 0 and money >= each.booked_nanos:
            each.excused_nanos = max(0, each.total_nanos - each.booked_nanos)
            each.credit_limit_nanos = None
        money -= each.booked_nanos
