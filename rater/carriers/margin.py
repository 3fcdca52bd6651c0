"""Revenue, cost and margin of CDRs, from what was really charged and net of VAT."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, tzinfo
from decimal import Decimal
from fractions import Fraction
from functools import cache
from operator import attrgetter
from typing import Literal

import msgspec

from rater.carriers.costs import Costs, included_vat_nanos
from rater.rating.cdr import Cdr
from rater.units.money import format_amount
from rater.units.times import to_datetime

Grouping = Literal["trunk", "account", "destination", "day"]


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
class _Sums:
    cdrs: int = 0
    seconds: int = 0
    revenue_nanos: int = 0
    cost_nanos: int = 0
    bundled: int = 0
    unrated: int = 0
    unknown_cdrs: int = 0
    unknown_nanos: int = 0

    def add(self, cdr: Cdr, net_nanos: int) -> None:
        if cdr.cost is None:
            self.unknown_cdrs += 1
            self.unknown_nanos += net_nanos
            return
        self.cdrs += 1
        self.seconds += cdr.quantity if cdr.service == "call" else 0
        self.revenue_nanos += net_nanos
        self.cost_nanos += cdr.cost.net_nanos
        self.bundled += bool(cdr.bundles)
        self.unrated += cdr.amount_nanos is None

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


def margin_report(cdrs: Iterable[Cdr], by: Grouping, costs: Costs, zone: tzinfo = UTC) -> MarginReport:
    seller = cache(costs.seller)
    name_of: Callable[[Cdr], str] = (
        (lambda cdr: str(to_datetime(cdr.answer_us, zone).date())) if by == "day" else attrgetter(by)
    )
    groups: dict[tuple[str, str], _Sums] = defaultdict(_Sums)
    totals: dict[str, _Sums] = defaultdict(_Sums)
    for cdr in cdrs:
        net_nanos = cdr.net_nanos
        # From before any trunk had a cost plan, so it does not say how much of it is tax.
        if net_nanos and not (cdr.cost or cdr.included_vat_nanos) and (tariff := seller(cdr.plan)):
            net_nanos -= included_vat_nanos(tariff, net_nanos, cdr.answer_us)
        currency = cdr.cost.currency if cdr.cost else cdr.currency
        groups[name_of(cdr), currency].add(cdr, net_nanos)
        totals[currency].add(cdr, net_nanos)
    return MarginReport(
        by,
        [groups[key].row(*key) for key in sorted(groups)],
        [totals[currency].row("Total", currency) for currency in sorted(totals)],
    )
