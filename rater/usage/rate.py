"""Usage records to CDR CSV. Each record stands alone: no account is touched.

Making a CDR and a CSV row of it costs more than finding the price. So that is done once for each rule,
and gives a template into which a record puts only its own cells.
"""

from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache

from rater.cdr import COLUMNS, cdr_row
from rater.errors import NoPriceError, RaterError
from rater.money import format_amount
from rater.pricing.match import Match, match
from rater.pricing.usage import Usage
from rater.rating import price_alone, rated_cdr, unrated_cdr
from rater.sheets.blocks import Problem
from rater.sheets.writing import csv_cell, csv_line
from rater.tariff.compiled import Tariff
from rater.tariff.rules import Rule
from rater.times import SECOND_US, format_time
from rater.usage.plans import PlanChoice
from rater.usage.record import UsageRecord

_OWN_COLUMNS = (
    "id", "account", "line", "caller", "number", "trunk", "answer", "end", "quantity", "billed",
    "destination", "amount", "rule", "prefix", "bundle",
)  # fmt: skip
_MAX_TEMPLATES = 10_000
_repeated_cell = lru_cache(maxsize=16_384)(csv_cell)
_repeated_amount = lru_cache(maxsize=16_384)(format_amount)


@dataclass
class Totals:
    amount_nanos: Counter[str] = field(default_factory=Counter)  # by currency
    unrated: int = 0

    def add(self, other: "Totals") -> None:
        self.amount_nanos.update(other.amount_nanos)
        self.unrated += other.unrated


def _end_us(record: UsageRecord) -> int:
    usage = record.usage
    if record.end_us >= usage.start_us:
        return record.end_us
    return usage.start_us + usage.quantity * SECOND_US if usage.service == "call" else usage.start_us


def _unrated_line(record: UsageRecord, tariff: Tariff, reason: str) -> str:
    cdr = unrated_cdr(record.id or record.unique_id, record.usage, reason, tariff)
    cdr.account, cdr.line, cdr.trunk = record.account, record.line or record.endpoint, record.trunk
    cdr.end_us = _end_us(record)
    return csv_line(cdr_row(cdr))


class FileRater:
    def __init__(self, plans: PlanChoice) -> None:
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
            "%s" if name in _OWN_COLUMNS else csv_cell(c).replace("%", "%%") for name, c in cells
        )
        self._templates[key] = f"{template}\n", found.rule
        return f"{template}\n"

    def rate(self, records: list[UsageRecord], refused: list[Problem]) -> tuple[bytes, Totals]:
        lines: list[str] = []
        totals = Totals()
        amounts, cell = totals.amount_nanos, _repeated_cell
        for record in records:
            usage = record.usage
            try:
                tariff = self._plans.tariff(record.plan)
                found = match(tariff, usage)
            except NoPriceError as error:
                totals.unrated += 1
                lines.append(_unrated_line(record, tariff, str(error)))
                continue
            except RaterError as error:
                refused.append(Problem(record.line_number, str(error)))
                continue
            amount_nanos, billed, bundle = price_alone(found, usage.quantity)
            amounts[tariff.currency] += amount_nanos
            own_cells = (
                csv_cell(record.id or record.unique_id),
                record.account and cell(record.account),
                cell(record.line or record.endpoint),
                usage.caller and cell(usage.caller),
                csv_cell(found.number),
                record.trunk and cell(record.trunk),
                format_time(usage.start_us),
                format_time(_end_us(record)),
                usage.quantity,
                billed,
                cell(found.destination),
                _repeated_amount(amount_nanos, tariff.places),
                cell(found.rule_name),
                found.prefix and cell(found.prefix),
                bundle and csv_cell(f"{bundle}: {billed}"),
            )
            lines.append(self._template(usage, found) % own_cells)
        return "".join(lines).encode(errors="replace"), totals
