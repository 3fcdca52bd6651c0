"""What the same traffic costs on several plans, and what each leaves over a carrier's cost."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import msgspec

from rater.carriers.costs import included_vat_nanos
from rater.offline.trial_bundles import LineUsage, amounts_in_turn, may_be_bundled
from rater.pricing.match import match, normalise
from rater.pricing.usage import Usage
from rater.rating.rate import rate_alone
from rater.readers.sheets.blocks import Problem
from rater.readers.usage.record import UsageRecord
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff

NO_PRICE = "(no price)"


class Destination(msgspec.Struct, frozen=True, order=True):
    name: str  # as the first plan with a price calls it
    carrier_name: str  # a deck is finer than a price list, and a loss can hide in an average
    service: str


@dataclass(slots=True)
class PlanSum:
    amount_nanos: int = 0
    unrated: int = 0
    # Only of the records that both the plan and the carrier price, so that the two can be subtracted.
    sold_nanos: int = 0  # both without tax
    bought_nanos: int = 0

    def add(self, other: "PlanSum") -> None:
        self.amount_nanos += other.amount_nanos
        self.unrated += other.unrated
        self.sold_nanos += other.sold_nanos
        self.bought_nanos += other.bought_nanos


@dataclass(slots=True)
class Traffic:
    plans: list[PlanSum]
    cost: PlanSum = field(default_factory=PlanSum)
    records: int = 0
    quantity: int = 0

    def add(self, other: "Traffic") -> None:
        self.records += other.records
        self.quantity += other.quantity
        for ours, theirs in zip([*self.plans, self.cost], [*other.plans, other.cost], strict=True):
            ours.add(theirs)


class Bundled(NamedTuple):
    """A record that one plan may pay from a bundle. Its amount is known once all records are in order."""

    use: LineUsage
    position: int  # of the plan
    destination: Destination
    has_cost: bool


Measured = tuple[dict[Destination, Traffic], list[Bundled]]


def _net(tariff: Tariff, amount_nanos: int, usage: Usage) -> int:
    return amount_nanos - included_vat_nanos(tariff, amount_nanos, usage.start_us)


@dataclass
class Comparison:
    plans: list[Tariff]
    cost: Tariff | None = None
    exchange_rate: Fraction = Fraction(1)  # what one unit of the cost's currency is in the plans'
    destinations: dict[Destination, Traffic] = field(default_factory=dict)
    _bundled: list[Bundled] = field(default_factory=list)

    def _no_traffic(self) -> Traffic:
        return Traffic([PlanSum() for _ in self.plans])

    def measure(self, records: list[UsageRecord], refused: list[Problem]) -> Measured:
        found: dict[Destination, Traffic] = {}
        bundled: list[Bundled] = []
        home = self.plans[0]
        has_bundles = [any(each.size is not None for each in plan.terms.bundles) for plan in self.plans]
        for record in records:
            usage = record.usage
            # Read once, so that 0612345678 is the same number to a foreign plan and to a deck.
            number, mark, parameters = usage.number.partition(";")
            usage.number = normalise(home, number, usage.caller) + mark + parameters
            usage.caller = usage.caller and normalise(home, usage.caller)
            cdrs = [rate_alone("", plan, usage) for plan in self.plans]
            cost = rate_alone("", self.cost, usage) if self.cost else None
            cost_nanos = cost.amount_nanos if cost else None
            if record.only_if_priced and not cost_nanos and not any(cdr.amount_nanos for cdr in cdrs):
                continue
            destination = Destination(
                next((cdr.destination for cdr in cdrs if cdr.amount_nanos is not None), NO_PRICE),
                "" if cost is None else NO_PRICE if cost_nanos is None else cost.destination,
                usage.service,
            )
            traffic = found.get(destination) or found.setdefault(destination, self._no_traffic())
            traffic.records += 1
            traffic.quantity += usage.quantity
            traffic.cost.amount_nanos += cost_nanos or 0
            traffic.cost.unrated += cost is not None and cost_nanos is None
            for position, (cdr, plan) in enumerate(zip(cdrs, traffic.plans, strict=True)):
                if (
                    has_bundles[position]
                    and cdr.amount_nanos is not None
                    and may_be_bundled(match(self.plans[position], usage), usage.service)
                ):
                    use = LineUsage(record.account, record.line or record.endpoint, usage)
                    bundled.append(Bundled(use, position, destination, cost_nanos is not None))
                    cdr.amount_nanos = 0
                plan.amount_nanos += cdr.amount_nanos or 0
                plan.unrated += cdr.amount_nanos is None
                if cdr.amount_nanos is not None and cost_nanos is not None and self.cost:
                    plan.sold_nanos += _net(self.plans[position], cdr.amount_nanos, usage)
                    plan.bought_nanos += _net(self.cost, cost_nanos, usage)
        return found, bundled

    def add(self, measured: Measured) -> None:
        for destination, traffic in measured[0].items():
            self.destinations.setdefault(destination, self._no_traffic()).add(traffic)
        self._bundled += measured[1]

    def use_bundles(self, catalog: Catalog) -> None:
        """After the last `add`: charge what the bundles do not pay."""
        waiting, self._bundled = sorted(self._bundled, key=lambda each: each.use.usage.start_us), []
        for position, tariff in enumerate(self.plans):
            own = [each for each in waiting if each.position == position]
            amounts = amounts_in_turn(catalog, tariff, [each.use for each in own])
            for each, amount_nanos in zip(own, amounts, strict=True):
                plan = self.destinations[each.destination].plans[position]
                plan.amount_nanos += amount_nanos
                plan.sold_nanos += _net(tariff, amount_nanos, each.use.usage) if each.has_cost else 0

    def total(self) -> Traffic:
        total = self._no_traffic()
        for traffic in self.destinations.values():
            total.add(traffic)
        return total

    def margin_nanos(self, traffic: Traffic, position: int) -> int | None:
        """Net of VAT, in the plan's currency. None where nothing has both a price and a cost."""
        plan = traffic.plans[position]
        if self.cost is None or traffic.records in (plan.unrated, traffic.cost.unrated):
            return None
        return round(plan.sold_nanos - plan.bought_nanos * self.exchange_rate)

    def losses(self, position: int) -> list[tuple[Destination, int]]:
        """The destinations that a plan sells below cost, worst first."""
        margins = [
            (key, self.margin_nanos(traffic, position) or 0) for key, traffic in self.destinations.items()
        ]
        return sorted((pair for pair in margins if pair[1] < 0), key=lambda pair: (pair[1], pair[0]))
