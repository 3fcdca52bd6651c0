"""Least-cost routes: the trunks for a number, ranked by the whole price of a reference call on each."""

import re
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from rater.carriers.costs import Costs, as_sent, included_vat_nanos
from rater.carriers.settings import RoutingSettings
from rater.errors import NoPriceError
from rater.pricing.match import Match, match
from rater.pricing.price import price
from rater.pricing.usage import Usage
from rater.switch.legs import Route
from rater.switch.settings import SwitchSettings, TrunkSettings
from rater.switch.trunks import Dialling, Trunks

_ONE_TRUNK = re.compile(r"(?:(\w+)/)?([\w.-]+)")
_DIALLABLE = re.compile(r"\+?[0-9*#]{1,32}")
LOW_MARGIN = "its margin is below [routing] least_margin_percent"


class Routing(NamedTuple):
    routes: tuple[Route, ...]  # by priority, and then the cheapest first
    left_out: dict[str, str]  # why, by trunk


class _Trunk(NamedTuple):
    switch: str
    name: str
    technology: str
    table: TrunkSettings
    dialling: Dialling


class Router:
    def __init__(self, costs: Costs, switches: Sequence[SwitchSettings], settings: RoutingSettings) -> None:
        self._costs, self._seconds = costs, settings.reference_seconds
        least = settings.least_margin_percent
        self._most_share = None if least is None else 1 - Fraction(least) / 100
        self.guards_margin = least is not None
        # A pattern stands for many trunks, and so can give costs but cannot be dialled.
        self.trunks = [
            _Trunk(
                switch.name,
                found[2],
                found[1] or "",
                table,
                Trunks(switch).find(found[2], found[1] or "") or Trunks(switch).default,
            )
            for switch in switches
            for table in switch.trunk
            if table.cost_plan and (found := _ONE_TRUNK.fullmatch(table.name))
        ]
        self._by_switch: dict[str, list[_Trunk]] = {switch.name: [] for switch in switches}
        for trunk in self.trunks:
            self._by_switch[trunk.switch].append(trunk)
        self.limited = {trunk.name for trunk in self.trunks if trunk.table.max_calls}
        self._calls: dict[str, set[str]] = defaultdict(set)
        self._trunk_of: dict[str, str] = {}

    def occupy(self, call_id: str, trunk: str) -> None:
        """Count a call on a trunk, in place of any other that it was on. With no trunk, it has left."""
        if earlier := self._trunk_of.pop(call_id, ""):
            self._calls[earlier].discard(call_id)
        if trunk in self.limited:
            self._trunk_of[call_id] = trunk
            self._calls[trunk].add(call_id)

    def routes(
        self,
        switch: str,
        usage: Usage,
        sold: Match | None = None,
        *,
        guard_margin: bool = True,
        call_id: str = "",
    ) -> Routing:
        """`sold` is the customer's price, whose plan reads the number. An unknown `switch` stands for all."""
        sent = as_sent(sold.tariff if sold else None, usage)
        currency = sold.tariff.currency if sold else ""
        most_nanos = self._most_cost_nanos(sold) if sold and guard_margin else None
        ranked: list[tuple[int, int, int, Route]] = []
        left_out = {}
        for trunk in self._by_switch.get(switch, self.trunks):
            try:
                found = match(self._costs.tariff(trunk.switch, trunk.name), sent)
                cost = self._costs.priced(found, self._seconds, currency)
            except NoPriceError as error:
                left_out[trunk.name] = str(error)
                continue
            currency, net_nanos = cost.currency, cost.nanos - cost.included_vat_nanos
            number = self._number(trunk, usage.number, found.number)
            if not number:
                left_out[trunk.name] = "the number cannot be dialled"
            elif most_nanos is not None and net_nanos > most_nanos:
                left_out[trunk.name] = LOW_MARGIN
            elif trunk.table.max_calls and len(self._calls[trunk.name] - {call_id}) >= trunk.table.max_calls:
                left_out[trunk.name] = "it has its max_calls"
            else:
                route = Route(
                    trunk.name,
                    trunk.technology,
                    number,
                    trunk.switch,
                    cost.nanos,
                    currency,
                    cost.places,
                    found.prefix,
                )
                ranked.append((trunk.table.priority, net_nanos, len(ranked), route))
        return Routing(tuple(route for *_, route in sorted(ranked)), left_out)

    def emergency_routes(self, switch: str, number: str) -> tuple[Route, ...]:
        """Every trunk, whatever it costs or carries, with the number as it was dialled."""
        trunks = sorted(self._by_switch.get(switch, self.trunks), key=lambda trunk: trunk.table.priority)
        numbers = [self._number(trunk, number, number) for trunk in trunks]
        return tuple(
            Route(trunk.name, trunk.technology, sent, trunk.switch)
            for trunk, sent in zip(trunks, numbers, strict=True)
            if sent
        )

    def loses_money(self, routing: Routing, trunk: str) -> bool:
        """No route has the least margin, and the call is not headed for a trunk that we have no cost of."""
        reasons = routing.left_out
        return not routing.routes and LOW_MARGIN in reasons.values() and (not trunk or trunk in reasons)

    def _most_cost_nanos(self, sold: Match) -> Fraction | None:
        if self._most_share is None:
            return None
        nanos = price(sold, self._seconds)[0]
        return (nanos - included_vat_nanos(sold.tariff, nanos, sold.start_us)) * self._most_share

    def _number(self, trunk: _Trunk, dialled: str, in_full: str) -> str:
        number = in_full.removeprefix("+") if trunk.dialling.e164 else dialled.partition(";")[0]
        return trunk.dialling.technical_prefix + number if _DIALLABLE.fullmatch(number) else ""
