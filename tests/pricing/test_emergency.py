import pytest

from rater.pricing.match import emergency_code
from rater.rating.parties import Parties
from tests.support.tariffs import BUILT_IN, cost, found

ANY = 'rate = [{ to = "any", per_minute = "1" }]'


@pytest.mark.parametrize(
    ("country", "code", "forms"),
    [
        ("NL", "112", "112 0112 +31112 0031112 31112 +310112 +112 9112 *31*112 112# 0w112 sip:112@pbx"),
        ("US", "911", "911 1911 +1911 0111911 9911 9,911 *67911"),
        ("AU", "000", "000 0000 +61000 61000"),
        ("FR", "15", "15 015 +3315"),
        ("", "112", "112 0112 +31112 0049112 31112"),
        ("US", "988", "988 1988 +1988"),
        ("CA", "988", "988"),
        ("DE", "116111", "116111 +49116111"),
        ("FR", "3114", "3114"),
        ("", "116123", "116123"),
    ],
)
def test_emergency_numbers_and_crisis_lines_are_free_behind_any_prefix(tariff_of, country, code, forms):
    tariff = tariff_of(f'country = "{country}"\n{ANY}')
    for form in forms.split():
        call = found(tariff, form)
        assert (emergency_code(tariff, form), call.emergency) == (code, True), form
        assert cost(tariff, form) == "0"


@pytest.mark.parametrize(
    ("settings", "number"),
    [
        ('country = "NL"', "0112345678"),
        ('country = "NL"', "+31112345678"),
        ('country = "NL"', "0612345112"),
        ('country = "NL"', "988"),
        ('country = "US"', "+19115550123"),
        ('country = "US"', "611"),
        ('country = "FR"', "3315"),
        ('country = "FO"', "298112"),
        ('country = "DE"\narea_code = "08031"', "49112"),
    ],
)
def test_a_subscribers_number_that_looks_like_one_is_not_free(tariff_of, settings, number):
    tariff = tariff_of(f"{settings}\n{ANY}")
    assert (emergency_code(tariff, number), cost(tariff, number)) == ("", "1")


def test_an_extension_or_an_sms_code_is_no_emergency_number_behind_a_prefix(tariff_of):
    tariff = tariff_of('country = "US"\nrate = [{ to = "any", per_message = "1" }]')
    call = found(tariff, "1911", on_net="fixed")
    assert (call.number, call.emergency) == ("1911", False)
    assert cost(tariff, "9911", 1, service="sms") == "1"


def test_only_a_rate_for_those_very_digits_takes_them_from_an_emergency_number(tariff_of):
    tariff = tariff_of('country = "US"\nrate = [{ to = ["1xxx", "9112"], per_minute = "1" }]')
    assert [cost(tariff, number) for number in ("1911", "9112")] == ["0", "1"]


def test_a_control_rooms_own_number_is_free_in_every_form(tariff_of):
    tariff = tariff_of(f'country = "NL"\nemergency = ["0201234567"]\n{ANY}')
    assert [cost(tariff, number) for number in ("0201234567", "+31201234567", "0201234568")] == list("001")


def test_a_crisis_line_that_the_tariff_prices_is_an_ordinary_call(tariff_of):
    tariff = tariff_of('country = "DE"\ncrisis = ["1234"]\nrate = [{ to = "116117", per_minute = "0.1" }]')
    assert (cost(tariff, "116117"), found(tariff, "116117").emergency) == ("0.1", False)
    assert emergency_code(tariff, "116117") == ""
    assert {"116111", "116123", "116000", "1234"} <= tariff.crisis
    assert "116117" not in tariff.crisis


@pytest.mark.parametrize("number", ["0201234567", "144", "s", ""])
def test_what_the_dialplan_passed_as_an_emergency_call_is_free(number):
    assert Parties(number=number, emergency=True).usage(0).emergency
    call = found(BUILT_IN.get("allbest/per-minute"), number, emergency=True)
    assert (call.emergency, call.free) == (True, True)


def test_a_crisis_line_whose_rate_lacks_its_service_price_still_connects(tariff_of):
    tariff = tariff_of("""country = "NL"
        rate = [{ to = "116xxx", per_minute = 1, service_price = "required" }]
        service_price = [{ to = "116000", per_minute = 1 }]""")
    assert [cost(tariff, code) for code in ("116111", "116000")] == ["0", "2"]
    assert [emergency_code(tariff, code) for code in ("116111", "116000")] == ["116111", ""]
