from datetime import UTC, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rater.readers.sheets.cells import CellError, parse_phone
from rater.readers.sheets.dates import DateReader
from rater.readers.sheets.numbers import NumberReader
from rater.units.times import to_us

AMSTERDAM = ZoneInfo("Europe/Amsterdam")


def among(*values):
    return lambda: [list(values)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0,075", "0.075"), ("€ 0,075", "0.075"), ("$0.075", "0.075"), ("0,075 zł", "0.075"),
        (".075", "0.075"), ("7.5E-2", "0.075"), ("0.075 EUR", "0.075"), ("1.234,5", "1234.5"),
        ("1,234.5", "1234.5"),
        ("1\xa0234,5", "1234.5"), ("−2", "-2"), ("０．５", "0.5"), ("1.234", "1.234"),
    ],
)  # fmt: skip
def test_decimals_are_read_exactly_however_written(text, value):
    assert NumberReader().decimal(text, "price") == Decimal(value)


@pytest.mark.parametrize(
    "text", ["0,07,5", "", "NaN", "inf", "n/a", "#REF!", "1.2.3", "ca 5", "--1", ".", "1 2"]
)
def test_what_is_no_number_is_refused(text):
    with pytest.raises(CellError, match="the price"):
        NumberReader().decimal(text, "price")


def test_a_comma_before_three_digits_needs_a_clue_or_a_flag():
    assert NumberReader("", among("0,5")).decimal("1,234", "price") == Decimal("1.234")
    assert NumberReader(".").decimal("1,234", "price") == 1234
    assert NumberReader("", among("1,234,567")).count("1,234", "quantity") == 1234
    for others in (among("2,345"), among("0.05")):
        with pytest.raises(CellError, match="--decimal"):
            NumberReader("", others).decimal("1,234", "price")
    with pytest.raises(CellError, match="--decimal"):
        NumberReader("", among("60", "3.641")).seconds("3.641", "quantity")


@pytest.mark.parametrize(
    "text", ["65", "65.0", "64,2", "1:05", "00:01:05", "1:04.5", "1m 5s", "65 sec", "6.5e1"]
)
def test_durations_count_a_started_second(text):
    assert NumberReader().seconds(text, "quantity") == 65


@pytest.mark.parametrize("text", ["1:75", "-5", "65 EUR", "soon"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(CellError):
        NumberReader().seconds(text, "quantity")


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-17T14:05:00+01:00", "2026-03-17 13:05:00Z", "2026-03-17 14:05", "2026/03/17 14:05",
        "17/03/2026 14:05", "3/17/2026 2:05 PM", "17.03.2026, 14:05:00", "17-Mar-26 14:05",
        "17 maart 2026 14:05", "17. März 2026 14:05", "17 marca 2026 14:05", "March 17th, 2026 2:05pm",
        "Tue, 17 Mar 2026 08:05:00 -0500",
        "2026-03-17 13:05:00 UTC", "20260317140500", "20260317T140500", "1773752700", "1773752700000",
        "46098.586805555556",
    ],
)  # fmt: skip
def test_date_spellings_give_one_moment(text):
    assert DateReader().moment_us(text, "start", AMSTERDAM) == to_us(datetime(2026, 3, 17, 13, 5, tzinfo=UTC))


def test_day_and_month_need_a_clue_or_a_flag():
    assert DateReader("", among("25/04/2026")).moment("03/04/2026", "start").month == 4
    assert DateReader("", among("04/25/2026")).moment("03/04/2026", "start").month == 3
    assert DateReader("mdy").moment("03/04/2026", "start").month == 3
    for others in (among("05/06/2026"), among("25/04/2026", "04/25/2026")):
        with pytest.raises(CellError, match="--date-order"):
            DateReader("", others).moment("03/04/2026", "start")


def test_a_time_that_summer_time_skips_is_refused():
    with pytest.raises(CellError, match="--timezone"):
        DateReader().moment_us("2026-03-29 02:30:00", "start", AMSTERDAM)


@pytest.mark.parametrize("text", ["'31612345678", '="31612345678"', "31612345678.0", "3.1612345678E+10"])
def test_a_number_survives_what_a_spreadsheet_can_undo(text):
    assert parse_phone(text) == "31612345678"


@pytest.mark.parametrize("text", ["3.16E+10", "3,16123E+10"])
def test_a_number_that_lost_digits_is_refused(text):
    with pytest.raises(CellError, match="lost its last digits"):
        parse_phone(text)


@given(st.text(alphabet="0123456789.,:-+/ eETZmarPM€²", max_size=24))
def test_any_cell_is_read_or_refused_and_never_crashes(text):
    numbers, dates = NumberReader(), DateReader()
    for read, kind in (
        (numbers.decimal, Decimal),
        (numbers.seconds, int),
        (dates.moment, datetime),
        (parse_phone, str),
    ):
        try:
            assert isinstance(read(text, "cell"), kind)
        except CellError as error:
            assert "the cell" in str(error)
