"""Invoices. They are worked out in the back office, as one may cover a million calls."""

import asyncio
import tempfile
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, Literal
from urllib.parse import quote

import msgspec
from aiohttp import web
from msgspec import Meta

from rater.accounts.accounts import get_account
from rater.billing.documents import MEDIA_TYPES, invoice_object
from rater.billing.invoice import Invoice
from rater.billing.months import Month
from rater.errors import FieldError
from rater.finance import invoices
from rater.runtime.runtime import Runtime
from rater.web.routes import Desk, PageSize, Query, Routes

routes = Routes("Invoices")

# The printable invoice brings its own style, and may do nothing else.
_DOCUMENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; form-action 'none'"
_CHUNK_BYTES = 256 * 1024


class InvoiceSummary(msgspec.Struct, kw_only=True):
    """`total` includes VAT. An open invoice is a draft, and has no number."""

    status: Literal["open", "closed"]
    number: str | None
    account: str
    month: str
    issued: str | None
    pay_by: str | None
    currency: str
    net: str
    vat: str
    total: str
    paid: str
    due: str
    unrated: int


class InvoiceDocument(InvoiceSummary, kw_only=True):
    """As `rater invoice --json` prints it."""

    items: list[dict[str, Any]]
    calls: list[dict[str, Any]]


class InvoicesQuery(Query, kw_only=True):
    account: str = ""
    month: str = ""
    limit: PageSize = 100
    cursor: str = ""


class InvoicePage(msgspec.Struct):
    invoices: list[InvoiceSummary]
    cursor: str | None


class InvoiceQuery(Query, kw_only=True):
    format: Literal["json", "csv", "html"] = "json"


class Closing(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    early: Annotated[bool, Meta(description="Close a month that is not over.")] = False
    first: Annotated[bool, Meta(description="Earlier months were billed elsewhere.")] = False


@routes("GET", "/invoices")
async def list_invoices(desk: Desk, query: InvoicesQuery) -> InvoicePage:
    """List closed invoices, by month and number."""
    return await desk.workers.run(partial(_list, query))


@routes(
    "GET",
    "/accounts/{account}/invoices/{month}",
    documents={"application/json": InvoiceDocument, "text/csv": str, "text/html": str},
)
async def show_invoice(
    desk: Desk, account: str, month: str, query: InvoiceQuery, request: web.Request
) -> web.StreamResponse:
    """Show a month's invoice with its calls: the closed one, or else a draft."""
    month = await _checked(desk, account, month)
    reply = web.StreamResponse(headers={"Content-Security-Policy": _DOCUMENT_POLICY})
    reply.content_type, reply.charset = MEDIA_TYPES[query.format], "utf-8"
    if query.format == "csv":
        name = quote(f"{account}-{month}.csv", safe="")
        reply.headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{name}"
    with tempfile.NamedTemporaryFile(prefix="rater-invoice-") as file:
        reply.content_length = await desk.workers.run(
            partial(_print, account, month, query.format, file.name)
        )
        with suppress(ConnectionError):
            await reply.prepare(request)
            while request.method != "HEAD" and (chunk := file.read(_CHUNK_BYTES)):
                await reply.write(chunk)
                await asyncio.sleep(0)
    return reply


@routes("POST", "/accounts/{account}/invoices/{month}/close")
async def close_invoice(desk: Desk, account: str, month: str, body: Closing) -> InvoiceSummary:
    """Number and freeze a month's invoice. Closing it again gives the same one."""
    return await desk.workers.run(partial(_close, account, await _checked(desk, account, month), body))


async def _checked(desk: Desk, account: str, month: str) -> str:
    """What is plainly wrong need not wait its turn."""
    month = str(Month.parse(month))
    await get_account(desk.runtime, account)
    return month


async def _list(query: InvoicesQuery, runtime: Runtime) -> InvoicePage:
    found = await invoices.list_invoices(runtime, query.account or None, query.month or None)
    if query.cursor:
        numbers = [invoice.number for invoice in found]
        if query.cursor not in numbers:
            raise FieldError("cursor", "this is not a cursor. Pass the one that came with the previous page.")
        found = found[numbers.index(query.cursor) + 1 :]
    page = found[: query.limit]
    return InvoicePage(list(map(_summary, page)), page[-1].number if len(found) > query.limit else None)


async def _print(account: str, month: str, file_format: str, path: str, runtime: Runtime) -> int:
    invoice = await invoices.show_invoice(runtime, account, month)
    with open(path, "r+", encoding="utf-8", newline="") as file:
        await invoices.print_invoice(runtime, invoice, file_format, file)
        return file.tell()


async def _close(account: str, month: str, how: Closing, runtime: Runtime) -> InvoiceSummary:
    return _summary(await invoices.close_invoice(runtime, account, month, early=how.early, first=how.first))


def _summary(invoice: Invoice) -> InvoiceSummary:
    return msgspec.convert(invoice_object(invoice), InvoiceSummary)
