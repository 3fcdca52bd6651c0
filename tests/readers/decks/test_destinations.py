import pytest

from rater.readers.decks.countries import destination
from rater.readers.decks.prefixes import PrefixReader
from rater.readers.sheets.cells import CellError


@pytest.mark.parametrize(
    ("cell", "code", "prefixes"),
    [
        ("3763, 3764;3766|3763", "", "3763 3764 3766"),
        ("9370 9371\n9372", "", "9370 9371 9372"),
        ("+31 +32", "", "31 32"),
        ("3128 - 3131", "", "3128 3129 3130 3131"),
        ("+3128–+3129, 003140", "", "3128 3129 3140"),
        ("316[1-3]", "", "3161 3162 3163"),
        ("+31 (0)20", "", "3120"),
        ("1-264", "", "1264"),
        ("44-20", "", "4420"),
        ("1 201 555", "", "1201555"),
        ("01144, 3120*, 3130XXXX", "", "44 3120 3130"),
        ("201200, 1201201, +44", "1", "1201200 1201201 44"),
        ("030, 89", "49", "4930 4989"),
        ("06", "39", "3906"),
        ("98-99, 70 71", "93", "9398 9399 9370 9371"),
    ],
)
def test_lists_ranges_and_punctuation_give_e164_prefixes(cell, code, prefixes):
    assert PrefixReader().read(cell, code) == prefixes.split()


@pytest.mark.parametrize(
    "cell",
    ["31a", "3129-3120", "020", "31 32 33", "3.16E+10", "3100000-3199999999", "1" * 16, "31000000-31999999"],
)
def test_a_prefix_in_doubt_is_refused(cell):
    with pytest.raises(CellError):
        PrefixReader().read(cell)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("Germany", "DE"), ("Duitsland mobiel", "DE mobile"), ("DEUTSCHLAND (Festnetz)", "DE fixed"),
        ("Niemcy - komórkowe", "DE mobile"), ("Oesterreich Mobilfunk", "AT mobile"), ("Wlochy", "IT"),
        ("Korea, South", "KR"), ("U.S.A.", "US"), ("UK Landline", "GB fixed"), ("Côte d’Ivoire", "CI"),
        ("Ivory Coast", "CI"), ("Bosnia and Herzegovina", "BA"), ("Saint Lucia", "LC"), ("Niger", "NE"),
        ("Guinea-Bissau", "GW"), ("Guinea", "GN"), ("Czech Republic", "CZ"), ("België vast en mobiel", "BE"),
        ("Dominica", "DM"), ("Dominican Republic", "DO"), ("Stany Zjednoczone", "US"), ("CHE", "CH"),
    ],
)  # fmt: skip
def test_a_country_is_known_in_four_languages(name, meant):
    assert destination(name) == meant


@pytest.mark.parametrize(
    "name", ["Congo", "Korea", "Virgin Islands", "Germany Berlin", "UK Mobile O2", "Mobile"]
)
def test_a_name_that_is_not_one_whole_country_is_refused(name):
    with pytest.raises(CellError):
        destination(name)
