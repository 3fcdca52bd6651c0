"""Small tariffs written inside a test, and the price of one usage on them."""

from decimal import Decimal

import pytest

from rater.pricing.match import match
from rater.pricing.price import price
from rater.pricing.usage import Usage
from rater.tariff.catalog import Catalog
from rater.units.money import format_amount
from rater.units.times import parse_time

MONDAY_NOON = "2026-03-02T12:00:00+01:00"
BUILT_IN = Catalog()


@pytest.fixture
def write_plan(tmp_path):
    """Writes a tariff in euros, unless it extends another, with its tables. Gives its path."""

    def write(text, name="plan", **tables):
        for stem, rows in tables.items():
            (tmp_path / f"{stem}.csv").write_bytes(rows if isinstance(rows, bytes) else rows.encode())
        path = tmp_path / f"{name}.toml"
        path.write_text(text if "extends" in text or "currency" in text else f'currency = "EUR"\n{text}')
        return str(path)

    return write


@pytest.fixture
def tariff_of(write_plan, tmp_path):
    return lambda text, **tables: Catalog(tmp_path / "cache").get(write_plan(text, **tables))


def found(tariff, number, at=MONDAY_NOON, addons=(), **usage):
    tariff = BUILT_IN.get(tariff) if isinstance(tariff, str) else tariff
    return match(tariff, Usage(parse_time(at, "at"), number, 0, **usage), frozenset(addons))


def cost(tariff, number, quantity=60, covered=0, **usage):
    """The amount as plain text with no trailing zeros, such as `0.12`."""
    nanos, _ = price(found(tariff, number, **usage), quantity, covered)
    return f"{Decimal(format_amount(nanos)).normalize():f}"
