"""Every country of each list, read from the list's own text, against random numbers of every kind."""

import difflib
import re
from decimal import ROUND_CEILING, Decimal

import phonenumbers
import pytest
from babel import Locale

from rater.errors import NoPriceError
from rater.tariff.price_list import PriceList
from rater.tariff.sources import load_sources
from tests.support.phone_numbers import valid_numbers
from tests.support.programs import ROOT
from tests.support.tariffs import cost

LISTS = ROOT.parent / "shared/pricelists"
needs_lists = pytest.mark.skipif(not LISTS.is_dir(), reason="the operators' price lists are not here")

# Names that are far from the usual ones. "-" is not a country, and is tested in test_built_in_plans.py.
NAMES = """
Bonaire BQ|Saba BQ|St. Eustatius BQ|St. Maarten SX|Netherlands Antilles CW|Korea (South) KR|Korea (North) KP
Czech Republic CZ|Hong Kong HK|Turkey TR|Reunion Island RE|Bosnia BA|Congo CG|Congo-DR CD|Diego Garcia IO
East Timor TL|Fiji Island FJ|Gabon Republic GA|Ivory Coast CI|Macau MO|Mariana Island MP|Myanmar MM
Nevis & St. Kitts KN|Palestine PS|Sao Tome ST|Swaziland SZ|Western Samoa WS|Yemen Arab Republic YE
Cape Verde Islands CV|Monaco - Kosovo -|Voixbone -|Antarctica & Islands -|Australia Satellite Services -
St. Helena SH|Inmarsat -|Iridium -|Russia-Thuraya -|UPT -
Antarktis -|Brunei BN|Chile Osterinseln -|Demo. Rep. Kongo CD|Elfenbeinküste CI|Großbritannien GB|Hongkong HK
Indonesien-Jakarta -|Macao MO|Marianen MP|Moldau MD|Niederl. Antillen CW,BQ,SX|Ost Timor TL|Palästina PS
Premium Service Ausl. -|Rep. Kongo CG|St. Vincent VC|Swasiland SZ|Tschech. Republik CZ|USA US
Weißrussland (Belarus) BY|Westliches Samoa WS|Zypern (Nord) -
Antarktyda -|Antyle Holenderskie CW,BQ,SX|Azory -|Dziew. Wys. Brytyjskie VG|HongKong HK|Inmarsat 1 -
Inmarsat 2 -|Inmarsat 3 -|Izrael Palestyna -|Koreańska Rep.Lud.Dem KP|Madera -|Makau MO|Palestyna PS|Thuraya -
Ameryk. Samoa Zach. WS|Wybrzeże Kości Słoniowej CI|Wyspa Św. Tomasza ST|Wyspy Dziewicze VI|Wyspy Turks TC
"""
ODD_NAMES = dict(entry.rsplit(" ", 1) for entry in re.split(r"[|\n]", NAMES.strip()))
# Regions with a price of their own inside a country's numbers.
REGIONS = (
    "+37744", "+37745", "+6721", "+795410", "+56322100", "+5632255", "+90392", "+905338", "+905428", "+90548",
    "+35129", "+97222", "+97242", "+97282", "+97292", "+97256", "+97259", "+6114",
)  # fmt: skip


def countries(name, language):
    if name in ODD_NAMES:
        return ODD_NAMES[name].strip("-").replace(",", " ").split()
    known = {text: code for code, text in Locale(language).territories.items()}
    known = {text: code for text, code in known.items() if code in phonenumbers.SUPPORTED_REGIONS}
    return [known[difflib.get_close_matches(name, known, 1, 0.4)[0]]]


def amount(text):
    return Decimal(text.replace(",", "."))


def assert_minute_prices(plan, home, listed, expected):
    """`expected(country, kind)` is for a listed country, or for None."""
    wrong = {}
    for number, country, kind in valid_numbers(50)[::3]:
        if country == home or number.startswith(REGIONS):
            continue
        main = phonenumbers.region_code_for_country_code(phonenumbers.country_code_for_region(country))
        parent = main if main != "US" or country in ("AS", "GU", "MP", "PR", "VI") else None
        want = expected(next((each for each in (country, parent) if each in listed), None), kind)
        try:
            got = Decimal(cost(plan, number))
        except NoPriceError:
            got = None
        if got != want:
            wrong[country, kind] = (number, want, got)
    assert wrong == {}


