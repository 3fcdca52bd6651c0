"""The daemon's Prometheus metrics. No label names an account or a number, so they stay few."""

from collections.abc import Callable, Iterable, Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

from rater.monitoring.margins import MarginMetrics
from rater.rating.cdr import Cdr
from rater.units.money import NANOS

_FAST = (0.00001, 0.000025, 0.00005, 0.0001, 0.00025, 0.001, 0.01, 0.1)
_ROUND_TRIP = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 3)


class Metrics(Collector):
    def __init__(self, reasons: Iterable[str] = ()) -> None:
        """The series of the `reasons` start at zero, or Prometheus would miss their first increase."""
        self.registry = registry = CollectorRegistry()
        self.rating_seconds = Histogram(
            "rater_rating_seconds",
            "Time to price and book a call at hangup.",
            buckets=_FAST,
            registry=registry,
        )
        self.store_seconds = Histogram(
            "rater_store_seconds", "Time of a commit to the store.", buckets=_ROUND_TRIP, registry=registry
        )
        self.authorise_seconds = Histogram(
            "rater_authorise_seconds", "Time to answer the dialplan.", buckets=_ROUND_TRIP, registry=registry
        )
        self.refusals = Counter(
            "rater_refusals", "Calls refused, or ended by a bar or suspension.", ["reason"], registry=registry
        )
        self.tariff_reload_failures = Counter(
            "rater_tariff_reload_failures", "Tariffs refused at a reload.", registry=registry
        )
        # Values that are read at scrape time.
        self.sources: list[Callable[[], Iterable[Metric]]] = []
        self._usage: dict[tuple[str, str, str, str], list[int]] = {}
        self._margins = MarginMetrics()
        self._unrated = self._estimated = 0
        self._cut = dict.fromkeys(reasons, 0)
        for reason in self._cut:
            self.refusals.labels(reason)
        registry.register(self)
        ProcessCollector(registry=registry)

    def count(self, cdrs: list[Cdr]) -> None:
        for cdr in cdrs:
            if cdr.revision:
                continue
            self._estimated += cdr.estimated
            if cdr.trunk:
                self._margins.count(cdr)
            if cdr.cut:
                self._cut[cdr.cut] = self._cut.get(cdr.cut, 0) + 1
            if cdr.amount_nanos is None:
                self._unrated += 1
                continue
            key = (cdr.service, cdr.plan, cdr.destination_class, cdr.currency)
            totals = self._usage.get(key) or self._usage.setdefault(key, [0, 0, 0])
            totals[0] += 1
            totals[1] += cdr.quantity
            totals[2] += cdr.amount_nanos

    def exposition(self) -> bytes:
        return generate_latest(self.registry)

    def collect(self) -> Iterator[Metric]:
        calls = CounterMetricFamily("rater_calls", "Rated calls.", labels=["plan", "class"])
        seconds = CounterMetricFamily(
            "rater_call_seconds", "Seconds of rated calls.", labels=["plan", "class"]
        )
        revenue = CounterMetricFamily(
            "rater_revenue", "Amounts charged, in the plan's VAT basis.", labels=["plan", "class", "currency"]
        )
        charged: dict[tuple[str, str, str], int] = {}
        for (service, plan, kind, currency), (count, quantity, amount_nanos) in self._usage.items():
            charged[plan, kind, currency] = charged.get((plan, kind, currency), 0) + amount_nanos
            if service == "call":
                calls.add_metric([plan, kind], count)
                seconds.add_metric([plan, kind], quantity)
        for labels, amount_nanos in charged.items():
            # Summed exactly; only Prometheus's own format is a float.
            revenue.add_metric(labels, amount_nanos / NANOS)
        cut = CounterMetricFamily("rater_cut_calls", "Answered calls that we ended.", labels=["reason"])
        for reason, count in self._cut.items():
            cut.add_metric([reason], count)
        yield from (calls, seconds, revenue, cut)
        yield CounterMetricFamily("rater_unrated_calls", "CDRs with no account or no price.", self._unrated)
        yield CounterMetricFamily("rater_estimated_calls", "CDRs whose end was guessed.", self._estimated)
        yield from self._margins.collect()
        for source in self.sources:
            yield from source()
