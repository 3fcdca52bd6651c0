"""The month's end, for all accounts at once."""

from functools import partial

import msgspec

from rater.billing.months import Month
from rater.finance import month_end
from rater.finance.invoices import list_invoices
from rater.finance.month_end import Earnings, Failure, MailOutcome
from rater.runtime.runtime import Runtime
from rater.units.times import format_time, now_us
from rater.web.api.invoices import Closing, InvoiceSummary, invoice_summary
from rater.web.routes import Desk, Routes

routes = Routes("Invoices")


class MonthView(msgspec.Struct):
    """`failures` are the accounts whose invoice cannot be worked out, and which no sum counts."""

    invoices: list[InvoiceSummary]
    earnings: list[Earnings]
    failures: list[Failure]


class MonthEarnings(msgspec.Struct):
    """`at` is when they were worked out."""

    earnings: list[Earnings]
    failures: list[Failure]
    at: str


class MonthClosing(Closing, kw_only=True):
    dry_run: bool = False


class ClosedMonth(msgspec.Struct):
    invoices: list[InvoiceSummary]
    failures: list[Failure]
    warnings: list[str]


class MonthMailing(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    dry_run: bool = False


class MailedMonth(msgspec.Struct):
    mails: list[MailOutcome]


@routes("GET", "/months/{month}")
async def show_month(desk: Desk, month: str) -> MonthView:
    """List a month's invoices, drafts and credit notes, and add up its revenue, fees and margin."""
    return await desk.workers.run(partial(_show, str(Month.parse(month))))


@routes("GET", "/months/{month}/earnings")
async def show_earnings(desk: Desk, month: str) -> MonthEarnings:
    """Add up a month's revenue, fees and margin. Sums that took long are given again for some minutes."""
    month = str(Month.parse(month))
    return await desk.earnings.get(month, partial(desk.workers.run, partial(_earnings, month)))


@routes("POST", "/months/{month}/close")
async def close_month(desk: Desk, month: str, body: MonthClosing) -> ClosedMonth:
    """Close every open invoice of a month. An account that fails is named, and stops no other."""
    return await desk.workers.run(partial(_close, str(Month.parse(month)), body))


@routes("POST", "/months/{month}/mail")
async def mail_month(desk: Desk, month: str, body: MonthMailing) -> MailedMonth:
    """Mail a month's closed invoices and credit notes, each once."""
    job = partial(month_end.mail_month, month=str(Month.parse(month)), dry_run=body.dry_run)
    return MailedMonth(await desk.workers.run(job))


async def _show(month: str, runtime: Runtime) -> MonthView:
    billed = await month_end.month_invoices(runtime, month)
    documents = billed.invoices + [each for each in await list_invoices(runtime, month=month) if each.credits]
    earnings = await month_end.earnings(runtime, month, documents)
    return MonthView(list(map(invoice_summary, documents)), earnings, billed.failures)


async def _earnings(month: str, runtime: Runtime) -> MonthEarnings:
    at, view = format_time(now_us()), await _show(month, runtime)
    return MonthEarnings(view.earnings, view.failures, at)


async def _close(month: str, how: MonthClosing, runtime: Runtime) -> ClosedMonth:
    done = await month_end.close_month(runtime, month, early=how.early, first=how.first, dry_run=how.dry_run)
    return ClosedMonth(list(map(invoice_summary, done.invoices)), done.failures, done.warnings)
