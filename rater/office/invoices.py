"""Invoices, as the command line and the HTTP API ask for them. The work is done off the event loop."""

import asyncio
from typing import TextIO

from rater.billing.documents import write_invoice
from rater.billing.invoice import Invoice
from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.office.accounts import get_account
from rater.office.office import Office
from rater.times import now_us


async def show_invoice(office: Office, account: str, month: str, *, drain: bool = True) -> Invoice:
    """The closed invoice, or else a draft with all that has been charged so far."""
    wanted = Month.parse(month)
    found = await get_account(office, account)
    if drain:
        await office.exporter.drain()
    return await asyncio.to_thread(_invoicing(office).show, found, wanted)


async def close_invoice(
    office: Office, account: str, month: str, *, early: bool = False, first: bool = False, drain: bool = True
) -> Invoice:
    """Number and freeze a month; see `Invoicing.close`."""
    wanted = Month.parse(month)
    found = await get_account(office, account)
    if drain:
        await office.exporter.drain()
    return await asyncio.to_thread(
        _invoicing(office).close, found, wanted, now_us(), early=early, first=first
    )


async def list_invoices(
    office: Office, account: str | None = None, month: str | None = None
) -> list[Invoice]:
    """The closed invoices, by month and number."""
    wanted = None if month is None else Month.parse(month)
    if account is not None:
        await get_account(office, account)
    return await asyncio.to_thread(_invoicing(office).closed, account, wanted)


async def print_invoice(office: Office, invoice: Invoice, file_format: str, stream: TextIO) -> None:
    await asyncio.to_thread(write_invoice, stream, invoice, _invoicing(office).charges(invoice), file_format)


def _invoicing(office: Office) -> Invoicing:
    return Invoicing(office.archive, office.catalog.get, office.settings.invoice)
