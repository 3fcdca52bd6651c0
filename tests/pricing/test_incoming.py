import pytest

from rater.errors import RaterError
from rater.rating.rate import price_alone
from tests.support.tariffs import cost, found

BRAZIL = """country = "BR"
zones.south = ["AR", "UY"]
rate = [
    { to = "BR", per_minute = "9" },
    { direction = "in", to = "0800", per_minute = "1" },
    { direction = "in", to = "0800", caller = "BR mobile", per_minute = "2" },
    { direction = "in", to = "0800", caller = "+55219", per_minute = "3" },
    { direction = "in", to = "0800", caller = "abroad", per_minute = "4" },
    { direction = "in", to = "0800", caller = "south", per_minute = "5" },
    { direction = "in", to = "BR fixed", class = "did", per_minute = "6" },
]
"""


def test_an_incoming_call_is_priced_by_the_called_number_and_the_callers_kind(tariff_of):
    tariff = tariff_of(BRAZIL)
    callers = ("1133334444", "anonymous", "11987654321", "21987654321", "+31201234567", "+59821231234")
    assert [cost(tariff, "08001234567", direction="in", caller=each) for each in callers] == list("112345")
    assert cost(tariff, "1133334444", direction="in", caller="11987654321") == "6"


def test_a_table_names_callers_by_kind_too(tariff_of):
    tariff = tariff_of(
        'table = [{ file = "in.csv", direction = "in" }]',
        **{"in": "prefix,caller,per_minute\n55800,,1\n55800,BR mobile; +31,2\n"},
    )
    callers = ("+551133334444", "+5511987654321", "+31201234567")
    assert [cost(tariff, "+558001234567", direction="in", caller=each) for each in callers] == list("122")


@pytest.mark.parametrize(
    ("covers", "covered"),
    [("national", False), ("call", False), ("incoming", True), ("did", True), ("incoming + call", True)],
)
def test_only_a_bundle_that_names_incoming_calls_pays_for_them(tariff_of, covers, covered):
    tariff = tariff_of(f'{BRAZIL}bundle.all = {{ unlimited = true, covers = ["{covers}"] }}')
    assert (price_alone(found(tariff, "1133334444", direction="in"), 60)[0] == 0) == covered
    assert (price_alone(found(tariff, "1133334444"), 60)[0] == 0) != covered


@pytest.mark.parametrize("caller", ["any", "XX mobile", "nobody"])
def test_a_caller_that_can_be_no_number_is_refused(tariff_of, caller):
    with pytest.raises(RaterError, match="rate #1"):
        tariff_of(f'zones.nobody = []\nrate = [{{ to = "any", caller = "{caller}", per_minute = "1" }}]')


def test_a_caller_id_that_is_not_valid_earns_no_discount_and_escapes_no_surcharge(tariff_of):
    deck = "prefix,caller,per_minute\n49,,2\n49,31,1\n49,234,3\n"
    tariff = tariff_of('table = [{ file = "deck.csv" }]', deck=deck)
    callers = ("+31201234567", "+31", "+3120123456789012345", "+2341")
    assert [cost(tariff, "+4930123456", caller=each) for each in callers] == list("1223")
