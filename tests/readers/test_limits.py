"""Small files that stand for a great deal are refused by name, before the work."""

import zipfile

import pytest

from rater.accounts.account_sheet import read_account_sheet
from rater.errors import RaterError
from rater.readers.sheets.options import DETECT
from rater.readers.tomlfile import load_toml
from rater.tariff.catalog import Catalog
from rater.tariff.price_list import PriceList
from rater.tariff.sources import load_sources
from tests.support.file_commands import Importer
from tests.support.programs import DATA
from tests.support.workbooks import write_workbook

FILES = DATA / "files"
DECK = {"Rates": [["prefix", "price"], ["31", 0.1]]}


@pytest.fixture
def load(tmp_path):
    return Importer(tmp_path)


def ods_with(path, rows):
    """The sample's two good rows, and then these."""
    with zipfile.ZipFile(FILES / "ods-sparse-abort.ods") as sample, zipfile.ZipFile(path, "w", 8) as made:
        for member in sample.namelist():
            text = sample.read(member).decode()
            if member == "content.xml":
                start, end = text.index("<table:table-row table:number"), text.index("</table:table>")
                text = text[:start] + rows + text[end:]
            made.writestr(member, text)
    return path


def test_a_sparse_ods_is_refused_with_its_far_cell(load):
    assert "from A1 to AHP99003" in load(FILES / "ods-sparse-abort.ods").stderr


@pytest.mark.parametrize("cell", ["C1048576", "Z900000", "XFD5000", "XFD1048576"])
def test_a_sparse_xlsx_is_refused_with_its_far_cell(load, tmp_path, cell):
    far = f'<row r="{cell.lstrip("CZXFD")}"><c r="{cell}"><v>1</v></c></row>'
    assert f"from A1 to {cell}" in load(write_workbook(tmp_path / "a.xlsx", DECK, far)).stderr


def test_far_off_cells_that_only_have_a_format_do_no_harm(load, tmp_path):
    formatted = '<row r="1048576"><c r="XFD1048576" s="1"/></row>'
    assert load(write_workbook(tmp_path / "a.xlsx", DECK, formatted)).status == 0
    empty = '<table:table-cell table:number-columns-repeated="1024"/>'
    rows = f'<table:table-row table:number-rows-repeated="1048000">{empty}</table:table-row>'
    assert load(ods_with(tmp_path / "a.ods", rows)).status == 0


@pytest.mark.parametrize("times", [1000, 90_000])
def test_a_long_text_that_is_repeated_is_refused(load, tmp_path, times):
    cell = f'<table:table-cell office:value-type="string"><text:p>{"x" * 30_000}</text:p></table:table-cell>'
    rows = f'<table:table-row table:number-rows-repeated="{times}">{cell}</table:table-row>'
    assert "the limit for its size" in load(ods_with(tmp_path / "a.ods", rows)).stderr


def test_a_workbook_that_unpacks_to_far_more_than_its_size_is_refused(load, tmp_path):
    assert "unpacks to over" in load(write_workbook(tmp_path / "a.xlsx", DECK, " " * 50 * 2**20)).stderr


def test_a_decks_ranges_are_refused_as_soon_as_they_add_up(load):
    outcome = load(FILES / "deck-ranges-late-refusal.csv")
    assert "line 4: at '3110200000-3110299999', the ranges add up to over the limit" in outcome.stderr
    assert not load.plan.exists()


def test_callers_times_prefixes_are_refused_before_they_are_paired(load):
    assert "pairs of listed" in load("prefix,caller,price\n4910000-4919999,3110000-3119999,0.1\n").stderr


RANGES = ", ".join(f'"+31{n}00000-31{n}99999"' for n in range(10, 99))
DOUBLING = "\n".join(f'zones.z{n} = ["z{n + 1}", "z{n + 1}"]' for n in range(40))
DEEP = "\n".join(f'zones.z{n} = ["z{n + 1}"]' for n in range(2000))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"rate = [{{ to = [{RANGES}], per_minute = 1 }}]", "ranges add up"),
        (f'rate = [{{ to = "any", caller = [{RANGES}], per_minute = 1 }}]', "ranges add up"),
        (f'own_network = [{RANGES}]\nrate = [{{ to = "any", per_minute = 1 }}]', "ranges add up"),
        (f'{DOUBLING}\nzones.z40 = ["+31"]', "zones add up"),
        (f'{DEEP}\nzones.z2000 = ["+31"]', "deep in each other"),
    ],
    ids=["to", "caller", "own-network", "doubling", "deep"],
)
def test_what_a_tariff_stands_for_is_counted(tmp_path, text, words):
    (tmp_path / "plan.toml").write_text(f'currency = "EUR"\n{text}')
    with pytest.raises(RaterError, match=words):
        Catalog(tmp_path).get(str(tmp_path / "plan.toml"))


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "a\\"" ', "'.'"])
def test_a_deep_toml_key_is_refused(tmp_path, line, part):
    (tmp_path / "a.toml").write_text("\n" + line.format(".".join([part] * 30_000)))
    with pytest.raises(RaterError, match="line 2: a key is over the limit"):
        load_toml(tmp_path / "a.toml")


def test_dots_in_values_are_no_key(tmp_path):
    (tmp_path / "a.toml").write_text(f'a = "{"x." * 99}"\nb = [{"0.1, " * 99}]')
    assert len(load_toml(tmp_path / "a.toml")["b"]) == 99


def test_an_extension_with_a_thousands_mark_is_not_two_extensions():
    sheet = read_account_sheet(FILES / "account-extension-thousands.csv", DETECT)
    assert not sheet.rows and "thousands mark" in sheet.problems[0].message


def test_the_longest_range_loads(load):
    assert load("prefix,price\n3110000000-3110099999,0.1\n").status == 0
    assert [bool(load.cost(number)) for number in ("+31100999991", "+31101000001")] == [True, False]


def test_a_tariff_with_more_ranges_than_a_deck_may_have_still_loads(tmp_path):
    ranges = '"+311000000-311099999", "+311100000-311199999", "+311200000-311209999"'
    (tmp_path / "plan.toml").write_text(f'currency = "EUR"\nrate = [{{ to = [{ranges}], per_minute = 1 }}]')
    lines = PriceList(load_sources(str(tmp_path / "plan.toml"))).lines()
    assert sum(len(line.targets) for line in lines) == 210_000
