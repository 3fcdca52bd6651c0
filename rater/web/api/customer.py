"""What a customer's token sees. The account comes from the token, so no request can name another.

Each reply is a Struct of its own that lists its fields, so a field that is added elsewhere stays hidden.
"""

import asyncio
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from aiohttp import web
from msgspec import Meta

from rater.accounts import views
from rater.accounts.accounts import get_account
from rater.billing.documents import invoice_object
from rater.billing.invoice import State
from rater.billing.itemisation import masked_call
from rater.billing.months import Month
from rater.errors import FieldError, RaterError
from rater.finance import invoices
from rater.finance.invoice_files import save_invoice
from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr, bundle_name
from rater.rating.quote import explain
from rater.records.formats import cdr_object
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.units.times import now_us, parse_time
from rater.web.api.invoices import send_invoice
from rater.web.api.prices import Direction, Quantity, Roaming, Service
from rater.web.reading import with_plus
from rater.web.replies import RefusedError
from rater.web.routes import Desk, PageSize, Query, Routes
from rater.web.tokens import Token

routes = Routes("A customer's own account", for_customers=True)


class OwnBundle(msgspec.Struct):
    """`size` and `left` are null for an unlimited bundle."""

    bundle: str
    line: str
    unit: str
    size: int | None
    used: int
    left: int | None


class OwnLine(msgspec.Struct):
    name: str
    numbers: list[str]
    end: str | None


class OwnAccount(msgspec.Struct):
    name: str
    plan: str
    currency: str
    prepaid: bool
    balance: str
    available: str | None
    owed: str
    spent_this_month: str
    suspended: bool
    incomplete: Annotated[bool, Meta(description="The bundles and the spending cannot be worked out now.")]
    end: str | None
    bundles: list[OwnBundle]
    lines: list[OwnLine]


class OwnCall(msgspec.Struct):
    """A call, message or data session. `amount` is null while it has no price."""

    answer: str
    line: str
    service: str
    direction: str
    roaming: str
    number: str
    destination: str
    quantity: int
    billed: int
    bundles: list[str]
    estimated: bool
    amount: str | None
    currency: str


class OwnCallsQuery(Query, kw_only=True):
    start: str = msgspec.field(default="", name="from")
    end: Annotated[str, Meta(description="Exclusive.")] = msgspec.field(default="", name="to")
    limit: PageSize = 100
    cursor: str = ""


class OwnCalls(msgspec.Struct):
    calls: list[OwnCall]
    cursor: str | None


class OwnQuoteQuery(Query, kw_only=True):
    number: str = ""
    quantity: Quantity
    line: Annotated[str, Meta(description="Its add-ons count, besides the account's.")] = ""
    at: Annotated[str, Meta(description="The answer; with no offset, in the plan's zone.")] = ""
    caller: str = ""
    service: Service = "call"
    direction: Direction = "out"
    roaming: Roaming = ""


class OwnQuote(msgspec.Struct):
    amount: str
    currency: str
    vat_included: bool
    vat_percent: str
    tax_name: str
    number: str
    destination: str
    band: str
    price: str
    service_price: str
    increment: str
    quantity: int
    billed: int
    bundle: str


class OwnInvoice(msgspec.Struct):
    """`credits` makes it a credit note for the invoice with that number."""

    number: str
    month: str
    credits: str | None
    issued: str | None
    pay_by: str | None
    state: State | None
    currency: str
    net: str
    vat: str
    total: str
    paid: str
    credited: str
    due: str


class OwnInvoices(msgspec.Struct):
    invoices: list[OwnInvoice]


class OwnInvoiceQuery(Query, kw_only=True):
    format: Literal["pdf", "html"] = "pdf"
    number: Annotated[str, Meta(description="A credit note of this month, in place of its invoice.")] = ""


@routes("GET", "/my/account")
async def show_own_account(desk: Desk, holder: Token) -> OwnAccount:
    """Show the balance, bundles and lines."""
    async with desk.requests.turn():
        view = await views.show_account(desk.runtime, holder.account)
        try:
            title = (await desk.runtime.tariff(view.plan)).title
        except RaterError:
            title = ""  # the balance is still worth showing
    # `view.plan` can be a path, and the reasons for a suspension or a problem are for the operator.
    shown = {"plan": title, "suspended": bool(view.suspended), "incomplete": bool(view.problem)}
    return await asyncio.to_thread(lambda: msgspec.convert(msgspec.to_builtins(view) | shown, OwnAccount))


