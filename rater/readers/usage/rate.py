"""Usage records to CDR CSV. Each record stands alone: no account is touched.

Making a CDR and a CSV row of it costs more than finding the price. So that is done once for each rule,
and gives a template into which a record puts only its own cells.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from operator import mod
from typing import Protocol

from rater.errors import NoPriceError, RaterError
from rater.pricing.match import Match, match
from rater.pricing.usage import Usage
from rater.rating.cdr import COLUMNS, COST_COLUMNS, Cdr, Cost, cdr_row, cost_cells
from rater.rating.rate import price_alone, rated_cdr, unrated_cdr
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.writing import csv_cell, csv_cells, csv_line
from rater.readers.usage.plans import PlanChoice
from rater.readers.usage.record import UsageRecord
from rater.tariff.compiled import Tariff
from rater.tariff.rules import Rule
from rater.units.money import format_amount
from rater.units.times import SECOND_US, format_time

_OWN_COLUMNS = (
    "id", "account", "line", "caller", "number", "trunk", "answer", "end", "quantity", "billed",
    "destination", "amount", "rule", "prefix", "bundle",
)  # fmt: skip
_MAX_TEMPLATES = 10_000
_prefix_cell = lru_cache(maxsize=16_384)(csv_cell)
_amount = lru_cache(maxsize=16_384)(format_amount)


class CarrierCosts(Protocol):
    """What `rater.carriers.costs.Costs` does for a file."""

    def charges_for(self, switch: str, trunk: str, usage: Usage, seller: Tariff | None) -> bool: ...

    def find(
        self, switch: str, trunk: str, usage: Usage, seller: Tariff | None, currency: str
    ) -> tuple[Cost | None, str]: ...

    def write_to(self, cdr: Cdr) -> None: ...


@dataclass
class Totals:
    amount_nanos: Counter[str] = field(default_factory=Counter)  # by currency
    unrated: int = 0
    free_incoming: int = 0  # which gave no CDR

    def add(self, other: "Totals") -> None:
        self.amount_nanos.update(other.amount_nanos)
        self.unrated += other.unrated
        self.free_incoming += other.free_incoming


def _end_us(record: UsageRecord) -> int:
    usage = record.usage
    if record.end_us >= usage.start_us:
        return record.end_us
    return usage.start_us + usage.quantity * SECOND_US if usage.service == "call" else usage.start_us


def _unrated_line(record: UsageRecord, tariff: Tariff, reason: str, costs: CarrierCosts | None) -> str:
    cdr = unrated_cdr(record.id or record.unique_id, record.usage, reason, tariff)
    cdr.account, cdr.line, cdr.trunk = record.account, record.line or record.endpoint, record.trunk
    cdr.end_us = _end_us(record)
    if costs:
        costs.write_to(cdr)
    return csv_line(cdr_row(cdr))


class FileRater:
    def __init__(
        self, plans: PlanChoice, free_incoming_cdrs: bool = False, costs: CarrierCosts | None = None
    ) -> None:
        self._costs = costs
        self._own_columns = (*_OWN_COLUMNS, *(COST_COLUMNS if costs else ()))
        self._free_incoming_cdrs = free_incoming_cdrs
        self._plans = plans
        # Each holds its rule, so that no other can get the same id.
        self._templates: dict[tuple[object, ...], tuple[str, Rule]] = {}

    def _template(self, usage: Usage, found: Match) -> str:
        version = found.tariff.version_at(usage.start_us)
        key = id(found.rule), found.tariff, version, usage.service, usage.direction, usage.roaming
        if known := self._templates.get(key):
            return known[0]
        if len(self._templates) >= _MAX_TEMPLATES:
            self._templates.clear()
        cells = zip(COLUMNS, cdr_row(rated_cdr("", usage, found, 0, 0)), strict=True)
        template = ",".join(
            "%s" if name in self._own_columns else csv_cell(c).replace("%", "%%") for name, c in cells
        )
        self._templates[key] = f"{template}\n", found.rule
        return f"{template}\n"

    def _rated_lines(self, records: list[UsageRecord], matches: list[Match], totals: Totals) -> list[str]:
        """A column at a time, which takes a third less than a row at a time."""
        usages = [record.usage for record in records]
        quantities = [usage.quantity for usage in usages]
        prices = list(map(price_alone, matches, quantities))
        for found, (amount_nanos, _, _) in zip(matches, prices, strict=True):
            totals.amount_nanos[found.tariff.currency] += amount_nanos
        columns: dict[str, Iterable[object]] = {
            "id": csv_cells([record.id or record.unique_id for record in records]),
            "account": csv_cells([record.account for record in records]),
            "line": csv_cells([record.line or record.endpoint for record in records]),
            "caller": csv_cells([usage.caller for usage in usages]),
            "number": csv_cells([found.number for found in matches]),
            "trunk": csv_cells([record.trunk for record in records]),
            "answer": [format_time(usage.start_us) for usage in usages],
            "end": map(format_time, map(_end_us, records)),
            "quantity": quantities,
            "billed": [billed for _, billed, _ in prices],
            "destination": csv_cells([found.destination for found in matches]),
            "amount": [
                _amount(each[0], found.tariff.places) for each, found in zip(prices, matches, strict=True)
            ],
            "rule": csv_cells([found.rule_name for found in matches]),
            "prefix": [_prefix_cell(found.prefix) for found in matches],
            "bundle": csv_cells([bundle and f"{bundle}: {billed}" for _, billed, bundle in prices]),
        }
        if self._costs:
            costs = [
                cost_cells(
                    *self._costs.find("", record.trunk, record.usage, found.tariff, found.tariff.currency)
                )
                for record, found in zip(records, matches, strict=True)
            ]
            for at, name in enumerate(COST_COLUMNS):
                columns[name] = csv_cells([cells[at] for cells in costs])
        own_cells = zip(*(columns[name] for name in COLUMNS if name in columns), strict=True)
        return list(map(mod, map(self._template, usages, matches), own_cells))

    def rate(self, records: list[UsageRecord], refused: list[Problem]) -> tuple[bytes, Totals]:
        priced: list[UsageRecord] = []
        matches: list[Match] = []
        unrated: dict[int, str] = {}  # by place in the output
        left_out = 0
        for record in records:
            optional = record.only_if_priced and not self._free_incoming_cdrs
            try:
                tariff = self._plans.tariff(record.plan)
                if optional and self._costs:
                    optional = not self._costs.charges_for("", record.trunk, record.usage, tariff)
                found = match(tariff, record.usage)
                if optional and found.free:
                    left_out += 1
                    continue
                matches.append(found)
                priced.append(record)
            except NoPriceError as error:
                if optional:
                    left_out += 1
                    continue
                unrated[len(priced) + len(unrated)] = _unrated_line(record, tariff, str(error), self._costs)
            except RaterError as error:
                refused.append(Problem(record.line_number, str(error)))
        totals = Totals(unrated=len(unrated), free_incoming=left_out)
        rated = iter(self._rated_lines(priced, matches, totals))
        lines = [unrated.get(place) or next(rated) for place in range(len(priced) + len(unrated))]
        return "".join(lines).encode(errors="replace"), totals
