"""Working out an open month's invoice. No I/O, and no clock."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from babel.numbers import get_currency_precision
from msgspec.structs import replace

from rater.billing.fees import plan_of_month
from rater.billing.holders import Plans
from rater.billing.invoice import Coverage, Invoice, Item, Taken, TaxLine, Totals, round_nanos
from rater.billing.months import Month
from rater.billing.old_zones import month_start_us, on_same_days
from rater.billing.settings import BillingSettings, InvoiceSettings
from rater.billing.standing import Standing
from rater.billing.taxes import Taxing
from rater.billing.unbilled import FeeHistory, follows
from rater.billing.usage import Charge, usage_items
from rater.ledger.account import Account
from rater.units.money import NANOS


def coverage_of(
    account: Account, plans: Plans, month: Month, closed: Sequence[Invoice], as_of: int
) -> Coverage:
    zone = plan_of_month(account, plans, month).zone
    end_us = month_start_us(account, month.plus(1), zone)
    if not follows(month, closed):
        return Coverage(start_us=month_start_us(account, month, zone), end_us=end_us, as_of=as_of)
    last = closed[-1].coverage
    return Coverage(start_us=last.end_us, end_us=end_us, as_of=as_of, since=last.as_of)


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
    fees, assumed, fee_basis = FeeHistory(account, plans, closed, places, standing, billing).unbilled(month)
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
        # That includes the fees that it paid before they were taken off the balance.
        net_nanos, on_it = taxing.split(round_nanos(taken.amount_nanos, places), places)
        from_credit_nanos = net_nanos + sum(line.amount_nanos for line in on_it)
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
        fee_basis=fee_basis,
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
