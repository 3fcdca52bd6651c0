"""Working out an open month's invoice. No I/O, and no clock.

Its fees are all that is due so far, less all that earlier invoices billed. That one rule gives the month's
own fees, payment in advance, the refund when a line ends in a paid month, and backdated changes.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from babel.numbers import get_currency_precision
from msgspec.structs import replace

from rater.billing.fees import MonthFees, plan_of_month
from rater.billing.holders import Plans, holders
from rater.billing.invoice import Coverage, Invoice, Item, Taken, TaxLine, Totals, round_nanos
from rater.billing.months import Month
from rater.billing.old_zones import month_start_us, on_same_days
from rater.billing.settings import BillingSettings, InvoiceSettings
from rater.billing.standing import Standing
from rater.billing.taxes import Taxing
from rater.billing.usage import Charge, usage_items
from rater.billing.yearly import as_billed
from rater.errors import RaterError
from rater.ledger.account import Account
from rater.units.money import NANOS

log = logging.getLogger(__name__)

_Fees = dict[str, Item]  # by key


def coverage_of(
    account: Account, plans: Plans, month: Month, closed: Sequence[Invoice], as_of: int
) -> Coverage:
    zone = plan_of_month(account, plans, month).zone
    end_us = month_start_us(account, month.plus(1), zone)
    if not follows(month, closed):
        return Coverage(start_us=month_start_us(account, month, zone), end_us=end_us, as_of=as_of)
    last = closed[-1].coverage
    return Coverage(start_us=last.end_us, end_us=end_us, as_of=as_of, since=last.as_of)


def follows(month: Month, closed: Sequence[Invoice]) -> bool:
    """Whether it is the first open month after a closed one."""
    return bool(closed) and closed[-1].month == str(month.plus(-1))


class Funds(NamedTuple):
    """What an invoice needs to know of the account's wallet."""

    standing: Standing
    unreserved_nanos: int = 0


def draft_invoice(
    account: Account,
    plans: Plans,
    month: Month,
    *,
    closed: Sequence[Invoice],
    coverage: Coverage,
    charges: Iterable[Charge],
    issuer: InvoiceSettings,
    billing: BillingSettings,
    funds: Funds,
) -> Invoice:
    """`closed` holds the account's closed invoices, oldest first, all of earlier months."""
    account = on_same_days(account, plan_of_month(account, plans, month).zone, closed)
    plan, standing = plan_of_month(account, plans, month), funds.standing
    places, posted = get_currency_precision(account.currency), billing.posts(str(month))
    taxing = Taxing(account, plan, month.end_us(plan.zone) - 1)
    fees, assumed = _fees(account, plans, month, closed, places, standing, billing)
    usage_tax = _UsageTax(charges)
    usage, unrated = usage_items(usage_tax, str(month))
    extras = [] if closed and any(item.amount_nanos for item in assumed) else standing.extras
    items = [*fees, *usage, *(replace(item, month=str(month)) for item in extras)]

    bought = [item for item in items if item.from_balance and not item.prepaid_fee]
    paid_fees = {name: pair for name, pair in standing.uninvoiced_fees.items() if name <= str(month)}
    covered = [pair for name, pair in paid_fees.items() if closed or name == str(month)]
    taken = Taken(
        amount_nanos=sum(item.amount_nanos for item in bought) + sum(pair[0] for pair in covered),
        tax_nanos=usage_tax.nanos + sum(item.tax_nanos for item in bought) + sum(pair[1] for pair in covered),
        fees=paid_fees,
        extras=len(extras),
    )
    if account.discount_percent:
        items += _discount(items, account.discount_percent, month, places)
    if account.prepaid and posted:
        most_nanos = taken.amount_nanos + taken.tax_nanos + funds.unreserved_nanos
        items += _rounding_down(items, taxing, places, most_nanos, month)
    totals, taxes = totals_of(items, taxing, places)
    _, money_nanos, credit_nanos = standing.settle()
    paid_nanos = max(0, min(totals.total_nanos, money_nanos))
    credited_nanos = max(0, min(totals.total_nanos - paid_nanos, credit_nanos))
    if account.prepaid and not posted:
        from_credit_nanos = totals_of([item for item in items if item.from_balance], taxing, places)[
            0
        ].total_nanos
        taken, paid_nanos = (
            replace(taken, from_credit_nanos=from_credit_nanos),
            max(0, min(paid_nanos, from_credit_nanos)),
        )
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
        vat_percent=f"{taxing.percent.normalize():f}",
        prices_include_vat=plan.prices_include_vat,
        items=items,
        totals=replace(
            totals,
            paid_nanos=paid_nanos,
            credited_nanos=credited_nanos,
            due_nanos=totals.total_nanos - paid_nanos - credited_nanos,
        ),
        unrated=unrated,
        coverage=coverage,
        assumed=assumed,
        legal_name=account.legal_name,
        country=account.country,
        vat_number=account.vat_number,
        tax_status=account.tax_status,
        taxes=taxes,
        posted=posted,
        taken=taken,
    )


