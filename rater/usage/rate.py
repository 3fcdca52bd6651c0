"""Usage records to CDR CSV. Each record stands alone: no account is touched."""

from collections import Counter
from dataclasses import dataclass, field

from rater.cdr import cdr_row
from rater.errors import RaterError
from rater.rating import rate_alone
from rater.sheets.blocks import Problem
from rater.sheets.writing import csv_line
from rater.usage.plans import PlanChoice
from rater.usage.record import UsageRecord


@dataclass
class Totals:
    amount_nanos: Counter[str] = field(default_factory=Counter)  # by currency
    unrated: int = 0

    def add(self, other: "Totals") -> None:
        self.amount_nanos.update(other.amount_nanos)
        self.unrated += other.unrated


def rate_records(
    plans: PlanChoice, records: list[UsageRecord], refused: list[Problem]
) -> tuple[bytes, Totals]:
    lines: list[str] = []
    totals = Totals()
    for record in records:
        try:
            tariff = plans.tariff(record.plan)
        except RaterError as error:
            refused.append(Problem(record.line_number, str(error)))
            continue
        cdr = rate_alone(record.id or record.unique_id, tariff, record.usage)
        cdr.account, cdr.line, cdr.trunk = record.account, record.line or record.endpoint, record.trunk
        if record.end_us >= cdr.answer_us:
            cdr.end_us = record.end_us
        if cdr.amount_nanos is None:
            totals.unrated += 1
        else:
            totals.amount_nanos[cdr.currency] += cdr.amount_nanos
        lines.append(csv_line(cdr_row(cdr)))
    return "".join(lines).encode(errors="replace"), totals
