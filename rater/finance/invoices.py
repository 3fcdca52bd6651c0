"""Invoices, as the command line and the HTTP API ask for them. The work is done off the event loop."""

import asyncio
from typing import TextIO

from rater.accounts.accounts import get_account
from rater.billing.documents import write_invoice
from rater.billing.invoice import Invoice
from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.runtime.runtime import Runtime
from rater.units.times import now_us


async def show_invoice(runtime: Runtime, account: str, month: str, *, drain: bool = True) -> Invoice:
    """The closed invoice, or else a draft with all that has been charged so far."""
    wanted = Month.parse(month)
    found = await get_account(runtime, account)
    if drain:
        await runtime.exporter.drain()
    return await asyncio.to_thread(_invoicing(runtime).show, found, wanted)


async def close_invoice(
    runtime: Runtime,
    account: str,
    month: str,
    *,
    early: bool = False,
    first: bool = False,
    drain: bool = True,
) -> Invoice:
    """Number and freeze a month; see `Invoicing.close`."""
    wanted = Month.parse(month)
    found = await get_account(runtime, account)
    if drain:
        await runtime.exporter.drain()
    return await asyncio.to_thread(
        _invoicing(runtime).close, found, wanted, now_us(), early=early, first=first
    )


async def list_invoices(
    runtime: Runtime, account: str | None = None, month: str | None = None
) -> list[Invoice]:
    """The closed invoices, by month and number."""
    wanted = None if month is None else Month.parse(month)
    if account is not None:
        await get_account(runtime, account)
    return await asyncio.to_thread(_invoicing(runtime).closed, account, wanted)


async def print_invoice(runtime: Runtime, invoice: Invoice, file_format: str, stream: TextIO) -> None:
    await asyncio.to_thread(write_invoice, stream, invoice, _invoicing(runtime).charges(invoice), file_format)


def _invoicing(runtime: Runtime) -> Invoicing:
    return Invoicing(runtime.archive, runtime.catalog.get, runtime.settings.invoice)
