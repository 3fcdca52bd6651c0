"""The finer rules of reading a number. Each decides the destination, and so the price."""

from functools import cache

import pytest

from rater.pricing.dialling import normalise, own_area, read_number
from rater.tariff.catalog import Catalog

ANY = 'rate = [{ to = "any", per_minute = "1" }]'
NL, DE = f'country = "NL"\n{ANY}', f'country = "DE"\n{ANY}'
AMSTERDAM, BERLIN = f'{NL}\narea_code = "20"', f'{DE}\narea_code = "30"'
REWRITES = f"""{AMSTERDAM}
rewrite = [{{ prefix = "8" }}, {{ prefix = "77#" }}]"""


def country(code):
    return f'country = "{code}"\n{ANY}'


def naming(code, *prefixes):
    return f'country = "{code}"\nrate = [{{ to = {["any", *prefixes]}, per_minute = "1" }}]'


@pytest.fixture(scope="module")
def tariff(tmp_path_factory):
    @cache
    def compiled(text):
        path = tmp_path_factory.mktemp("habits") / "plan.toml"
        path.write_text(f'currency = "EUR"\n{text}')
        return Catalog(path.parent).get(str(path))

    return compiled


# Each way is dialled=read, and nothing is read from what is no number.
RULES = {
    "a plus is believed": (ANY, "+31612345678=+31612345678"),
    "a prefix left in behind the plus": (
        NL,
        "+0031612345678=+31612345678 +031612345678=+31612345678 +0= 00=",
    ),
    "the longest number": (NL, f"+{'3' * 23}=+{'3' * 23} *{'3' * 23}#= #{'3' * 23}=#{'3' * 23}"),
    "00 is international however short": (NL, "001234=+1234"),
    "an outside line before a pause": (
        AMSTERDAM,
        """0,8001234=+31208001234 8,0612345678=+31612345678 81,0101234567=+31101234567""",
    ),
    "a pause within a number": (
        NL,
        "01012345,67=+31101234567 812,0612345678=812 9,061234=+319061234 81,1= 8,1=",
    ),
    "a pause with no country": (ANY, "+3161234,5678=+31612345678"),
    "a service code before what is no whole number": (NL, "*31*061234=*31*061234 *31*4412345=*31*4412345"),
    "a service code that a rate names": (naming("NL", "*31*"), "*31*0612345678=*31*0612345678"),
    "keys where the country has rewrite rules": (country("FR"), "*97=*97 365117=365117"),
    "one rewrite only": (REWRITES, "88001234=+31208001234 77#80612345678=80612345678"),
    "a carrier code that a rate names": (
        naming("DE", "010"),
        "0101903012345678=+49101903012345678 010190031201234567=+4910190031201234567",
    ),
    "a carrier code within a range that a rate names": (naming("DE", "01"), "0101903012345678=+493012345678"),
    "behind a carrier code": (
        NL,
        """165508001234=+318001234 16550298383974=+31298383974 16550612=16550612 1655001234567=1655001234567
        165533612345678=165533612345678 1655612345678=+31612345678 101234567=+31101234567""",
    ),
    "a local number behind a carrier code": (BERLIN, "01019234567=+4930234567"),
    "a foreign number that begins like a carrier code": (AMSTERDAM, "16044180989=+16044180989"),
    "a national number that begins like a withholding code": (country("KR"), "1690123456=+821690123456"),
    "abroad behind a carrier code": (
        country("CN"),
        "179510031201234567=+31201234567 17951861012345678=17951861012345678",
    ),
    "abroad behind a carrier code with a zero": (country("KR"), "08200131201234567=+31201234567"),
    "a free number that begins like the trunk prefix": (country("BY"), "8011234567=+3758011234567"),
    "a carrier code that stands for the trunk prefix": (country("BY"), "80294911911=+375294911911"),
    "a number's own zero": (
        country("IT"),
        "0212345678=+390212345678 03123456789=+3903123456789 00212345678=+390212345678 001234=001234",
    ),
    "a number's own zero beside a trunk prefix": (
        country("RW"),
        "06123456=+25006123456 0720123456=+250720123456",
    ),
    "a range too new to be known": (country("US"), "19999999999=+19999999999"),
    "a zero out of habit": (country("PL"), "08001234561=+488001234561 0991234567=+48991234567 1002=1002"),
    "a zero is the trunk prefix whatever follows": (country("AU"), "0412345=+61412345"),
    "bare digits where numbers have any length": (DE, "5353504433=+495353504433 234567=234567"),
    "bare digits that fit only abroad": (NL, "12025550123=+12025550123 33012345678=+33012345678"),
    "short numbers where there is no trunk prefix": (country("NU"), "7012=+6837012"),
    "local before national": (AMSTERDAM, "8001234=+31208001234"),
    "a service code is never a subscriber's": (AMSTERDAM, "1136258=1136258"),
    "every carrier code behind 010": (naming("DE", "010"), "0101903012345678=+49101903012345678"),
    "local up to eight digits": (BERLIN, "234=+4930234 23456789=+493023456789 12025550123=+12025550123"),
    "a short code that a rate names": (
        naming("DE", "11833", "23*") + '\narea_code = "30"',
        "11833=11833 234567=234567 2345678=+49302345678 11833,1=11833",
    ),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_number_is_read_as_it_was_meant(tariff, rule):
    text, ways = RULES[rule]
    expected = dict(way.split("=") for way in ways.split())
    assert {dialled: read_number(tariff(text), dialled) for dialled in expected} == expected


@pytest.mark.parametrize(
    "dialled", ["2345678", "234-5678", "0,2345678", "*31*2345678", "16552345678", "82345678", "77#2345678"]
)
def test_a_local_number_is_in_the_callers_area_however_it_is_dialled(tariff, dialled):
    assert normalise(tariff(REWRITES), dialled, "0101234567") == "+31102345678"


@pytest.mark.parametrize(
    ("text", "caller", "area"),
    [
        (AMSTERDAM, "0101234567", "+3110"),
        (AMSTERDAM, "0612345678", "+3120"),
        (AMSTERDAM, "+33123456789", "+3120"),
        (AMSTERDAM, "", "+3120"),
        (NL, "0612345678", ""),
        (ANY, "+31101234567", ""),
    ],
)
def test_only_a_fixed_number_at_home_tells_the_callers_area(tariff, text, caller, area):
    assert own_area(tariff(text), caller) == area
