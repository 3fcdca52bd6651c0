"""Invoices. They are worked out in the back office, as one may cover a million calls."""

import logging
import tempfile
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import quote

import msgspec
from aiohttp import web
from msgspec import Meta

from rater.accounts.accounts import get_account
from rater.billing.documents import MEDIA_TYPES, invoice_object
from rater.billing.invoice import Invoice, State
from rater.billing.months import Month
from rater.billing.particulars import missing_particulars
from rater.billing.settings import Itemise
from rater.errors import FieldError
from rater.finance import invoices
from rater.finance.invoice_files import save_invoice
from rater.runtime.runtime import Runtime
from rater.web.files import send_file
from rater.web.routes import Desk, PageSize, Query, Routes

log = logging.getLogger(__name__)
routes = Routes("Invoices")

# The printable invoice brings its own style, and may do nothing else.
_DOCUMENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; form-action 'none'"

Writer = Callable[[Path, Runtime], Awaitable[list[str]]]


class InvoiceSummary(msgspec.Struct, kw_only=True):
    """`total` includes VAT. An open invoice is a draft, and has no number."""

    status: Literal["open", "closed"]
    state: Annotated[State | None, Meta(description="Whether a closed invoice is paid.")]
    number: str | None
    credits: Annotated[str | None, Meta(description="Of a credit note: the invoice that it corrects.")]
    account: str
    month: str
    issued: str | None
    pay_by: str | None
    currency: str
    net: str
    vat: str
    total: str
    paid: str
    credited: str
    due: str
    unrated: int


class ClosedInvoice(InvoiceSummary, kw_only=True):
    warnings: Annotated[list[str], Meta(description="What the law requires, and the invoice lacks.")]


class InvoiceDocument(InvoiceSummary, kw_only=True):
    """As `rater invoice --json` prints it."""

    taxes: list[dict[str, str]]
    summary: list[dict[str, Any]]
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
    format: Literal["json", "csv", "html", "pdf"] = "json"
    itemise: Annotated[Itemise | None, Meta(description="`masked` hides the last three digits.")] = None
    number: Annotated[str, Meta(description="A credit note of this month, in place of its invoice.")] = ""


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
    documents={
        "application/json": InvoiceDocument,
        "text/csv": str,
        "text/html": str,
        "application/pdf": bytes,
    },
)
async def show_invoice(
    desk: Desk, account: str, month: str, query: InvoiceQuery, request: web.Request
) -> web.StreamResponse:
    """Show a month's invoice with its calls: the closed one, or else a draft."""
    month = await _checked(desk, account, month)
    name = f"{account}-{query.number or month}"
    return await send_invoice(desk, request, name, query.format, partial(_print, account, month, query))


async def send_invoice(
    desk: Desk, request: web.Request, name: str, file_format: str, write: Writer
) -> web.StreamResponse:
    """A worker runs `write`, which gives the warnings to send with the file."""
    reply = web.StreamResponse(headers={"Content-Security-Policy": _DOCUMENT_POLICY})
    reply.content_type = MEDIA_TYPES[file_format]
    if file_format != "pdf":
        reply.charset = "utf-8"
    if file_format in ("csv", "pdf"):
        file_name = quote(f"{name}.{file_format}", safe="")
        reply.headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{file_name}"
    with tempfile.NamedTemporaryFile(prefix="rater-invoice-") as file:
        for warning in await desk.workers.run(partial(write, Path(file.name))):
            log.warning("An invoice lacks something", extra={"invoice": name, "why": warning})
            reply.headers.add("Rater-Warning", ascii(warning)[1:-1])
        await send_file(request, reply, file)
    return reply


@routes("POST", "/accounts/{account}/invoices/{month}/close")
async def close_invoice(desk: Desk, account: str, month: str, body: Closing) -> ClosedInvoice:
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
    return InvoicePage(
        list(map(invoice_summary, page)), page[-1].number if len(found) > query.limit else None
    )


async def _print(account: str, month: str, query: InvoiceQuery, path: Path, runtime: Runtime) -> list[str]:
    if query.number:
        invoice = await invoices.find_invoice(runtime, account, query.number, month)
    else:
        invoice = await invoices.show_invoice(runtime, account, month)
    return await save_invoice(runtime, invoice, query.format, path, query.itemise)


async def _close(account: str, month: str, how: Closing, runtime: Runtime) -> ClosedInvoice:
    invoice = await invoices.close_invoice(runtime, account, month, early=how.early, first=how.first)
    return msgspec.convert(
        invoice_object(invoice) | {"warnings": missing_particulars(invoice)}, ClosedInvoice
    )


def invoice_summary(invoice: Invoice) -> InvoiceSummary:
    return msgspec.convert(invoice_object(invoice), InvoiceSummary)
