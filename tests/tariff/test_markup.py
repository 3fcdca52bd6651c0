"""`markup_percent` is exact, and applies to what a file inherits."""

import pytest

from rater.errors import RaterError
from rater.pricing.usage import Usage
from rater.rating.quote import quote_usage
from rater.tariff import listing
from rater.tariff.price_list import PriceList
from rater.tariff.sources import load_sources
from tests.support.tariffs import cost

CARRIER = """
places = 9
increment = "1/1"
line_fee.default.monthly = "10"
table = [{ file = "deck.csv" }]
rate = [
    { to = "+31", per_minute = "0.06", setup = "0.01" },
    { to = "+32", per_minute = "0.06", minimum = "0.05", maximum = "1" },
    { to = "+33", per_minute = 0.06, surcharge = 0.1, tiers = [{ after_seconds = 60, per_minute = 0.12 }] },
    { to = "+34", per_minute = "0.000000001", setup = "0.000000001" },
    { to = "+35", per_minute = "0.000000001", minimum = "0.000000001" },
]
version = [{ valid_from = 2026-04-01, rate = [{ to = "+44", per_minute = "0.20" }] }]
"""
SELLER = 'extends = "carrier.toml"\nmarkup_percent = 30\nrate = [{ to = "+49", per_minute = "0.50" }]\n'


@pytest.fixture(autouse=True)
def carrier(write_plan):
    write_plan(CARRIER, "carrier", deck="prefix,per_minute,setup\n44,0.10,0.02\n49,0.10,\n")


def test_every_inherited_amount_is_marked_up_and_the_files_own_is_not(tariff_of):
    plan = tariff_of(SELLER)
    assert cost(plan, "+31201234567") == "0.091"
    assert [cost(plan, "+3221234567", seconds) for seconds in (1, 3600)] == ["0.065", "1.3"]
    assert cost(plan, "+33123456789", 120) == "0.364"
    assert cost(plan, "+442071234567") == "0.156"
    assert cost(plan, "+442071234567", at="2026-04-01T00:00:00Z") == "0.26"
    assert cost(plan, "+49301234567") == "0.5"
    assert plan.terms.line_fees[""].monthly_nanos == 13 * 10**9


def test_parts_of_a_nano_are_kept_until_the_charge_is_rounded(tariff_of):
    assert cost(tariff_of(SELLER), "+34912345678") == "0.000000003"  # 1.3 and 1.3
    assert cost(tariff_of(SELLER + 'rounding = "up"'), "+35312345678", 1) == "0.000000002"


@pytest.mark.parametrize(
    ("more", "costs"), [("", ["0.091", "0.5"]), ("markup_percent = 12.5", ["0.102375", "0.5625"])]
)
def test_each_level_marks_up_once_what_is_below_it(write_plan, tariff_of, more, costs):
    write_plan(SELLER, "seller")
    plan = tariff_of(f'extends = "seller.toml"\n{more}')
    assert [cost(plan, number) for number in ("+31201234567", "+49301234567")] == costs


def test_a_general_minimum_is_marked_up_only_if_it_is_inherited(write_plan, tariff_of):
    assert cost(tariff_of(SELLER + 'minimum = "0.40"'), "+31201234567") == "0.4"
    write_plan('minimum = "0.40"\n' + CARRIER, "carrier")
    assert cost(tariff_of(SELLER), "+31201234567") == "0.52"


def test_a_quote_and_the_price_list_name_the_markup(write_plan, tariff_of):
    said = "0.013 to start + 0.078 a minute at 1/1, with a markup of 30%"
    plan = tariff_of(SELLER)
    assert quote_usage(plan, Usage(1, "+31201234567", 60)).price == said
    assert "markup" not in quote_usage(plan, Usage(1, "+49301234567", 60)).price
    assert said in "\n".join(listing.show(PriceList(load_sources(write_plan(SELLER))), 1))


@pytest.mark.parametrize("percent", ["-100", "nan", "1e30", '"30%"', "0.00000001"])
def test_a_markup_that_cannot_be_meant_is_refused(tariff_of, percent):
    with pytest.raises(RaterError, match="markup_percent"):
        tariff_of(f'extends = "carrier.toml"\nmarkup_percent = {percent}')


def test_a_markup_with_nothing_to_inherit_is_refused(tariff_of):
    with pytest.raises(RaterError, match="has no `extends`"):
        tariff_of("markup_percent = 30\n" + CARRIER)
