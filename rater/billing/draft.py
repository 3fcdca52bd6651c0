"""Working out an open month's invoice. No I/O, and no clock.

Its fees are all that is due so far, less all that earlier invoices billed. That one rule gives the month's
own fees, payment in advance, the refund when a line ends in a paid month, and backdated changes.
"""

import logging
from collections.abc import Iterable, Sequence

from babel.numbers import get_currency_precision
from msgspec.structs import replace

from rater.billing.fees import MonthFees, plan_of_month
from rater.billing.holders import Plans, holders
from rater.billing.invoice import Coverage, Invoice, Item, Totals, round_nanos
from rater.billing.months import Month
from rater.billing.settings import InvoiceSettings
from rater.billing.usage import Charge, usage_items
from rater.errors import RaterError
from rater.ledger.account import Account
from rater.tariff.compiled import Tariff

log = logging.getLogger(__name__)

_Fees = dict[str, Item]  # by key


def coverage_of(
    account: Account, plans: Plans, month: Month, closed: Sequence[Invoice], as_of: int
) -> Coverage:
    zone = plan_of_month(account, plans, month).zone
    if not follows(month, closed):
        return Coverage(start_us=month.start_us(zone), end_us=month.end_us(zone), as_of=as_of)
    last = closed[-1].coverage
    return Coverage(start_us=last.end_us, end_us=month.end_us(zone), as_of=as_of, since=last.as_of)


def follows(month: Month, closed: Sequence[Invoice]) -> bool:
    """Whether it is the first open month after a closed one."""
    return bool(closed) and closed[-1].month == str(month.plus(-1))


def draft_invoice(
    account: Account,
    plans: Plans,
    month: Month,
    *,
    closed: Sequence[Invoice],
    coverage: Coverage,
    charges: Iterable[Charge],
    issuer: InvoiceSettings,
) -> Invoice:
    """`closed` holds the account's closed invoices, oldest first, all of earlier months."""
    plan = plan_of_month(account, plans, month)
    places = get_currency_precision(account.currency)
    fees, assumed = _fees(account, plans, month, closed, places)
    usage, unrated = usage_items(charges, str(month))
    items = [*fees, *usage]
    return Invoice(
        issuer=issuer,
        account=account.name,
        address=account.address,
        email=account.email,
        prepaid=account.prepaid,
        month=str(month),
        plan=plan.title or plan.name,
        zone=str(plan.zone),
        currency=account.currency,
        places=places,
        vat_percent=f"{plan.header.vat_percent.normalize():f}",
        prices_include_vat=plan.prices_include_vat,
        items=items,
        totals=_totals(items, plan, places, account.prepaid),
        unrated=unrated,
        coverage=coverage,
        assumed=assumed,
    )


def _fees(
    account: Account, plans: Plans, month: Month, closed: Sequence[Invoice], places: int
) -> tuple[list[Item], list[Item]]:
    """The fees of this invoice, and those that open invoices before it would have."""

    def fees_of(paid_month: Month, invoiced_in: Month) -> _Fees:
        plan = plan_of_month(account, plans, invoiced_in)
        if paid_month > invoiced_in and not plan.terms.in_advance:
            return {}
        items = MonthFees(account, plans, paid_month, places, invoiced_in.end_us(plan.zone)).items()
        return {item.key: item for item in items}

    billed: _Fees = {}
    for item in (item for invoice in closed for item in [*invoice.assumed, *invoice.items] if item.key):
        if item.reversal:
            del billed[item.key]
        else:
            billed[item.key] = item

    zone = plan_of_month(account, plans, month).zone
    past: _Fees = {}
    for earlier in Month.at(min(holder.start_us for holder in holders(account)), zone).until(month):
        try:
            past |= fees_of(earlier, earlier)
        except RaterError as error:
            # A tariff that was retired long ago must not hold up today's invoice.
            log.info(
                "An earlier month's fees stay as billed", extra={"month": str(earlier), "why": str(error)}
            )
            past |= {key: item for key, item in billed.items() if item.month == str(earlier)}

    if account.lines:
        # The months in which the account itself was billed as a line are not undone by its first real one.
        first = str(Month.at(min(line.start_us for line in account.lines.values()), zone))
        own = (item for item in billed.values() if item.kind == "subscription" and not item.line)
        past |= {item.key: item for item in own if item.month < min(first, str(month))}

    assumed: list[Item] = []
    if not follows(month, closed):
        due_before = past | fees_of(month, month.plus(-1))
        assumed, billed = _difference(due_before, billed), due_before
    due = past | fees_of(month, month) | fees_of(month.plus(1), month)
    return _difference(due, billed), assumed


def _difference(due: _Fees, billed: _Fees) -> list[Item]:
    refunds = [
        replace(
            item, description=f"Credit: {item.description}", amount_nanos=-item.amount_nanos, reversal=True
        )
        for key, item in billed.items()
        if key not in due
    ]
    new = [item for key, item in due.items() if key not in billed]
    return sorted([*refunds, *new], key=lambda item: item.month)


def _totals(items: list[Item], plan: Tariff, places: int, prepaid: bool) -> Totals:
    def with_vat(nanos: int) -> tuple[int, int]:
        """The total, and the VAT in it. Usage keeps its own decimals up to here."""
        rounded, percent = round_nanos(nanos, places), plan.vat_percent
        if plan.prices_include_vat:
            return rounded, round_nanos(rounded * percent / (100 + percent), places)
        vat = round_nanos(rounded * percent / 100, places)
        return rounded + vat, vat

    exact = sum(item.amount_nanos for item in items)
    total, vat = with_vat(exact)
    due, _ = with_vat(sum(item.amount_nanos for item in items if not (prepaid and item.from_balance)))
    return Totals(
        rounding_nanos=round_nanos(exact, places) - exact,
        net_nanos=total - vat,
        vat_nanos=vat,
        total_nanos=total,
        paid_nanos=total - due,
        due_nanos=due,
    )
