"""Countries that share a calling code, and North America's jurisdictions and routing numbers."""

import pytest

from rater.pricing.jurisdiction import STATES
from rater.rating.rate import price_alone
from tests.support.tariffs import BUILT_IN, cost, found

BUNDLE = 'bundle.home = { unlimited = true, covers = ["national"] }\n'
JAMAICA, NEW_YORK, TORONTO, SAN_JUAN = "+18765230123", "+12125550123", "+14165550123", "+17872345678"


@pytest.mark.parametrize("prefixes", ["1", "1 1876 1416", "12 14 17 18 1876523"])
@pytest.mark.parametrize("given", ["", ', class = "national"'])
def test_the_class_follows_the_real_country_and_not_the_decks_prefix(tariff_of, prefixes, given):
    tariff = tariff_of(
        f'country = "US"\n{BUNDLE}table = [{{ file = "deck.csv"{given} }}]',
        deck=f"prefix,per_minute\n{prefixes},1\n",
    )
    assert "international" in tariff.tags
    for number in (JAMAICA, TORONTO):
        call = found(tariff, number)
        assert (call.destination_class, call.tags) == ("international", {"call", "international"})
        assert price_alone(call, 60)[0] > 0
    for number in (NEW_YORK, SAN_JUAN, "+18005550123"):
        assert price_alone(found(tariff, number), 60)[0] == 0


@pytest.mark.parametrize(
    ("country", "to", "home", "abroad"),
    [
        ("RU", "+7", "+74951234567", "+77012345678"),
        ("CA", "+1", "+18005550123", NEW_YORK),
        ("GB", "GB", "+442079460123", "+441534456789"),
    ],
)
def test_other_shared_calling_codes(tariff_of, country, to, home, abroad):
    tariff = tariff_of(f'country = "{country}"\nrate = [{{ to = "{to}", per_minute = 1 }}]')
    assert [found(tariff, each).destination_class for each in (home, abroad)] == ["national", "international"]


@pytest.mark.parametrize(
    ("country", "to", "number"),
    [
        ("CA", "CA toll-free", "18005550123"),
        ("CA", "US toll-free", "18005550123"),
        ("JM", "JM toll-free", "18885550123"),
        ("KZ", "KZ toll-free", "88001234567"),
        ("NL", "CA toll-free", "+18005550123"),
    ],
)
def test_toll_free_ranges_belong_to_every_country_that_shares_them(tariff_of, country, to, number):
    rates = f'{{ to = "abroad", per_minute = 9 }}, {{ to = "{to}", per_minute = 1 }}'
    tariff = tariff_of(f'country = "{country}"\nrate = [{rates}]')
    assert cost(tariff, number) == "1"
    assert (found(tariff, number).destination_class == "national") == (country != "NL")


@pytest.mark.parametrize(
    ("country", "zone"), [("DE", "Europe/Berlin"), ("MY", "Asia/Kuala_Lumpur"), ("US", "UTC"), ("ES", "UTC")]
)
def test_a_country_whose_zones_keep_one_time_has_that_zone(tariff_of, country, zone):
    tariff = tariff_of(f'country = "{country}"\nrate = [{{ to = "any", per_minute = 1 }}]')
    assert (str(tariff.zone), bool(tariff.zone_warning)) == (zone, zone == "UTC")


US_DECK = """prefix,jurisdiction,per_minute
1518,interstate,1
1518,intrastate,2
1518,,3
1518999,intrastate,4
1518999,interstate,5
"""


@pytest.mark.parametrize("country", ["US", ""])
def test_the_jurisdiction_follows_the_callers_state(tariff_of, country):
    tariff = tariff_of(f'country = "{country}"\ntable = [{{ file = "deck.csv" }}]', deck=US_DECK)
    callers = ("+13105550100", "12125550100", "", "+1212", "+18005550100", "+31201234567")
    assert [cost(tariff, "+15185550123", caller=each) for each in callers] == list("123333")


@pytest.mark.parametrize(
    "dialled",
    [
        "+15185550123;rn=+15189990000;npdi",
        "5185550123;npdi;rn=5189990000",
        "sip:+15185550123;rn=+1-518-999-0000@h",
    ],
)
def test_a_ported_number_is_priced_by_its_routing_number(tariff_of, dialled):
    tariff = tariff_of('country = "US"\ntable = [{ file = "deck.csv" }]', deck=US_DECK)
    assert cost(tariff, dialled, caller="2125550100") == "4"
    assert found(tariff, dialled, caller="2125550100").number == "+15185550123"
    plain = tariff_of(
        'country = "US"\nrate = [{ to = "+1", per_minute = 1 }, { to = "+1518999", per_minute = 2 }]'
    )
    assert [cost(plain, each) for each in (dialled, "+15185550123;npdi")] == ["2", "1"]


def test_every_area_code_of_the_usa_has_a_state():
    numbering = BUILT_IN.get("allbest/per-minute").numbering
    areas = {
        f"+1{code}" for code in range(200, 1000) if ("US", "fixed") in numbering.places_under(f"+1{code}")
    }
    assert len(areas) > 300 and areas <= STATES.keys()


@pytest.mark.parametrize(
    "rate", ['to = "any"', 'to = "any", class = "national"', 'to = ["+", "1234"], class = "flat"']
)
def test_a_foreign_number_is_tagged_international_whatever_prices_it(tariff_of, rate):
    tariff = tariff_of(f'country = "US"\nrate = [{{ {rate}, per_minute = 1 }}]')
    foreign = ["01131201234567", "+18765550123", "+870772001799"]
    for number in [*foreign, "2125550123", "+17875550123", "1234"]:
        assert ("international" in found(tariff, number).tags) == (number in foreign), number
