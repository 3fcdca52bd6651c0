"""Invoices, as the command line and the HTTP API ask for them. The work is done off the event loop."""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

from msgspec.structs import replace

from rater.accounts import fields
from rater.accounts.accounts import get_account
from rater.accounts.catching_up import catch_up, catch_up_many, invoicing
from rater.billing.draft import Funds
from rater.billing.invoice import Invoice
from rater.billing.invoicing import OutdatedFundsError
from rater.billing.months import Month
from rater.billing.standing import Standing, load_standing
from rater.errors import NotFoundError, RaterError, StoreDownError
from rater.ledger.account import Account
from rater.ledger.visiting import stored_wallets
from rater.ledger.wallet import Wallet
from rater.runtime.runtime import Runtime
from rater.units.times import now_us


async def show_invoice(runtime: Runtime, account: str, month: str, *, drain: bool = True) -> Invoice:
    """The closed invoice, or else a draft with all that has been charged so far."""
    wanted = Month.parse(month)
    found, wallet = await _with_funds(
        runtime, account, drain, lambda holder, funds: invoicing(runtime).show(holder, wanted, funds)
    )
    return _as_settled([found], wallet)[0]


async def show_invoices(runtime: Runtime, month: str) -> AsyncIterator[tuple[str, Invoice | RaterError]]:
    """What `show_invoice` gives or raises for each account, by name. It works on many at once."""
    wanted, billing = Month.parse(month), invoicing(runtime)

    def show_all(wallets: list[Wallet]) -> dict[str, Invoice]:
        shown = {}
        for wallet in wallets:
            with suppress(RaterError):
                [shown[wallet.name]] = _as_settled(
                    [billing.show(wallet.existing(), wanted, _funds(wallet))], wallet
                )
        return shown

    await runtime.exporter.drain()
    async for wallets in stored_wallets(runtime.ledger, await runtime.ledger.names()):
        shown = {}
        with suppress(RaterError):
            shown = await asyncio.to_thread(show_all, await catch_up_many(runtime, wallets))
        for name in (wallet.name for wallet in wallets):
            found: Invoice | RaterError
            try:
                # One that failed is tried on its own, which gives its error if it has one.
                found = shown.get(name) or await show_invoice(runtime, name, month, drain=False)
            except StoreDownError:
                raise
            except RaterError as error:
                found = error
            yield name, found


async def close_invoice(
    runtime: Runtime,
    account: str,
    month: str,
    *,
    early: bool = False,
    first: bool = False,
    dry_run: bool = False,
    drain: bool = True,
) -> Invoice:
    """Number and freeze a month, and put it on the balance; see `Invoicing.close`."""
    wanted = Month.parse(month)

    def close(holder: Account, funds: Funds) -> Invoice:
        return invoicing(runtime).close(
            holder, wanted, now_us(), funds, early=early, first=first, dry_run=dry_run
        )

    closed, _ = await _with_funds(runtime, account, drain, close)
    return _as_settled([closed], await catch_up(runtime, account, sign=not dry_run))[0]


async def credit_invoice(
    runtime: Runtime, account: str, number: str, amount: str = "", reason: str = "", reference: str = ""
) -> Invoice:
    """Issue a credit note for an amount with tax, or else for all of the invoice that is left."""
    nanos = fields.positive_amount(amount, "amount") if amount else None
    reason = fields.check_text(reason, "reason")
    reference = fields.check_text(reference, "reference") or secrets.token_hex(12)
    await catch_up(runtime, account)
    note = await asyncio.to_thread(
        invoicing(runtime).credit, account, number, nanos, reason, reference, now_us()
    )
    return _as_settled([note], await catch_up(runtime, account, sign=True))[0]


async def list_invoices(
    runtime: Runtime, account: str | None = None, month: str | None = None
) -> list[Invoice]:
    """The closed invoices and credit notes, by month and number."""
    wanted = None if month is None else Month.parse(month)
    if account is not None:
        await get_account(runtime, account)
    found = await asyncio.to_thread(invoicing(runtime).documents, account, wanted)
    by_account: dict[str, list[Invoice]] = defaultdict(list)
    for invoice in found:
        by_account[invoice.account].append(invoice)
    settled: dict[str, Invoice] = {}
    async for wallets in stored_wallets(runtime.ledger, sorted(by_account)):
        for wallet in await catch_up_many(runtime, wallets):
            settled |= {each.number: each for each in _as_settled(by_account[wallet.name], wallet)}
    return [settled.get(invoice.number, invoice) for invoice in found]


async def find_invoice(runtime: Runtime, account: str, number: str, month: str | None = None) -> Invoice:
    """A closed invoice or a credit note."""
    for invoice in await list_invoices(runtime, account, month):
        if invoice.number == number:
            return invoice
    raise NotFoundError(f"{account} has no invoice {number[:60]!r}" + (f" for {month}." if month else "."))


async def _with_funds(
    runtime: Runtime, name: str, drain: bool, work: Callable[[Account, Funds], Invoice]
) -> tuple[Invoice, Wallet]:
    while True:
        wallet = await catch_up(runtime, name)
        if drain:
            await runtime.exporter.drain()
        with suppress(OutdatedFundsError):
            return await asyncio.to_thread(work, wallet.existing(), _funds(wallet)), wallet


def _funds(wallet: Wallet) -> Funds:
    return Funds(load_standing(wallet) or Standing(), wallet.unreserved_nanos)


def _as_settled(invoices: list[Invoice], wallet: Wallet) -> list[Invoice]:
    """With what is paid and due now. Drafts, and the invoices that release 1 closed, stay as they are."""
    if not any(invoice.number for invoice in invoices):
        return invoices
    now = {each.invoice.number: each for each in (load_standing(wallet) or Standing()).settle()[0]}

    def settled(invoice: Invoice) -> Invoice:
        if invoice.credits:
            return replace(invoice, state="paid")
        if not (invoice.taken and (found := now.get(invoice.number))):
            return invoice
        totals = replace(
            invoice.totals,
            paid_nanos=found.paid_nanos,
            credited_nanos=found.credited_nanos,
            due_nanos=found.due_nanos,
        )
        return replace(invoice, totals=totals, state=found.state(now_us()))

    return list(map(settled, invoices))