class _UsageTax:
    """Passes the charges on, and adds up the tax that was debited with them."""

    def __init__(self, charges: Iterable[Charge]) -> None:
        self._charges, self.nanos = charges, 0

    def __iter__(self) -> Iterator[Charge]:
        for charge in self._charges:
            if charge.amount_nanos:
                self.nanos += -charge.cdr.tax_nanos if charge.kind == "withdrawn" else charge.cdr.tax_nanos
            yield charge


def _discount(items: list[Item], percent: Decimal, month: Month, places: int) -> list[Item]:
    sum_nanos = round_nanos(sum(item.amount_nanos for item in items), places)
    nanos = -round_nanos(sum_nanos * Fraction(percent) / 100, places)
    description = f"Discount of {percent.normalize():f}%"
    return (
        [Item(kind="discount", description=description, month=str(month), amount_nanos=nanos)]
        if nanos
        else []
    )


def _rounding_down(
    items: list[Item], taxing: Taxing, places: int, most_nanos: int, month: Month
) -> list[Item]:
    """Rounding up must not leave a prepaid account that has spent its last cent owing another."""
    for cents in range(3):
        nanos = -cents * (NANOS // 10**places)
        more = [
            Item(kind="rounding", description="Rounded down", month=str(month), amount_nanos=nanos)
        ] * bool(cents)
        if totals_of([*items, *more], taxing, places)[0].total_nanos <= most_nanos:
            return more
    return []


def _fees(
    account: Account,
    plans: Plans,
    month: Month,
    closed: Sequence[Invoice],
    places: int,
    standing: Standing,
    billing: BillingSettings,
) -> tuple[list[Item], list[Item]]:
    """The fees of this invoice, and those that open invoices before it would have."""

    def fees_of(paid_month: Month, invoiced_in: Month) -> _Fees:
        name, plan = str(paid_month), plan_of_month(account, plans, invoiced_in)
        prepaid = name in standing.prepaid_months
        if paid_month > invoiced_in and (
            prepaid or not plan.terms.in_advance or (account.prepaid and billing.posts(name))
        ):
            return {}
        fees = MonthFees(account, plans, paid_month, places, invoiced_in.end_us(plan.zone))
        items = [as_billed(item, billed, places) for item in fees.items(as_release_1=name <= release_1_until)]
        paid = standing.fees.get(name)
        if paid is None:
            paid = {key: item for key, item in billed.items() if item.month == name}
        # Fees that were paid as they fell due are billed as paid, and those that never were are not.
        due = {item.key: item for item in items if item.from_balance or not prepaid}
        for key, item in paid.items():
            refunded = item.prepaid_fee and item.kind == "one-off" and key not in standing.lasting
            carried = item.prepaid_fee and key in standing.lasting and paid_month <= invoiced_in
            if (prepaid or carried) and not refunded:
                due[key] = item
        return due

    release_1_until = max((invoice.month for invoice in closed if invoice.taken is None), default="")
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


def totals_of(items: list[Item], taxing: Taxing, places: int) -> tuple[Totals, list[TaxLine]]:
    """With nothing paid. Usage keeps its own decimals up to here, and tax is taken on the rounded sum."""
    exact = sum(item.amount_nanos for item in items)
    rounded = round_nanos(exact, places)
    net, taxes = taxing.split(rounded, places)
    tax = sum(line.amount_nanos for line in taxes)
    totals = Totals(
        rounding_nanos=rounded - exact,
        net_nanos=net,
        vat_nanos=tax,
        total_nanos=net + tax,
        paid_nanos=0,
        due_nanos=net + tax,
    )
    return totals, taxes
