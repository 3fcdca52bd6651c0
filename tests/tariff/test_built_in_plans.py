"""The rows of the four lists that are not plain countries. Prices are the lists' own."""

import pytest

from rater.errors import NoPriceError
from rater.tariff.catalog import builtin_plans
from rater.units.money import NANOS
from tests.support.tariffs import BUILT_IN, cost, found

ALLBEST, TELFORT, KOMRO, FONBOX = (
    "allbest/per-minute",
    "telfort/opmaat",
    "komro/komrotel",
    "peoplefone/fonbox-12m",
)
MB = 2**20

# Each is number=price, for a call of one minute on a Monday at noon.
MINUTE_PRICES = {
    ALLBEST: """0851234567=0.1 0881234567=0.1 08001234=0 +37744123456=0.54 +37745123456=0.54
        +878101234567890=5.04 +883510012345678=0.66 +672112345=5.04 +67232234=0.66 +61145123456=5.04
        +8821612345678=5.04 +441534456789=0.11 +35818123456=0.11 +17872345678=0.38 +262269601234=0.38
        +19072345678=0.11""",
    TELFORT: """0851234567=0.12 0841234567=0.12 14020=0.12 116111=0.12 08091234=0 1277=0 0031626001277=0
        +41446681800=0.5 +41781234567=0.85 +12025550123=0.5 +17872345678=0.5 +81312345678=0.3
        +447797712345=0.5 +390669812345=0.5 +883510012345678=1 +8821612345678=6.35""",
    KOMRO: """016271234567=0.2371 0115=0.0517 01191=0.0517 115=0.0588 11833=1.084 11880=1.0259 11869=1.2521
        01301234=0 0080012345678=0 00880012345678=0 0138123456=0.1552 008711123456=4.4483
        008745123456=4.4483 008706123456=3.8793 0088213123456=2.64 0191011=0 110=0 116116=0
        01888123456=0.1035 01803123456=0.0819 01805123456=0.1078 01371123456=0.1035 01376123456=0.2069
        01379123456=0.4224 0164123456=0.1586 01680123456=0.2586 01681123456=0.6207 01696123456=0.4138
        01699123456=1.0345 01693123456=0.4138 01695312345=1.0345 01695212345=0.0528 +56322551234=0.49
        +903922281234=0.2069 +905338612345=0.4052 +672112345=1.5712 +449012345678=0.75 +967712345678=0.7586
        +2252123456789=0.625""",
    FONBOX: """806123456=0 808112345=0 801712345=0.36 804212345=0.36 804412345=0.49 300700=0 222610444=0
        222610611=0 799377377=0.07 703112345=0.36 708312345=2.08 701412345=2.58 700512345=3.69
        700612345=4.26 700712345=4.92 704012345=0.71 704512345=6.42 704912345=34.96 19757=1.29 19220=0.71
        19999=0.71 118112=0.71 19540=0.36 19549=0.71 19560=1.07 19569=1.43 986=0 +351292123456=0.11
        +351291123456=0.09 +351212345678=0.06 +672112345=14.93 +97222912345=1.17 +972599123456=1.14
        +870773123456=60.75 +881631234567=32.46 +8821612345678=12.07 +5351234567=9.84 +449012345678=6.81
        391234567=9.84""",
}


@pytest.mark.parametrize("plan", MINUTE_PRICES)
def test_special_numbers_and_regions_cost_what_the_list_says(plan):
    expected = dict(pair.split("=") for pair in MINUTE_PRICES[plan].split())
    assert {number: cost(plan, number) for number in expected} == expected


@pytest.mark.parametrize(
    ("plan", "number"),
    [
        (ALLBEST, "09001234"),
        (ALLBEST, "+449012345678"),
        (TELFORT, "1888"),
        (KOMRO, "09001234567"),
        (KOMRO, "11899"),
    ],
)
def test_what_a_list_does_not_price_is_unrated(plan, number):
    with pytest.raises(NoPriceError):
        found(plan, number)


@pytest.mark.parametrize("plan", builtin_plans())
def test_every_plan_lets_emergency_calls_pass_and_tags_what_fraud_calls(plan):
    assert found(plan, "112").emergency
    assert {"satellite", "international"} <= found(plan, "+881631234567").tags
    assert "international" in found(plan, "+5371234567").tags


@pytest.mark.parametrize(
    ("number", "quantity", "usage", "expected"),
    [
        ("+12025550123", 61, {"roaming": "DE"}, "2"),
        ("0612345678", 61, {"roaming": "CH"}, "2"),
        ("+4930123456", 1, {"roaming": "JP"}, "1.25"),
        ("0612345678", 1, {"roaming": "XM"}, "1.6"),
        ("+870773123456", 1, {"roaming": "US"}, "1.45"),
        ("0612345678", 61, {"roaming": "nl"}, "0.122"),
        ("999", 600, {"roaming": "GB"}, "0"),
        ("anonymous", 61, {"roaming": "US", "direction": "in"}, "0.9"),
        ("0612345678", 2, {"roaming": "JP", "service": "sms"}, "0.98"),
        ("1277", 1, {"roaming": "JP", "service": "sms"}, "0"),
        ("", MB, {"roaming": "US", "service": "data"}, "4.13"),
        ("", MB, {"service": "data", "addons": ["surf-mail-3gb"]}, "0.042"),
        ("0612345678", 61, {"roaming": "DE", "addons": ["opreis"]}, "0.6"),
        ("0612345678", 61, {"roaming": "CH", "addons": ["opreis"]}, "2"),
        ("+32470123456", 61, {"addons": ["buitenland"]}, "0.54"),
        ("+390669812345", 60, {"addons": ["buitenland"]}, "0.5"),
        ("0201234567", 60, {"addons": ["buitenland"]}, "0.12"),
        ("0612345678", 90, {"covered": 30}, "0.12"),
    ],
)
def test_telfort_roaming_and_add_ons(number, quantity, usage, expected):
    assert cost(TELFORT, number, quantity, **usage) == expected


