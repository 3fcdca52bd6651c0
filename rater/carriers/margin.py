"""Revenue, cost and margin of CDRs, from what was really charged and net of VAT."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from datetime import UTC, tzinfo
from decimal import Decimal
from fractions import Fraction
from functools import cache
from operator import attrgetter
from typing import Literal

import msgspec

from rater.carriers.costs import Costs, included_vat_nanos
from rater.rating.cdr import Cdr
from rater.tariff.compiled import Tariff
from rater.units.money import format_amount
from rater.units.times import to_datetime

Grouping = Literal["trunk", "account", "destination", "day"]
Seller = Callable[[str], Tariff | None]


class MarginRow(msgspec.Struct, kw_only=True):
    """All but the last two figures are of the CDRs whose cost is known. With none, the sums are null."""

    name: str
    currency: str
    cdrs: int
    seconds: int
    revenue: str | None
    cost: str | None
    margin: str | None
    percent: str | None  # of the revenue
    bundled: int  # paid in part or whole by a fee, which is not in the revenue
    unrated: int  # they cost money and brought none
    unknown_cost_cdrs: int
    unknown_cost_revenue: str


class MarginReport(msgspec.Struct):
    """A row for each group and currency, and a total for each currency."""

    by: Grouping
    rows: list[MarginRow]
    totals: list[MarginRow]


@dataclass(slots=True)
class Sums:
    """Those of removed CDRs are stored in this order."""

    cdrs: int = 0
    seconds: int = 0
    revenue_nanos: int = 0
    cost_nanos: int = 0
    bundled: int = 0
    unrated: int = 0
    unknown_cdrs: int = 0
    unknown_nanos: int = 0

    def add(self, cdr: Cdr, net: int) -> None:
        if cdr.cost is None:
            self.unknown_cdrs += 1
            self.unknown_nanos += net
            return
        self.cdrs += 1
        self.seconds += cdr.quantity if cdr.service == "call" else 0
        self.revenue_nanos += net
        self.cost_nanos += cdr.cost.net_nanos
        self.bundled += bool(cdr.bundles)
        self.unrated += cdr.amount_nanos is None

    def include(self, other: "Sums") -> None:
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name) + getattr(other, field.name))

    def row(self, name: str, currency: str) -> MarginRow:
        margin_nanos = self.revenue_nanos - self.cost_nanos
        revenue, cost, margin = (
            format_amount(nanos) if self.cdrs else None
            for nanos in (self.revenue_nanos, self.cost_nanos, margin_nanos)
        )
        tenths = round(Fraction(1000 * margin_nanos, self.revenue_nanos)) if self.revenue_nanos else None
        return MarginRow(
            name=name, currency=currency, cdrs=self.cdrs, seconds=self.seconds, revenue=revenue, cost=cost,
            margin=margin, percent=None if tenths is None else f"{Decimal(tenths).scaleb(-1):f}",
            bundled=self.bundled, unrated=self.unrated, unknown_cost_cdrs=self.unknown_cdrs,
            unknown_cost_revenue=format_amount(self.unknown_nanos),
        )  # fmt: skip


def currency_of(cdr: Cdr) -> str:
    return cdr.cost.currency if cdr.cost else cdr.currency


def net_nanos(cdr: Cdr, seller: Seller) -> int:
    nanos = cdr.net_nanos
    # From before any trunk had a cost plan, so it does not say how much of it is tax.
    if nanos and not (cdr.cost or cdr.included_vat_nanos) and (tariff := seller(cdr.plan)):
        nanos -= included_vat_nanos(tariff, nanos, cdr.answer_us)
    return nanos


def margin_report(
    cdrs: Iterable[Cdr],
    by: Grouping,
    costs: Costs,
    zone: tzinfo = UTC,
    removed: Iterable[tuple[str, str, Sums]] = (),
) -> MarginReport:
    """`removed` holds the sums of CDRs that are gone, each with its group and currency."""
    seller = cache(costs.seller)
    name_of: Callable[[Cdr], str] = (
        (lambda cdr: str(to_datetime(cdr.answer_us, zone).date())) if by == "day" else attrgetter(by)
    )
    groups: dict[tuple[str, str], Sums] = defaultdict(Sums)
    totals: dict[str, Sums] = defaultdict(Sums)
    for name, currency, sums in removed:
        groups[name, currency].include(sums)
        totals[currency].include(sums)
    for cdr in cdrs:
        nanos, currency = net_nanos(cdr, seller), currency_of(cdr)
        groups[name_of(cdr), currency].add(cdr, nanos)
        totals[currency].add(cdr, nanos)
    return MarginReport(
        by,
        [groups[key].row(*key) for key in sorted(groups)],
        [totals[currency].row("Total", currency) for currency in sorted(totals)],
    )
