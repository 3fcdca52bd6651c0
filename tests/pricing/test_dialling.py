import pytest
from hypothesis import given
from hypothesis import strategies as st

from rater.errors import NoPriceError
from rater.pricing.match import normalise
from rater.pricing.sms import parts
from tests.support.tariffs import BUILT_IN, cost, found

ANY = 'rate = [{ to = "any", per_minute = "1" }]'

# Each is written=read.
WAYS = {
    "NL": """0612345678=+31612345678|+31 6 1234 5678=+31612345678|0031 20-123.45.67=+31201234567
        +31 (0)20 123 4567=+31201234567|+31 020 1234567=+31201234567|(020) 123 4567=+31201234567
        31201234567=+31201234567|612345678=+31612345678|4930123456=+4930123456|+49 (0) 30 123456=+4930123456
        tel:+31-20-1234567;ext=1=+31201234567|sip:0612345678@pbx=+31612345678|0612345678#=+31612345678
        ０６１２３４５６７８=+31612345678|112=112|1002=1002|*97=*97|anonymous=anonymous|00=00""",
    "US": """(202) 555-0123=+12025550123|1 202 555 0123=+12025550123|011 31 20 1234567=+31201234567
        31201234567=+31201234567|2041234567=+12041234567|911=911|1002=1002""",
    "PL": "221234567=+48221234567|0221234567=+48221234567|48221234567=+48221234567|481234567=+48481234567",
    "IT": "0212345678=+390212345678|+39 02 1234 5678=+390212345678|3123456789=+393123456789|113=113",
    "DE": "33123456789=+33123456789|4930123456=+4930123456|030 123456=+4930123456",
    "RU": "8 495 123 45 67=+74951234567|8 10 31 20 1234567=+31201234567|8123456789=+78123456789",
    "": "31201234567=+31201234567|0031201234567=+31201234567|01131201234567=+31201234567|0612=0612",
}


@pytest.mark.parametrize("country", WAYS)
def test_numbers_are_read_as_people_write_them(tariff_of, country):
    tariff = tariff_of(f'country = "{country}"\n{ANY}')
    expected = dict(way.strip().rsplit("=", 1) for way in WAYS[country].replace("\n", "|").split("|"))
    assert {written: normalise(tariff, written) for written in expected} == expected


@given(st.text(max_size=30) | st.text("+0123456789 ()#*-", max_size=30), st.text("+0498031", max_size=14))
def test_any_text_is_priced_or_unrated_and_never_a_crash(number, caller):
    for plan in ("komro/komrotel", "peoplefone/fonbox-12m", "telfort/opmaat"):
        read = normalise(BUILT_IN.get(plan), number, caller)
        try:
            assert found(plan, number, caller=caller).number == read
        except NoPriceError as error:
            assert str(error)


@pytest.mark.parametrize("number", ["", "abc", "+", "+31abc", "1" * 500])
def test_a_catch_all_does_not_price_what_is_no_number(number):
    with pytest.raises(NoPriceError, match="not a telephone number"):
        found("peoplefone/fonbox-12m", number)


def test_emergency_numbers_are_free_in_a_deck_that_prices_their_digits(tariff_of):
    deck = tariff_of('valid_from = 2030-01-01\nrate = [{ to = ["+1", "+91"], per_minute = "1" }]')
    assert [cost(deck, number) for number in ("112", "911")] == ["0", "0"]
    assert found(tariff_of(f'country = "GB"\n{ANY}'), "999").emergency
    assert not found(tariff_of(ANY), "1123").emergency


def test_an_extension_gets_the_on_net_price_and_is_never_a_short_code(tariff_of):
    assert found("komro/komrotel", "11833", on_net="fixed").rule_name == "Internal call"
    assert found("komro/komrotel", "1002", on_net="fixed").number == "1002"
    assert found("komro/komrotel", "110", on_net="fixed").emergency
    tariff = tariff_of(
        'rate = [{ on_net = "account", per_minute = "0.01" }, { to = "+1", per_minute = "1" }]'
    )
    assert cost(tariff, "1002", on_net="mobile") == "0.01"


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("", 1), ("a" * 160, 1), ("a" * 161, 2), ("a" * 306, 2), ("a" * 307, 3), ("€" * 80, 1), ("€" * 81, 2),
        ("a" * 152 + "€" + "a" * 152, 3), ("ą" * 70, 1), ("ą" + "a" * 70, 2), ("ą" * 135, 3), ("😀" * 36, 2),
    ],
    ids=lambda value: f"{value[:1]!a}x{len(value)}" if isinstance(value, str) else value,
)  # fmt: skip
def test_an_sms_has_as_many_parts_as_gsm_or_ucs2_needs(text, count):
    assert parts(text) == count


@pytest.mark.parametrize(
    ("country", "read", "ways"),
    [
        (
            "NL",
            "+31612345678",
            """*31*0612345678 #31#0612345678 *31#+31612345678 %2331%230612345678 *31*0612345678# ww0612345678
            0612345678,,1234# 0612345678w12 0612345678p1 0w0612345678 06w12345678 0612345678#12 0612345678;12
            *31*,0612345678,1 +31612345678x12""",
        ),
        ("US", "+12025550123", "*672025550123 *8212025550123 *70,*67,2025550123 9,12025550123 1w2025550123"),
        ("", "+31612345678", "*31*31612345678 +31612345678,123"),
        ("NL", "*21*0612345678#", "*21*0612345678#"),
        ("NL", "*971002", "*971002"),
        ("NL", "1233", "1233,,4"),
    ],
)
def test_service_codes_and_pauses_do_not_hide_the_number(tariff_of, country, read, ways):
    tariff = tariff_of(f'country = "{country}"\n{ANY}')
    assert {way: normalise(tariff, way) for way in ways.split()} == dict.fromkeys(ways.split(), read)


@pytest.mark.parametrize(
    ("settings", "written", "read"),
    [
        ('country = "NL"', "+31201234567" + "0" * 12, "+31201234567" + "0" * 12),
        ('country = "NL"', "+31201234567" + "0" * 13, None),
        ('country = "NL"', "0,0201234567", "+31201234567"),
        ('country = "NL"', "9,020,1234567,,55", "+31201234567"),
        ('country = "NL"', "*31*1002", "*31*1002"),
        ('country = "NL"', "*31*112", "112"),
        ('country = "NL"', "4412345", "4412345"),
        ('country = "NL"\narea_code = "20"', "1234567", "+31201234567"),
        ('country = "NL"\narea_code = "20"', "1134567", "1134567"),
        ('country = "DE"\narea_code = "30"', "12345678", "+493012345678"),
        ('country = "GB"', "141999", "999"),
        ("", "0031,20,1234567", "+31201234567"),
    ],
)
def test_numbers_at_the_edges_of_the_dialling_rules(tariff_of, settings, written, read):
    tariff = tariff_of(f"{settings}\n{ANY}")
    if read:
        assert normalise(tariff, written) == read
    else:
        with pytest.raises(NoPriceError, match="not a telephone number"):
            found(tariff, written)