@needs_lists
def test_allbest_prices_every_country_of_its_four_zones():
    text = (LISTS / "allbest.txt").read_text().replace(" (incl. Alaska, Hawaii)", "")
    zones = {}
    for zone, names in re.findall(r"^Zone (\d): (.*?)\.\n\n", text, re.DOTALL | re.MULTILINE):
        zones |= {code: zone for name in names.split(",") for code in countries(name.strip(), "en")}
    table = re.findall(r"Zone (\d)\tVast\t€ (\S+)\t€ (\S+)\n\tMobiel\t€ \S+\t€ (\S+)", text)
    prices = {zone: list(map(amount, cells)) for zone, *cells in table}

    def expected(country, kind):
        if country is None or (kind == "premium" and zones[country] != "4"):
            return None
        setup, fixed, mobile = prices[zones[country]]
        return (setup + (mobile if kind == "mobile" else fixed)).quantize(Decimal("0.01"), ROUND_CEILING)

    assert_minute_prices("allbest/per-minute", "NL", zones, expected)


@needs_lists
def test_komro_prices_every_country_by_its_first_row():
    parts = re.split(r"\n1\.[345] ", (LISTS / "komro.txt").read_text())
    fixed, mobile = {}, {}
    for prices, part in ((fixed, parts[1]), (mobile, parts[2])):
        for page in part.split("PREISLISTE"):
            rows = [re.findall(r"([^\t]+)\t+([\d,]+)\t+[\d,]+", line) for line in page.split("\n")]
            for name, net in [row[0] for row in rows if row] + [row[1] for row in rows if row[1:]]:
                for code in countries(name, "de"):
                    prices.setdefault(code, amount(net) / 100)

    def expected(country, kind):
        if kind == "premium":
            return Decimal("0.75")
        return mobile.get(country, fixed.get(country)) if kind == "mobile" else fixed.get(country)

    assert_minute_prices("komro/komrotel", "DE", fixed, expected)


@needs_lists
def test_peoplefone_prices_every_cell_and_the_rest_by_clause_7():
    text = (LISTS / "peoplefone.txt").read_text()
    prices = {}
    for name, *cells in (line.split("\t") for line in text[text.index("Afganistan") :].split("\n") if line):
        gross = [amount((re.findall(r"\((\d+,\d+)", cell) or ["9,84"])[0]) for cell in cells]
        prices |= dict.fromkeys(["AS"] if name == "Samoa" else countries(name, "pl"), gross)

    def expected(country, kind):
        return prices[country][{"fixed": 0, "mobile": 1}.get(kind, 2)] if country else Decimal("9.84")

    assert_minute_prices("peoplefone/fonbox-24m", "PL", prices, expected)


@needs_lists
@pytest.mark.parametrize(
    ("plan", "name", "pattern", "scale", "derived"),
    [
        ("komro/komrotel", "komro", r"\t(\d+,\d\d)(?=\t|\n)", 100, set()),
        ("peoplefone/fonbox-12m", "peoplefone", r"(\d+,\d\d) ?(?:zł)? brutto", 1, {"37.70"}),
        # The other plan's fee is above. Below: a price with VAT, and a sum in an example.
        ("telfort/opmaat", "telfort", r"\b(\d+[,.]\d{2,3})\b", 1, {"0.15", "150.00", "23.59"}),
    ],
)
def test_every_amount_in_a_list_is_in_its_tariff(plan, name, pattern, scale, derived):
    sources = load_sources(plan)
    written = "\n".join(re.sub("#.*", "", path.read_text()) for path in sources.paths())
    ours = {Decimal(text) for text in re.findall(r"\d+\.\d+", written)} | {0}
    theirs = {amount(text) / scale for text in re.findall(pattern, (LISTS / f"{name}.txt").read_text())}
    assert len(theirs) > 30
    assert theirs - ours == set(map(Decimal, derived))


@pytest.mark.parametrize(
    ("plan", "table", "rows"),
    [
        ("komro/komrotel", "international-fixed.csv", 240),
        ("komro/komrotel", "international-mobile.csv", 235),
        ("peoplefone/fonbox-24m", "international.csv", 509),
    ],
)
def test_the_tables_have_as_many_prices_as_the_lists(plan, table, rows):
    assert sum(line.path.name == table for line in PriceList(load_sources(plan)).lines()) == rows
