import csv
import gzip
import io
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rater.errors import RaterError
from rater.readers.sheets import decoding
from rater.readers.sheets.blocks import Problem, TextBlock
from rater.readers.sheets.header import Columns
from rater.readers.sheets.limits import MAX_CELL_CHARS, MAX_COLUMNS, MAX_LINE_CHARS
from rater.readers.sheets.options import ReadOptions
from rater.readers.sheets.table import open_table
from rater.readers.sheets.writing import CsvWriter, csv_cell, csv_line, unguarded
from tests.support.workbooks import write_workbook

COLUMNS = Columns({"name": ["destination"], "price": ["rate"], "start": []}, required=["name", "price"])
CLEAN = "name,price\nCuraçao,0.5\nRéunion,2\n"
EXPECTED = [{"name": "Curaçao", "price": "0.5"}, {"name": "Réunion", "price": "2"}]


@pytest.fixture
def read(tmp_path):
    def records(content, **options):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "table.csv"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with open_table(path, COLUMNS, ReadOptions(**options)) as table:
            return list(table.records())

    return records


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.encode().replace("é".encode(), b"\xe9"),
        gzip.compress(CLEAN.encode(), mtime=0),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", ",\n", "\n,,\n")),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Prices, as of today\nRate\n\n" + CLEAN.replace("name,price", " DESTINATION ,Rate (EUR)"),
        CLEAN.replace("price\n", "price\n,EUR/min\n"),
        CLEAN.replace("Réunion", "name,price\nRéunion"),
        '"name" ,"price" \n "Curaçao","0.5" \n"Réunion","2"',
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    assert [cells for _, cells in read(content)] == EXPECTED


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("Włochy Węgry", "cp1250"),
        ("Białoruś", "cp1250"),
        ("Côte €", "cp1252"),
        ("Россия мобильные сети", "cp1251"),
    ],
)
def test_a_code_page_is_told_from_the_letters(read, name, page):
    assert read(f"name,price\n{name},1\n".encode(page))[0][1]["name"] == name


def test_a_given_encoding_wins_and_a_wrong_one_is_named(read):
    assert read("name,price\né,1\n".encode("cp437"), encoding="cp437")[0][1]["name"] == "é"
    with pytest.raises(RaterError, match="not valid utf-8"):
        read(CLEAN.encode("cp1252"), encoding="utf-8")


def test_lines_are_counted_through_blank_rows_and_cells_of_several_lines(read):
    assert [line for line, _ in read('title\r\nname,price\n\n"a\r\nb",1\rc,2\n')] == [4, 6]


@pytest.mark.parametrize("chunk_bytes", [16, 17, 50])
def test_where_a_chunk_ends_changes_nothing(read, monkeypatch, chunk_bytes):
    content = "name,price\r\n" + '"é\r\n€, ""x""",1\r\nZoë,2\r\n' * 30
    whole = read(content)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", chunk_bytes)
    assert read(content) == whole
    assert whole[-2:] == [(89, {"name": 'é\n€, "x"', "price": "1"}), (91, {"name": "Zoë", "price": "2"})]


@pytest.mark.parametrize("bad", ['"b,2', "b,0,5"])
def test_a_broken_row_costs_no_other(read, bad):
    first, problem, *rest = read(f'name,price\na,1\n{bad}\nc,3\n"d",4\n')
    assert isinstance(problem, Problem) and problem.line == 3
    assert [cells["name"] for _, cells in (first, *rest)] == ["a", "c", "d"]


@given(st.lists(st.lists(st.text(alphabet='ab,"\n', max_size=5), min_size=2, max_size=2), min_size=1))
def test_well_formed_csv_reads_as_the_csv_module_wrote_it(rows):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    assert [cells for _, cells in TextBlock(1, text.getvalue()).rows()] == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("name,cost\na,1\n", r"line 1: no column is titled price.*2 'cost'.*--column price=N"),
        ("name,Rate,rate\na,1,2\n", "could each be the price.*--column price=2"),
        (bytes(range(256)) * 20, "not a text file"),
        (b"PK\x03\x04 cut off", "cannot be read as a workbook"),
        ("name,price\n" + "x" * (MAX_LINE_CHARS + 1), "line 2: the line is over the limit"),
        ("name,price" + ",x" * MAX_COLUMNS, "columns"),
    ],
    ids=range(7),
)
def test_a_file_that_is_no_such_table_is_refused_with_the_cause(read, content, message):
    with pytest.raises(RaterError, match=message):
        read(content)


def test_an_oversized_cell_costs_only_its_row(read):
    problem, good = read(f"name,price\n{'x' * (MAX_CELL_CHARS + 1)},1\nb,2\n")
    assert "over the limit" in problem.message
    assert good == (3, {"name": "b", "price": "2"})


def test_columns_can_be_chosen_by_title_or_number(read):
    assert read("name,price,Net\na,1,2\n", columns={"price": "net"})[0][1]["price"] == "2"
    assert read("1,a\n2,b\n", columns={"price": "1", "name": "2"})[0] == (1, {"price": "1", "name": "a"})
    assert read("x,y\n2,b\n", columns={"price": "1", "name": "2"}) == [(2, {"price": "2", "name": "b"})]


def test_a_worksheet_gives_the_digits_that_were_typed(read, tmp_path):
    rows = [
        [],
        [None, "name", "price", "start"],
        [None, 31612345678, 0.1 + 0.2, date(2026, 4, 3)],
        [None, "b", 1e-05],
    ]
    book = write_workbook(tmp_path / "a.XLSX", {"Read me": [["Hello"]], "Empty": [], "Rates": rows})
    assert read(book) == [
        (3, {"name": "31612345678", "price": "0.3", "start": "2026-04-03"}),
        (4, {"name": "b", "price": "0.00001", "start": ""}),
    ]
    assert read(book, columns={"name": "2", "price": "3"})[0][1]["price"] == "0.3"


def test_two_sheets_that_fit_need_a_choice(read, tmp_path):
    book = write_workbook(tmp_path / "a.xlsx", {t: [["name", "price"], [t, 1]] for t in ("Gold", "Silver")})
    with pytest.raises(RaterError, match="--sheet 'Gold'"):
        read(book)
    assert read(book, sheet="silver") == read(book, sheet="2") == [(2, {"name": "Silver", "price": "1"})]


def test_a_far_off_cell_is_refused_before_the_sheet_is_loaded(read, tmp_path):
    far = '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'
    with pytest.raises(RaterError, match="spans over"):
        read(write_workbook(tmp_path / "a.xlsx", {"a": [["name", "price"]]}, far))


@pytest.mark.parametrize("text", ["=1+1", "+SUM(A1)", "-2+3", "@cmd", " =1", "\t1", "\r1", "+31+1", "-1e3"])
def test_text_cannot_become_a_formula(text):
    stream = io.StringIO(newline="")
    CsvWriter(stream).rows([[text, "a"], ["a", text]])
    stream.seek(0)
    assert list(csv.reader(stream)) == [[f"'{text}", "a"], ["a", f"'{text}"]]
    assert unguarded(f"'{text}") == text


def test_phone_numbers_and_negative_amounts_stay_as_they_are():
    assert csv_line(["+31612345678", "-0.50", "-3", "a-b", ""]) == "+31612345678,-0.50,-3,a-b,\n"


@given(st.lists(st.text(alphabet='1a.,"\n\t =+-@', max_size=4), min_size=2))
def test_the_quick_way_to_write_a_row_equals_the_careful_one(cells):
    assert csv_line(cells) == ",".join(map(csv_cell, cells)) + "\n"
