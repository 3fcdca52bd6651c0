"""What the titles and words of other systems' exports say is heeded."""

import pytest

AT = "2026-04-17T12:00:00Z"
TO = "+31612345678"


@pytest.mark.parametrize(
    ("title", "written", "seconds"),
    [
        ("durationMs", "65000", 65),
        ("DURATIONMS", "65000", 65),
        ("DurationMinutes", "2", 120),
        ("Duration (hours)", "0.5", 1800),
        ("Duration (hh:mm)", "1:05", 3900),
        ("Duration (hh:mm:ss)", "1:05", 65),
        ("Duration (min:sec)", "1:05", 65),
        ("Duration (mm.ss)", "1.05", 65),
        ("Duration (mm.ss)", "2", 120),
    ],
)
def test_a_duration_is_in_the_unit_of_its_title(rate, title, written, seconds):
    assert rate(f"start,number,{title}\n{AT},{TO},{written}\n").column("quantity") == [str(seconds)]


def test_each_json_record_is_in_the_unit_of_its_own_key(rate):
    ends = ['"seconds": 65', '"quantity": 2, "service": "sms"', '"durationMs": 65000']
    lines = "".join(f'{{"start": "{AT}", "to": "{TO}", {end}}}\n' for end in ends)
    assert rate(lines).column("quantity") == ["65", "2", "65"]


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("Start (UTC)", "2026-04-17 12:00"),
        ("start_time_utc", "2026-04-17 12:00"),
        ("Start (GMT-5)", "2026-04-17 07:00"),
        ("Start", "05:00:00 PDT 2026-04-17"),
        ("Start", "2:00 PM 4/17/2026"),
        ("Start Date,Start Time", "17/04/2026,14:00:00"),
        ("Datum,Beginn", "17.04.2026,14:00"),
        ("Date,Answer time", "17.04.2026,14:00"),
        ("Date,Time", "2026-04-17 00:00:00,14:00"),
    ],
)
def test_the_start_has_its_time_of_day_and_zone(rate, titles, cells):
    outcome = rate(f"{titles},number,seconds\n{cells},{TO},5\n")
    assert outcome.column("answer") == ["2026-04-17T12:00:00+00:00"]


@pytest.mark.parametrize(
    ("start", "seconds", "said"),
    [
        ("17.04.2026", "5", "were read as midnight"),
        (AT, "0.000752315", "parts of a day"),
        ("2026-04-17 12:00 IST", "5", "line 2: the time zone"),
        ("2026-04-17 13:00 AM", "5", "is not a date"),
    ],
)
def test_a_doubtful_time_is_pointed_out(rate, start, seconds, said):
    assert said in rate(f"start,number,seconds\n{start},{TO},{seconds}\n").stderr


def test_a_column_of_types_gives_the_service_and_direction(rate):
    rows = "".join(
        f"{AT},{TO},1,{kind}\n" for kind in ("SMS national", "Mobile", "Incoming", "Missed", "Data")
    )
    outcome = rate(f"start,number,duration,Call Type\n{rows}")
    assert outcome.column("service", "direction") == [("sms", "out"), ("call", "out"), ("call", "in")]
    assert "1 not answered" in outcome.stderr
    assert "line 6: the type 'Data' is data" in outcome.stderr


@pytest.mark.parametrize(
    ("title", "no", "yes"),
    [("Status", "no-answer", "completed"), ("disposition", "USER_BUSY", ""), ("Answered", "No", "Yes")],
)
def test_ringing_is_not_priced(rate, title, no, yes):
    outcome = rate(f"start,number,duration,{title}\n{AT},{TO},25,{no}\n{AT},{TO},65,{yes}\n")
    assert outcome.column("quantity") == ["65"]


def test_a_databases_nulls_and_frame_are_not_values(rate):
    outcome = rate(
        f"start|answer|end|number|billsec|caller|roaming\n-----+-----\n{AT}|NULL|NULL|{TO}|0||\n"
        f"{AT}|{AT}|\\N|{TO}|5|NULL|N/A\n(2 rows)\n"
    )
    assert outcome.status == 0
    assert outcome.column("amount", "caller", "roaming") == [("0.05", "", "")]


@pytest.mark.parametrize(
    ("written", "read"),
    [(["NO"], ["NO"]), (["no", "uk"], ["NO", "GB"]), (["No", "Yes"], [""]), (["No"], [])],
)
def test_no_is_norway_only_among_country_codes(rate, written, read):
    rows = "".join(f"{AT},{TO},5,{each}\n" for each in written)
    assert rate(f"start,number,seconds,roaming\n{rows}").column("roaming") == read


def test_a_destination_of_names_is_not_the_number(rate):
    assert "--column number=N" in rate(f"start,Destination,Digits,seconds\n{AT},Berlin,{TO},5\n").stderr


def test_a_record_above_the_header_is_named(rate):
    outcome = rate(f"April,2026\n{AT},{TO},5\nstart,number,seconds\n{AT},{TO},7\n")
    assert outcome.column("quantity") == ["7"]
    assert "line 2: the row is above the header on line 3" in outcome.stderr
    assert "Rejected: 1," in outcome.stderr


def test_a_rows_own_time_zone_counts(rate):
    rows = "".join(f"2026-04-17 12:00,{TO},5,{zone}\n" for zone in ("America/New_York", "+05:30", "UTC"))
    answers = rate(f"start,number,quantity,Time Zone\n{rows}").column("answer")
    assert [answer[11:16] for answer in answers] == ["16:00", "06:30", "12:00"]
