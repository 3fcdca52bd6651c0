import phonenumbers
import pytest

from tests.support.phone_numbers import valid_numbers
from tests.support.tariffs import BUILT_IN


def test_country_and_kind_agree_with_libphonenumber_for_every_random_valid_number():
    numbering = BUILT_IN.get("allbest/per-minute").numbering
    numbers = valid_numbers(50)
    assert {country for _, country, _ in numbers} >= phonenumbers.SUPPORTED_REGIONS - {
        "EH"
    }  # it is told as MA
    assert [number for number, *place in numbers if numbering.place(number)[0] != tuple(place)] == []


@pytest.mark.parametrize(
    ("number", "place"),
    [
        ("+15551234567", ("US", "fixed")),  # an area code that is not in use
        ("+3161234567890", ("NL", "mobile")),  # too long
        ("+4901511234567", ("DE", "mobile")),  # the trunk prefix was left in
        ("+2191234567", ("", "")),  # no such calling code
    ],
)
def test_a_number_that_is_not_valid_gets_the_likeliest_place(number, place):
    assert BUILT_IN.get("allbest/per-minute").numbering.place(number)[0] == place
