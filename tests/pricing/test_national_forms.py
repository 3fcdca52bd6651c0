"""Numbers as they are dialled within each country."""

import re
from collections import defaultdict

import phonenumbers
import pytest
from phonenumbers import PhoneNumberFormat

from rater.errors import RaterError
from rater.pricing.match import normalise
from rater.tariff.catalog import Catalog
from tests.support.phone_numbers import valid_numbers
from tests.support.tariffs import cost, found

ANY = 'rate = [{ to = "any", per_minute = "1" }]'


def national_forms(number, region):
    parsed = phonenumbers.parse(number)
    written = phonenumbers.format_number(parsed, PhoneNumberFormat.NATIONAL)
    national = phonenumbers.national_significant_number(parsed)
    yield written
    yield (phonenumbers.ndd_prefix_for_region(region, True) or "") + national
    if carrier := {"BR": "21", "CO": "3", "KR": "82", "CR": "1900", "CN": "17951", "BO": "10"}.get(region):
        yield phonenumbers.format_national_number_with_carrier_code(parsed, carrier)
    if phonenumbers.PhoneMetadata.metadata_for_region(region).national_prefix_transform_rule:
        yield from (national[-7:], national[-6:])


def test_national_forms_are_read_as_libphonenumber_reads_them_in_every_country(write_plan, tmp_path):
    by_region = defaultdict(list)
    for number, region, _ in valid_numbers(10):
        by_region[region].append(number)
    catalog, wrong, compared = Catalog(tmp_path / "cache"), [], 0
    for region, numbers in by_region.items():
        tariff = catalog.get(write_plan(f'country = "{region}"\n{ANY}', name=region))
        for form in (form for number in numbers for form in national_forms(number, region)):
            try:
                parsed = phonenumbers.parse(form, region)
            except phonenumbers.NumberParseException:
                continue
            digits = re.sub(r"\D", "", form)
            overseas = (
                re.fullmatch(r"0(26[2389]|59[0468]|508|6(39|9[0-467])|70[89])\d+", digits) and region == "FR"
            )
            # Germany's shortest pagers have no national form, and look like extensions.
            exempt = overseas or digits in tariff.emergency_forms or (region == "DE" and len(digits) < 7)
            if phonenumbers.is_valid_number(parsed) and not exempt:
                compared += 1
                read = {normalise(tariff, form), found(tariff, digits).number}
                if read != {phonenumbers.format_number(parsed, PhoneNumberFormat.E164)}:
                    wrong.append((region, form, normalise(tariff, form)))
    assert compared > 10_000 and wrong == []


# Each is dialled=read.
WAYS = {
    "BR": """02111987654321=+5511987654321 90211133334444=+551133334444 00211234567890=+1234567890
        002131201234567=+31201234567 0031201234567=+31201234567 005511987654321=+5511987654321""",
    "CN": "13123456789=+8613123456789 1795113123456789=+8613123456789 1795101012345678=+861012345678",
    "AR": "0111523456789=+5491123456789",
    "FR": """0692123456=+262692123456 0590201234=+590590201234 0508411234=+508411234 0612345678=+33612345678
        +33692123456=+262692123456 36510612345678=+33612345678 36510692123456=+262692123456""",
    "RE": "0692123456=+262692123456 0123456789=+33123456789 0696201234=+596696201234",
    "GB": """14102079460123=+442079460123 147007400123456=+447400123456 1410031201234567=+31201234567
        141999=999 14102345678=+14102345678 14165551234=+14165551234""",
    "DE": "0101903012345678=+493012345678 0100880031201234567=+31201234567",
    "US": "101028812025550123=+12025550123 11672025550123=+12025550123 101028801131201234567=+31201234567",
    "AU": "18310412345678=+61412345678",
    "JP": "18409012345678=+819012345678",
    "ES": "067612345678=+34612345678",
    "MX": "0445512345678=+525512345678",
}


@pytest.mark.parametrize("country", WAYS)
def test_carrier_codes_withholding_codes_and_overseas_numbers(tariff_of, country):
    tariff = tariff_of(f'country = "{country}"\n{ANY}')
    expected = dict(way.split("=") for way in WAYS[country].split())
    assert {dialled: found(tariff, dialled).number for dialled in expected} == expected


@pytest.mark.parametrize(
    ("country", "number", "to"),
    [("BR", "02111987654321", "BR mobile"), ("FR", "0692123456", "RE mobile"), ("FR", "0590201234", "GP")],
)
def test_the_kind_follows_the_number_that_was_read(tariff_of, country, number, to):
    rates = f'{{ to = "any", per_minute = 9 }}, {{ to = "{to}", per_minute = 1 }}'
    assert cost(tariff_of(f'country = "{country}"\nrate = [{rates}]'), number) == "1"


@pytest.mark.parametrize(
    ("country", "digits"),
    [
        ("US", "202555012"),
        ("US", "21255501234"),
        ("NL", "61234567"),
        ("RU", "849512345678"),
        ("CN", "131234567890"),
    ],
)
def test_a_number_of_impossible_length_is_not_another_countrys(tariff_of, country, digits):
    assert normalise(tariff_of(f'country = "{country}"\n{ANY}'), digits) == digits


def test_a_tariffs_own_rewrite_rules(tariff_of):
    tariff = tariff_of(f"""country = "NL"
        {ANY}
        rewrite = [
            {{ prefix = "9", length = 11 }}, {{ prefix = "77#" }},
            {{ prefix = "8", replace = "+3120555", length = 5 }},
            {{ prefix = "+3190", replace = "+3161" }}, {{ prefix = "1", replace = "+49" }},
        ]""")
    ways = {
        "90612345678": "+31612345678", "77#0612345678": "+31612345678", "81234": "+31205551234",
        "+31902345678": "+31612345678", "812": "812", "77#": "77",
    }  # fmt: skip
    assert {dialled: found(tariff, dialled).number for dialled in ways} == ways
    assert found(tariff, "112").emergency
    with pytest.raises(RaterError, match="rewrite #1"):
        tariff_of(f'{ANY}\nrewrite = [{{ prefix = "(9)+" }}]')
