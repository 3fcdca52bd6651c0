"""The usage records whose prices were worked out from the lists by a separate program."""

import csv
from decimal import Decimal

import pytest

from rater.pricing.usage import Usage
from rater.rating.rate import rate_alone
from rater.tariff.catalog import Catalog
from rater.units.times import parse_time
from tests.support.programs import ROOT

with (ROOT / "tests/data/prices.csv").open() as file:
    CASES = list(csv.DictReader(file))


@pytest.mark.parametrize("plan", sorted({case["plan"] for case in CASES}))
def test_every_case_is_exact(plan):
    tariff = Catalog().get(plan)
    wrong = []
    for case in CASES:
        if case["plan"] == plan:
            usage = Usage(
                parse_time(case["start"], "start"),
                case["number"],
                int(case["quantity"]),
                case["service"],
                case["direction"],
                roaming=case["roaming"],
            )
            cdr = rate_alone(case["id"], tariff, usage)
            if not cdr.amount or Decimal(cdr.amount) != Decimal(case["expected"]):
                wrong.append((case["id"], case["number"], case["expected"], cdr.amount or cdr.reason))
    assert not wrong
