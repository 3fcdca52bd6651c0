"""Fees on the very day that a price, a plan or a line begins or ends. April has 30 days."""

from datetime import date
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest

from rater.billing.changes import add_addon, change_plan, end_line
from rater.billing.fees import MonthFees, plan_of_month
from rater.billing.months import Month, months_later_us
from rater.errors import FieldError
from rater.units.money import NANOS
from tests.support.customers import customer, local, plans

PLACE = 'country = "NL"\nrate = [{ to = "any", per_minute = "1" }]\n'


def items(account, month):
    return MonthFees(account, plans, Month.parse(month), 2, local("2100-01-01")).items()


def amounts(account, month):
    return sorted(Fraction(item.amount_nanos, NANOS) for item in items(account, month) if item.amount_nanos)


def test_the_least_number_of_lines_is_paid_until_the_last_line_ends(write_plan):
    account = customer(
        write_plan(f'{PLACE}line_fee.default.monthly = "30"\ncontract.minimum_lines = 3'), lines="ab"
    )
    assert amounts(account, "2026-03") == [30, 30, 30]
    end_line(account, plans, "a", at_us=local("2026-04-11"))
    end_line(account, plans, "b", at_us=local("2026-04-21"))
    assert sum(amounts(account, "2026-04")) == 3 * 20
    assert amounts(account, "2026-05") == []


def test_a_fee_has_the_price_of_the_first_day_that_it_pays_for(write_plan):
    rise = '[[version]]\nvalid_from = 2026-04-16\nline_fee.default.monthly = "60"'
    plan = write_plan(f'{PLACE}line_fee.default.monthly = "30"\n{rise}')
    assert [amounts(customer(plan, f"2026-04-{day}", "a"), "2026-04") for day in (15, 16)] == [[16], [30]]


def test_each_plan_has_its_own_days_and_a_month_goes_by_the_plan_at_its_end(write_plan):
    low, middle, high = (
        write_plan(f'{PLACE}line_fee.default.monthly = "{fee}"', f"plan{fee}") for fee in (30, 60, 90)
    )
    account = customer(low, lines="a")
    for plan, day in ((middle, "04-11"), (high, "04-21"), (low, "05-01")):
        change_plan(account, plans, plan, at_us=local(f"2026-{day}"))
    assert amounts(account, "2026-04") == [10, 20, 30]
    assert [plan_of_month(account, plans, Month.parse(f"2026-0{n}")).name for n in (4, 5)] == [high, low]


def test_one_off_and_yearly_fees_are_each_lines_own_and_in_one_month_only(write_plan):
    plan = write_plan(f'{PLACE}line_fee.default.once = "5"\naddon.fax = {{ yearly = "24", max_units = 2 }}')
    account = customer(plan, "2026-04-01", "ab")
    add_addon(account, plans, "fax", line="a", units=2, at_us=local("2026-04-10"))
    assert [amounts(account, f"2026-0{month}") for month in (3, 4, 5)] == [[], [5, 5, 48], []]
    april = items(account, "2026-04")
    assert len({item.key for item in april}) == len(april)
    assert [
        (i.kind, i.line, i.units, i.first_day, i.last_day)
        for i in april
        if i.addon == "fax" and i.amount_nanos
    ] == [("addon", "a", 2, date(2026, 4, 10), date(2027, 4, 9))]


def test_a_variant_has_its_own_fee_and_any_other_line_the_default(write_plan):
    fees = 'line_fee.default.monthly = "30"\nline_fee.sim.monthly = "9"'
    account = customer(write_plan(PLACE + fees), lines="abc")
    account.lines["b"].variant, account.lines["c"].variant = "sim", "of-an-earlier-plan"
    assert amounts(account, "2026-04") == [9, 30, 30]


def test_months_are_counted_across_the_year_and_begin_in_the_tariffs_zone():
    zone = ZoneInfo("Europe/Amsterdam")
    assert [*map(str, Month.parse("2026-11").until(Month.parse("2027-02")))] == [
        "2026-11",
        "2026-12",
        "2027-01",
    ]
    assert str(Month.at(local("2026-04-01"), zone)) == "2026-04"
    assert Month.parse("2026-03").end_us(zone) == local("2026-04-01")
    assert months_later_us(local("2026-01-31T00:30"), 1, zone) == local("2026-02-28T00:30")


def test_what_begins_at_the_last_moment_of_a_day_or_month_counts_for_it(write_plan):
    last = "2026-04-30T23:59:59.999999"
    rise = f'[[version]]\nvalid_from = {last}\nline_fee.default.monthly = "60"'
    plan = write_plan(f'{PLACE}line_fee.default.monthly = "30"\n{rise}')
    assert amounts(customer(plan, "2026-04-30", "a"), "2026-04") == [2]
    account = customer(write_plan(PLACE, "earlier"), lines="a")
    change_plan(account, plans, plan, at_us=local(last))
    assert plan_of_month(account, plans, Month(2026, 4)).name == plan


def test_an_add_on_ordered_at_the_very_end_of_the_first_day_earns_its_discount(write_plan):
    pool = 'monthly = "30"\nbundle = { minutes = 9, covers = ["call"] }\n'
    pool += "discounts = [{ from_mean = 9, percent = 10 }]"
    account = customer(write_plan(f"{PLACE}[addon.pool]\n{pool}"), "2026-04-01", "a")
    add_addon(account, plans, "pool", line="a", at_us=local("2026-04-02") - 1)
    assert amounts(account, "2026-04") == [-3, 30]


def test_only_a_month_from_1970_to_2200_is_read():
    assert [Month.parse(text) for text in ("1970-1", "2200-12")] == [(1970, 1), (2200, 12)]
    for text in ("March", "2026-13", "1969-12", "2201-01"):
        with pytest.raises(FieldError, match="is not a month"):
            Month.parse(text)
