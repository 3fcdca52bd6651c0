import pytest

from rater.errors import RaterError
from rater.tariff.catalog import Catalog
from tests.support.tariffs import cost, found

RATE = 'rate = [{ to = "+31", per_minute = 1 }]\n'
DECK = 'table = [{ file = "deck.csv" }]'


def rate(text):
    return f'rate = [{{ to = "+31", {text} }}]'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no prices"),
        ("places = 0,5", "line 2: not valid TOML.*with a point"),
        ("format = 2", "format: this rater reads format 1"),
        ('extends = "plan.toml"', "extends: .* circle"),
        ('extends = "gone.toml"', "extends: the plan 'gone.toml' is neither"),
        (RATE + 'currency = "euro"', "currency: give the ISO code"),
        (RATE + 'country = "UK"', "country: 'UK' is not a country"),
        (RATE + 'timezone = "../x"', "timezone: '../x' is not known"),
        (RATE + 'rounding = "near"', "rounding: 'near' is not allowed. Choose from: "),
        (RATE + 'holidays = ["XX"]', "holidays: none are known for 'XX'"),
        (RATE + 'band = [{ name = "a", from = "25:00" }]', "band 'a': '25:00' is not a time of day"),
        (RATE + 'zones.a = ["a"]', "zones, a: the zone 'a' holds itself"),
        (RATE + 'bundle.b = { minutes = 1, covers = "mobil" }', "bundle.b: covers: no rate has the class"),
        (RATE + 'bundle.b = { mb = 1, covers = "call" }', "bundle.b: a bundle for call needs either minutes"),
        (rate("per_minut = 1"), "rate #1: the key 'per_minut' is not known. Did you mean 'per_minute'"),
        (rate('per_minute = "0,07"'), "rate #1, per_minute: this is not a number"),
        (rate("per_minute = -1"), "rate #1: per_minute: -1 is not a price"),
        (rate("per_minute = nan"), "is not a price"),
        (rate("per_minute = 1e-999999"), "more than 40 decimal places"),
        (rate("setup = 1"), "rate #1: it has no price"),
        (rate('per_minute = 1, increment = "60/0"'), "is not an increment"),
        (rate('per_minute = 1, band = "peak"'), r"there is no \[\[band\]\] named 'peak'"),
        (rate('per_minute = 1, service = "sms"'), "does not price sms"),
        (rate("per_minute = 1, tiers = [{ after_seconds = 90, per_minute = 1 }]"), "where an increment ends"),
        ('rate = [{ to = "Holland", per_minute = 1 }]', "'Holland' is no country, zone or number"),
        ('rate = [{ to = "020", per_minute = 1 }]', "020 has no country code"),
        ('rate = [{ to = "+1-999999", per_minute = 1 }]', "is not a range"),
        ('rate = [{ to = "", per_minute = 1 }]', "is no country, zone or number"),
    ],
)
def test_a_wrong_tariff_gets_one_message_with_the_file_the_key_and_the_mend(tariff_of, text, message):
    with pytest.raises(RaterError, match=f"plan.toml.*{message}"):
        tariff_of(text)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        (
            "prefix,per_minute,setpu\n31,1,1\n",
            "line 1: the column 'setpu' is not known. Did you mean 'setup'",
        ),
        ("prefix,per_minute\n31,1\n32,abc\n", "line 3: the per_minute 'abc' is not a number"),
        ("prefix,per_minute\n31,1\n32,\n", "line 3: it has no price"),
        ("prefix,per_minute\n31,-1\n", "line 2: .*-1 is not a price"),
        ("prefix,per_minute\n,1\n", "line 2: the row has no destination"),
        ("prefix,per_minute\n3.16E+10,1\n", "line 2: .*lost its last digits"),
        ("prefix,per_minute,service\n31,1,fax\n", "line 2: service: 'fax' is not allowed"),
        ("prefix,per_minute,valid_from\n31,1,03/04/2026\n", "line 2: .*date_order"),
        ('prefix,per_minute\n31,"1,234"\n', 'line 2: .*decimal = ","'),
    ],
)
def test_a_wrong_table_gets_one_message_with_the_line(tariff_of, deck, message):
    with pytest.raises(RaterError, match=f"deck.csv, {message}"):
        tariff_of(DECK, deck=deck)


def test_a_missing_table_is_named(tariff_of):
    with pytest.raises(RaterError, match=r"deck\.csv: there is no such file"):
        tariff_of(DECK)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_may_be_saved_as_a_spreadsheet_saves_it(tariff_of, encoding):
    deck = "Prices 2026\r\n\r\nPrefix;Name;Per Minute\r\n+31 20;Zürich;€ 0,075\r\n;;\r\n41 42-44;Rest;1\r\n"
    tariff = tariff_of(DECK, deck=deck.encode(encoding))
    assert (cost(tariff, "+31201234567"), found(tariff, "+31201234567").destination) == ("0.075", "Zürich")
    assert cost(tariff, "+431234567") == "1"


def test_a_tariff_may_be_saved_in_a_windows_code_page(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_bytes(('currency = "eur"\r\n' + rate('name = "Zürich", per_minute = 1')).encode("cp1252"))
    assert found(Catalog(tmp_path).get(str(path)), "+31201234567").destination == "Zürich"
