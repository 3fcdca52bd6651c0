"""The metrics of what carriers charge, by trunk."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from rater.rating.cdr import Cdr
from rater.units.money import NANOS

# A trunk's name comes from outside, and a pattern can match any number of them.
_MAX_TRUNKS = 200


class MarginMetrics:
    def __init__(self) -> None:
        self._revenue_nanos: Counter[tuple[str, str]] = Counter()
        self._cost_nanos: Counter[tuple[str, str]] = Counter()
        self._losses = self._unknown = 0

    def count(self, cdr: Cdr) -> None:
        """One that went by a trunk."""
        if cdr.cost is None:
            self._unknown += 1
            return
        key = cdr.trunk, cdr.cost.currency
        if len(self._cost_nanos) >= _MAX_TRUNKS and key not in self._cost_nanos:
            key = "other", cdr.cost.currency
        self._revenue_nanos[key] += cdr.net_nanos
        self._cost_nanos[key] += cdr.cost.net_nanos
        self._losses += cdr.sold_at_a_loss

    def collect(self) -> Iterator[Metric]:
        labels = ["trunk", "currency"]
        cost = CounterMetricFamily("rater_cost", "What carriers charge, net of VAT.", labels=labels)
        revenue = CounterMetricFamily(
            "rater_margin_revenue", "Amounts charged for CDRs of known cost, net of VAT.", labels=labels
        )
        margin = GaugeMetricFamily(
            "rater_margin", "That revenue less the cost, since the start.", labels=labels
        )
        for key, cost_nanos in self._cost_nanos.items():
            cost.add_metric(key, cost_nanos / NANOS)
            revenue.add_metric(key, self._revenue_nanos[key] / NANOS)
            margin.add_metric(key, (self._revenue_nanos[key] - cost_nanos) / NANOS)
        yield from (cost, revenue, margin)
        yield CounterMetricFamily("rater_loss_calls", "CDRs that were sold below their cost.", self._losses)
        yield CounterMetricFamily("rater_unknown_cost_calls", "CDRs with a trunk and no cost.", self._unknown)
