"""Release 1 billed Germany and Argentina in UTC. Their accounts keep their days in the country's zone."""

import pytest

from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.billing.settings import InvoiceSettings
from rater.ledger.account import Account, Line, PlanPeriod
from rater.tariff.catalog import Catalog
from rater.units.money import format_amount
from rater.units.times import parse_time
from tests.support.archives import add, make_cdr

FEBRUARY, MARCH, APRIL = (Month(2026, number) for number in (2, 3, 4))
STARTS = ("03-01", "03-16", "03-31T23:00", "04-01T01:00")


def utc(text):
    return parse_time(f"2026-{text}", "time")


def invoicing_in(archive, folder, settings):
    path = folder / f"{len(settings)}.toml"
    path.write_text(
        f'currency = "EUR"\n{settings}\nline_fee.default = {{ monthly = 31, once = 5 }}\n'
        'rate = [{ to = "any", per_minute = 1 }]'
    )
    tariff = Catalog(folder).get(str(path))
    return Invoicing(archive, lambda _: tariff, InvoiceSettings())


def rows(invoice):
    return [(item.line, format_amount(item.amount_nanos)) for item in invoice.items if item.is_shown]


@pytest.fixture
def account():
    lines = {name: Line(name=name, start_us=utc(start)) for name, start in zip("abcd", STARTS, strict=True)}
    plans = [PlanPeriod("plan", utc("03-01"))]
    return Account(name="acme", plans=plans, currency="EUR", start_us=utc("03-01"), lines=lines)


@pytest.mark.parametrize("country", ["DE", "AR"])
def test_a_month_that_was_closed_in_utc_is_not_billed_again(archive, tmp_path, account, country):
    for hour in ("03-31T21", "03-31T23", "04-01T01", "04-01T04"):
        add(archive, make_cdr(hour, "1", f"2026-{hour}:00:00+00:00"))
    before, after = (invoicing_in(archive, tmp_path, each) for each in ("", f'country = "{country}"'))
    before.close(account, MARCH, utc("12-01"))
    april = after.show(account, APRIL)
    assert rows(april) == rows(before.show(account, APRIL))
    assert [charge.cdr.id for charge in after.charges(april)] == ["04-01T01", "04-01T04"]


def test_a_start_at_midnight_utc_brings_no_day_in_the_month_before(archive, tmp_path, account):
    add(archive, make_cdr("first", "1", "2026-03-01T01:00:00+00:00"))
    invoicing = invoicing_in(archive, tmp_path, 'country = "AR"')
    assert rows(invoicing.show(account, FEBRUARY)) == []
    march = invoicing.close(account, MARCH, utc("12-01"))
    assert rows(march)[:2] == [("a", "31.00"), ("b", "16.00")]
    assert [charge.cdr.id for charge in invoicing.charges(march)] == ["first"]