@routes("GET", "/my/calls")
async def list_own_calls(desk: Desk, holder: Token, query: OwnCallsQuery) -> OwnCalls:
    """List calls, messages and data sessions, the last answered first."""
    wanted = CdrFilter(
        account=holder.account,
        from_us=parse_time(with_plus(query.start), "from") if query.start else None,
        to_us=parse_time(with_plus(query.end), "to") if query.end else None,
    )
    masked = desk.runtime.settings.invoice.itemise == "masked"

    def search() -> OwnCalls:
        page = desk.runtime.archive.search(wanted, query.limit, query.cursor or None)
        return OwnCalls([_own_call(cdr, masked) for cdr in page.cdrs], page.cursor)

    return await desk.searches.run(search)


@routes("GET", "/my/quote")
async def own_quote(desk: Desk, holder: Token, query: OwnQuoteQuery) -> OwnQuote:
    """Price a call, message or data session by the account's plan and add-ons.

    What is left in the bundles does not count.
    """
    if not query.number.strip() and query.service != "data" and query.direction == "out":
        raise RefusedError("invalid", "number: it is missing.", "number")
    account = await get_account(desk.runtime, holder.account)
    if query.line and query.line not in account.lines:
        raise FieldError("line", f"your account has no line {query.line[:80]!r}.")
    held = [*account.addons, *(account.lines[query.line].addons if query.line else ())]

    def priced() -> OwnQuote:
        zone = desk.runtime.catalog.get(account.plan_at(now_us())).zone
        start_us = parse_time(with_plus(query.at), "at", zone) if query.at else now_us()
        tariff = desk.runtime.catalog.get(account.plan_at(start_us))
        usage = Usage(
            start_us, with_plus(query.number), query.quantity, query.service, query.direction,
            with_plus(query.caller), query.roaming.upper(),
        )  # fmt: skip
        addons = frozenset(each.addon for each in held if each.active(start_us))
        quote = explain(tariff, usage, addons.intersection(tariff.terms.addons), tell_markup=False)
        return msgspec.convert(quote, OwnQuote)

    return await desk.lookups.run(priced)


@routes("GET", "/my/invoices")
async def list_own_invoices(desk: Desk, holder: Token) -> OwnInvoices:
    """List the closed invoices and the credit notes, the latest month first."""
    async with desk.requests.turn():
        found = await invoices.list_invoices(desk.runtime, holder.account)
        return await asyncio.to_thread(
            lambda: OwnInvoices([msgspec.convert(invoice_object(each), OwnInvoice) for each in found[::-1]])
        )


@routes("GET", "/my/invoices/{month}", documents={"application/pdf": bytes, "text/html": str})
async def show_own_invoice(
    desk: Desk, holder: Token, month: str, query: OwnInvoiceQuery, request: web.Request
) -> web.StreamResponse:
    """Give a closed invoice or a credit note as a document."""
    month = str(Month.parse(month))
    async with desk.requests.turn():
        found = await invoices.list_invoices(desk.runtime, holder.account, month)
    numbers = [
        each.number for each in found if (each.number == query.number if query.number else not each.credits)
    ]
    if not numbers:
        raise RefusedError("not-found", f"your account has no such invoice for {month}.")
    write = partial(_print, holder.account, month, numbers[0], query.format)
    async with desk.customer_invoices.turn():
        return await send_invoice(desk, request, f"{holder.account}-{numbers[0]}", query.format, write)


async def _print(account: str, month: str, number: str, form: str, path: Path, runtime: Runtime) -> list[str]:
    invoice = await invoices.find_invoice(runtime, account, number, month)
    await save_invoice(runtime, invoice, form, path)
    return []  # warnings are for the operator


def _own_call(cdr: Cdr, masked: bool) -> OwnCall:
    call: dict[str, Any] = {**cdr_object(cdr), "bundles": [bundle_name(key) for key in cdr.bundles]}
    return msgspec.convert(masked_call(call) if masked else call, OwnCall)
