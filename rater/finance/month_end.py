"""A month of all accounts: what it brings in, and closing and mailing its invoices."""

from collections import Counter
from collections.abc import Awaitable, Callable
from fractions import Fraction
from typing import NamedTuple

import msgspec

from rater.billing.en16931 import en16931_warnings
from rater.billing.invoice import Invoice, round_nanos
from rater.billing.invoicing import SkippedMonthError
from rater.billing.months import Month
from rater.billing.particulars import missing_particulars
from rater.errors import FieldError, RaterError, StoreDownError
from rater.finance.invoice_mail import InvoiceMailer
from rater.finance.invoices import close_invoice, list_invoices, show_invoices
from rater.finance.margins import margins
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount, parse_amount


class Failure(msgspec.Struct):
    account: str
    error: str


class Billed(NamedTuple):
    invoices: list[Invoice]
    failures: list[Failure]
    warnings: list[str]


class Earnings(msgspec.Struct, kw_only=True):
    """Net of tax and credit notes. `cost` and `margin` are null if no CDR has a known cost."""

    currency: str
    revenue: str
    fees: str  # the part of the revenue that is for lines, numbers and add-ons
    cost: str | None
    margin: str | None
    unknown_cost_cdrs: int


class MailOutcome(msgspec.Struct):
    account: str
    number: str
    outcome: str
    detail: str
    warnings: list[str]


async def for_each_invoice(
    runtime: Runtime, month: str, work: Callable[[Invoice], Awaitable[None]], fail: Callable[[Failure], None]
) -> None:
    """Work on the closed invoice or the draft of each account that has something to bill.

    An account that fails costs no other.
    """
    async for account, found in show_invoices(runtime, month):
        try:
            if isinstance(found, RaterError):
                raise found
            if found.number or found.unrated or any(item.is_shown for item in found.items):
                await work(found)
        except SkippedMonthError:
            continue
        except StoreDownError:
            raise
        except RaterError as error:
            fail(Failure(account, str(error)))


def closing_warnings(closed: Invoice) -> list[str]:
    return [*missing_particulars(closed), *en16931_warnings(closed)]


async def month_invoices(runtime: Runtime, month: str) -> Billed:
    done = Billed([], [], [])

    async def keep(found: Invoice) -> None:
        done.invoices.append(found)

    await for_each_invoice(runtime, month, keep, done.failures.append)
    return done


async def close_month(runtime: Runtime, month: str, *, early: bool, first: bool, dry_run: bool) -> Billed:
    """Gives the invoices that were still open."""
    done = Billed([], [], [])

    async def close(draft: Invoice) -> None:
        if not draft.number:
            closed = await close_invoice(
                runtime, draft.account, month, early=early, first=first, dry_run=dry_run, drain=False
            )
            done.invoices.append(closed)
            done.warnings.extend(closing_warnings(closed))

    await for_each_invoice(runtime, month, close, done.failures.append)
    return done._replace(warnings=list(dict.fromkeys(done.warnings)))


async def mail_month(runtime: Runtime, month: str, dry_run: bool) -> list[MailOutcome]:
    mailer, outcomes = InvoiceMailer(runtime, dry_run=dry_run), []
    for invoice in await list_invoices(runtime, month=month):
        try:
            outcome, detail, warnings = await mailer.mail(invoice)
        except StoreDownError:
            raise
        except RaterError as error:
            outcome, detail, warnings = "failed", str(error), ()
        outcomes.append(MailOutcome(invoice.account, invoice.number, outcome, detail, list(warnings)))
    return outcomes


async def earnings(runtime: Runtime, month: str, documents: list[Invoice]) -> list[Earnings]:
    """`documents` are the month's invoices and credit notes."""
    if not documents:
        return []
    zone = Counter(each.zone for each in documents).most_common(1)[0][0]
    days = str(Month.parse(month).first_day), str(Month.parse(month).plus(1).first_day)
    try:
        report = await margins(runtime, "trunk", *days, zone)
    except FieldError:  # of removed CDRs, only the sums of days in UTC are left
        report = await margins(runtime, "trunk", *days)
    costs, rows = {total.currency: total for total in report.totals}, []
    for currency in sorted({each.currency for each in documents}):
        own = [each for each in documents if each.currency == currency]
        places, total = own[0].places, costs.get(currency)
        net = sum(each.totals.net_nanos for each in own)
        cost = round_nanos(parse_amount(total.cost), places) if total and total.cost else None
        rows.append(
            Earnings(
                currency=currency,
                revenue=format_amount(net, places),
                fees=format_amount(sum(map(_net_fees_nanos, own)), places),
                cost=None if cost is None else format_amount(cost, places),
                margin=None if cost is None else format_amount(net - cost, places),
                unknown_cost_cdrs=total.unknown_cost_cdrs if total else 0,
            )
        )
    return rows


def _net_fees_nanos(invoice: Invoice) -> int:
    """The fees' share of the net sum, so that included tax and the account's discount come off them too."""
    items = [item for item in invoice.items if item.key or item.kind not in ("discount", "rounding")]
    whole = sum(item.amount_nanos for item in items)
    fees = sum(item.amount_nanos for item in items if item.key)
    return round_nanos(Fraction(fees * invoice.totals.net_nanos, whole), invoice.places) if whole else 0
