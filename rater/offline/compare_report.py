"""A comparison as text, CSV or JSON."""

from collections.abc import Iterator

from rater.offline.compare import Comparison, Destination, PlanSum, Traffic
from rater.tariff.compiled import Tariff
from rater.units.money import format_amount


def _amount(tariff: Tariff, traffic: Traffic, priced: PlanSum) -> str:
    return "" if 0 < traffic.records == priced.unrated else format_amount(priced.amount_nanos, tariff.places)


def _basis(tariff: Tariff) -> str:
    return tariff.currency + (" with VAT" if tariff.prices_include_vat else "")


class ComparisonReport:
    def __init__(self, comparison: Comparison, plan_names: list[str]) -> None:
        self._comparison = comparison
        self._plans = list(enumerate(zip(plan_names, comparison.plans, strict=True)))
        self._dearest_first = sorted(
            comparison.destinations.items(), key=lambda pair: (-pair[1].plans[0].amount_nanos, pair[0])
        )

    def _margin(self, traffic: Traffic, position: int) -> str:
        nanos = self._comparison.margin_nanos(traffic, position)
        return "" if nanos is None else format_amount(nanos, self._comparison.plans[position].places)

    def _figures(self, traffic: Traffic) -> dict[str, object]:
        cost = self._comparison.cost
        plans = {
            name: {"amount": _amount(tariff, traffic, traffic.plans[at]) or None}
            | {"unrated": traffic.plans[at].unrated}
            | ({"margin": self._margin(traffic, at) or None} if cost else {})
            for at, (name, tariff) in self._plans
        }
        figures: dict[str, object] = {"records": traffic.records, "plans": plans}
        if cost:
            figures["cost"] = {
                "amount": _amount(cost, traffic, traffic.cost) or None,
                "unrated": traffic.cost.unrated,
            }
        return figures

    def _named(self, destination: Destination) -> dict[str, object]:
        named: dict[str, object] = {"destination": destination.name, "service": destination.service}
        return named | ({"carrier_destination": destination.carrier_name} if self._comparison.cost else {})

    def as_json(self) -> dict[str, object]:
        report: dict[str, object] = {
            "plans": {
                name: {"currency": tariff.currency, "includes_vat": tariff.prices_include_vat}
                for _, (name, tariff) in self._plans
            },
            "destinations": [
                self._named(destination) | {"quantity": traffic.quantity} | self._figures(traffic)
                for destination, traffic in self._dearest_first
            ],
            "total": self._figures(self._comparison.total()),
        }
        if self._comparison.cost:
            report["cost_currency"] = self._comparison.cost.currency
            report["losses"] = [
                self._named(destination) | {"plan": name, "margin": format_amount(nanos, tariff.places)}
                for at, (name, tariff) in self._plans
                for destination, nanos in self._comparison.losses(at)
            ]
        return report

    def _cells(self, destination: Destination, traffic: Traffic) -> dict[str, str]:
        cost = self._comparison.cost
        cells = {key: str(value) for key, value in self._named(destination).items()}
        cells |= {
            "records": str(traffic.records),
            "quantity": str(traffic.quantity) if destination.service else "",
        }
        for at, (name, tariff) in self._plans:
            cells[f"{name} ({_basis(tariff)})"] = _amount(tariff, traffic, traffic.plans[at])
        if cost:
            cells[f"cost ({_basis(cost)})"] = _amount(cost, traffic, traffic.cost)
            cells |= {f"margin {name}": self._margin(traffic, at) for at, (name, _) in self._plans}
        return cells

    def as_rows(self) -> list[list[str]]:
        """A header, a row for each destination, and the total."""
        total = Destination("Total", "", ""), self._comparison.total()
        rows = [self._cells(*pair) for pair in [*self._dearest_first, total]]
        return [list(rows[0]), *(list(row.values()) for row in rows)]

    def losses_in_words(self) -> Iterator[str]:
        for at, (name, tariff) in self._plans if self._comparison.cost else []:
            losses = self._comparison.losses(at)
            yield (
                f"\nSold at a loss on {name}:"
                if losses
                else f"\n{name} sells every destination at cost or above."
            )
            for destination, nanos in losses:
                amount = f"{format_amount(nanos, tariff.places)} {tariff.currency}"
                yield f"  {destination.name} / {destination.carrier_name}, {destination.service}: {amount}"

    def gaps(self) -> Iterator[str]:
        """A total that leaves records out looks cheaper than it is."""
        total = self._comparison.total()
        names = [*(name for _, (name, _) in self._plans), "The cost"]
        for name, priced in zip(names, [*total.plans, total.cost], strict=True):
            if priced.unrated:
                yield f"{name} has no price for {priced.unrated:,} of {total.records:,} records."