@pytest.mark.parametrize(
    ("number", "usage", "bundles"),
    [
        ("0201234567", {}, "nederland-onderling pool"),
        ("0612345678", {"on_net": "network"}, "nederland-onderling pool telfort-onderling"),
        ("0612345678", {"on_net": "mobile"}, "collegas-onderling nederland-onderling pool telfort-onderling"),
        ("0612345678", {"on_net": "mobile", "roaming": "DE"}, "bel-weekbundel"),
        ("0612345678", {"roaming": "DE", "addons": ["opreis"]}, "bel-weekbundel"),
        ("0612345678", {"roaming": "DE", "direction": "in"}, ""),
        ("0612345678", {"direction": "in", "on_net": "mobile"}, ""),
        ("08001234", {}, ""),
        ("+32470123456", {}, ""),
        ("0612345678", {"service": "sms"}, "nederland-sms sms-100"),
        ("+32470123456", {"service": "sms"}, ""),
        ("", {"service": "data", "roaming": "BE"}, "internet-weekbundel"),
    ],
)
def test_telfort_bundles_cover_only_what_the_list_says(number, usage, bundles):
    tags = found(TELFORT, number, **usage).tags
    every = [bundle for addon in BUILT_IN.get(TELFORT).terms.addons.values() for bundle in addon.bundles]
    covering = [bundle.name for bundle in every if bundle.service in tags and bundle.covers & tags]
    assert sorted(covering) == bundles.split()


def test_telfort_terms_are_in_seconds_bytes_and_nanos():
    terms = BUILT_IN.get(TELFORT).terms
    pool = terms.addons["pool"]
    assert (pool.bundles[0].size, pool.variant_monthly_nanos) == (6000, {"sim-only": 8 * NANOS})
    assert [(step.from_mean, step.percent) for step in pool.discounts] == [
        (0, 10),
        (12_000, 20),
        (18_000, 30),
    ]
    assert terms.addons["internet-weekbundel"].bundles[0].size == 50 * MB
    assert terms.addons["tweesim"].one_off and not terms.addons["opreis"].one_off
    assert terms.caps[0].tag in found(TELFORT, "", service="data", roaming="US").tags
    assert BUILT_IN.get(terms.before_start_plan).terms.addons == {}


def test_an_operator_supplies_telforts_numbers_and_service_prices(tariff_of):
    tariff = tariff_of(
        """extends = "telfort/opmaat"
        service_cap.maximum = "20"
        zones."customer service" = ["1200"]
        table = [{ file = "services.csv", kind = "service-prices", increment = "1/1" }]""",
        services="to,per_minute\n09001111,0.13\n09002222,0.80\n09062222,0.80\n",
    )
    assert cost(tariff, "1200", 120) == "0.653"
    assert cost(tariff, "1200", 120, covered=120) == "0.413"
    assert cost(tariff, "09002222", 90, covered=90) == "1.2"
    hours = {
        number: cost(tariff, number, 10_800, covered=10_800)
        for number in ("09001111", "09002222", "09062222")
    }
    assert hours == {"09001111": "23.4", "09002222": "20", "09062222": "144"}


def test_allbest_adds_a_services_price_to_the_traffic_price_and_rounds_once(tariff_of):
    tariff = tariff_of(
        f'extends = "{ALLBEST}"\nservice_price = [{{ to = "09001234", per_minute = "0.1045" }}]'
    )
    assert cost(tariff, "09001234") == "0.2"
    assert "premium" in found(tariff, "09001234").tags


def test_on_net_is_read_as_each_list_says():
    assert cost(ALLBEST, "0201234567", on_net="fixed") == "0"
    assert cost(ALLBEST, "0612345678", on_net="mobile") == "0.15"
    assert cost(ALLBEST, "0201234567", on_net="network") == "0.1"
    assert cost(FONBOX, "221234567", on_net="network") == "0"


def test_komro_dials_and_prices_in_the_lines_own_area():
    assert (found(KOMRO, "123456").number, cost(KOMRO, "123456")) == ("+498031123456", "0.021")
    berlin = {"caller": "+49301111111"}
    assert (found(KOMRO, "123456", **berlin).number, cost(KOMRO, "123456", **berlin)) == (
        "+4930123456",
        "0.021",
    )
    assert cost(KOMRO, "089123456", **berlin) == "0.0294"


def test_peoplefone_tags_what_its_70x_bar_stops():
    assert all("70x" in found(FONBOX, number).tags for number in ("700112345", "0-704 912 345", "702112345"))
    assert "70x" not in found(FONBOX, "721234567").tags


@pytest.mark.parametrize("number", ["01901234567", "0192123456", "011833", "01033030123456", "01806123456"])
def test_komro_has_no_price_for_a_service_that_it_does_not_list(number):
    with pytest.raises(NoPriceError):
        cost(KOMRO, number)
