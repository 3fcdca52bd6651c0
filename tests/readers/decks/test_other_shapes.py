"""Decks with more than one price for a prefix, and with what they leave to other columns or sheets."""

import re
from decimal import Decimal as D

import pytest

from tests.support.file_commands import invoke
from tests.support.programs import DATA
from tests.support.workbooks import write_workbook

FILES = DATA / "files"
UK, ALBANY = "+442079460123", "5185550123"


def test_a_minimum_and_an_incremental_duration_are_the_increments(load):
    outcome = load(FILES / "us-inc-dur.csv", "--column", "price=3", currency="USD")
    assert load.cost("+12025550100", 13) == D("0.0018")
    assert "Warning: 'Intrastate' was not read" in outcome.stderr


def test_one_deck_gives_the_price_of_each_jurisdiction(load):
    assert load(FILES / "us-jurisdiction-deck.csv", "--increment", "6/6", currency="USD").status == 0
    callers = ("2125550100", "3105550100", "")
    assert [load.cost(ALBANY, caller=each) for each in callers] == [D("0.02"), D("0.005"), D("0.02")]
    load(FILES / "us-inc-dur.csv", currency="USD")
    assert [load.cost("2025550100", caller=each) for each in ("2025550111", "3035550100")] == [
        D("0.007"),
        D("0.006"),
    ]


@pytest.mark.parametrize(
    ("deck", "costs"),
    [
        ("Prefix,Inter,Intra,IJ\n518555,1,2,3\n", "213"),
        ("Code,Rate,Intrastate Rate\n1518,1,2\n", "212"),
        ("NPANXX,Jurisdiction,Rate\n518555,INTER,1\n518555,INTRA,2\n518555,IJ,3\n", "213"),
    ],
)
def test_other_ways_to_give_jurisdictions(load, deck, costs):
    load(deck, currency="USD")
    assert [load.cost(ALBANY, caller=each) for each in ("2125550100", "3105550100", "")] == list(
        map(D, costs)
    )


def test_a_usage_files_lrn_column_picks_the_row(load, tmp_path):
    load(FILES / "us-jurisdiction-deck.csv", currency="USD")
    usage = tmp_path / "usage.csv"
    usage.write_text(
        f"start,number,LRN,caller,quantity\n2026-03-02T10:00Z,{ALBANY},2125550000,3105550100,60\n"
        f"2026-03-02T10:00Z,{ALBANY},,3105550100,60\n"
    )
    assert invoke("rate", usage, "--plan", load.plan).column("number", "amount") == [
        ("+15185550123", "0.0040"),
        ("+15185550123", "0.0050"),
    ]


@pytest.mark.parametrize(
    ("deck", "costs"),
    [
        (FILES / "deck-first-next-price.csv", {1: "0.1", 61: "0.105", 120: "0.15"}),
        ("Prefix,Interval 1,Interval N,Price 1,Price N\n44,30,6,0.12,0.06\n", {1: "0.06", 36: "0.066"}),
        ("Prefix,First minute rate,Additional minute rate\n44,0.3,0.1\n", {60: "0.3", 61: "0.4"}),
        (FILES / "deck-included-seconds.csv", {5: "0", 15: "0.1"}),
        (
            "Code,Connect Cost,Included Seconds,Rate,Increment\n44,0.5,10,0.6,30/6\n",
            {9: "0.5", 11: "0.8", 41: "0.86"},
        ),
    ],
)
def test_next_prices_and_included_seconds(load, deck, costs):
    outcome = load(deck)
    assert outcome.status == 0 and "Warning" not in outcome.stderr
    assert {seconds: load.cost(UK, seconds) for seconds in costs} == {
        key: D(cost) for key, cost in costs.items()
    }


@pytest.mark.parametrize("cell", ["48 (5, 6, 7)", "+48(5-7)", "48[567]", "(48) 5, 6, 7", "485, 48 (6/7)"])
def test_areas_in_brackets_follow_their_country_code(load, cell):
    load((FILES / "bracket-area-list.csv").read_text().replace("48 (5, 6, 7)", cell))
    numbers = ("+48512345678", "+48612345678", "+48712345678", "+48221234567", "+61212345678", "+74951234567")
    assert [load.cost(number) for number in numbers] == [D("0.2")] * 3 + [D("0.02"), D("0.9"), D("0.9")]


@pytest.mark.parametrize("cell", ["48 5, 6, 7", "48 (5, 6"])
def test_a_list_of_areas_that_could_be_countries_is_rejected(load, cell):
    assert "line 2: rejected" in load(f"Prefix;Rate\n{cell};0,2\n31;0,1\n").stderr


@pytest.mark.parametrize(
    ("deck", "number", "seconds", "cost"),
    [
        (FILES / "suggested-columns-drop-country.csv", "+41441234567", 60, "0.021"),
        ("UK,44,0.06,30,6\nFrance,33,0.12,30,6\n", UK, 31, "0.036"),
        ("1,UK,44,0.06\n2,UK,44,0.06\n3,France,33,0.12\n", UK, 60, "0.06"),
    ],
)
def test_the_columns_that_are_suggested_give_the_right_price(load, deck, number, seconds, cost):
    assert load(deck, *re.search(r"--columns \S+", load(deck).stderr)[0].split()).status == 0
    assert load.cost(number, seconds) == D(cost)


@pytest.mark.parametrize(
    "deck",
    [
        FILES / "sms-price-as-minutes.csv",
        FILES / "sms-deck-with-description.csv",
        "MCC,MNC,Country,Operator,Price\n262,01,Germany,Alpha,0.09\n",
    ],
)
def test_an_sms_deck_prices_messages_and_no_calls(load, deck):
    assert load(deck).status == 0
    assert [load.cost("+4915112345678", 1, service="sms"), load.cost("+4915112345678")] == [D("0.09"), None]


@pytest.mark.parametrize("flags", [[], ["--sheet", "Pricing"]])
def test_callers_can_be_a_named_set_on_another_sheet(load, flags):
    outcome = load(FILES / "origin-set-workbook.xlsx", *flags)
    assert outcome.status == 0 and "Warning" not in outcome.stderr
    callers = ("+31201234567", "+12025550100")
    assert [load.cost("+393331234567", caller=each) for each in callers] == [D("0.03"), D("0.25")]


def test_a_set_that_no_sheet_lists_is_rejected(load, tmp_path):
    rates = [["Prefix", "Origin", "Rate"], ["39", "ROW", 0.3], ["39", "EEA", 0.1], ["39", "Gulf", 0.2]]
    groups = [["Group", "Country", "Codes"], ["EEA", "Benelux", "31, 32"], [None, "Germany", "49"]]
    outcome = load(write_workbook(tmp_path / "deck.xlsx", {"Rates": rates, "Groups": groups}))
    assert "line 4: rejected: the callers 'Gulf' are not on the sheet" in outcome.stderr
    assert [load.cost("+393331234567", caller=each) for each in ("+4930123456", "")] == [D("0.1"), D("0.3")]


def test_a_caller_id_that_is_not_valid_earns_no_origin_discount(load):
    load(FILES / "origin-deck.csv")
    callers = ("3301", "+31", "3120123456789012345", "+31201234567")
    assert [load.cost("+4915112345678", caller=each) for each in callers] == [D("0.27")] * 3 + [D("0.02")]


@pytest.mark.parametrize(
    ("title", "cell", "prefix", "assumed", "seconds", "cost"),
    [
        ("Stap", "30/6", "44", "billed at 60/60", 31, "0.36"),
        ("Bill Secs", "10", "44", "billed at 60/60", 11, "0.2"),
        ("Toeslag", "0.05", "44", "not charged", 60, "0.65"),
        ("Free Time", "30", "44", "Every second is billed", 90, "0.6"),
        ("Basis", "per call", "44", "for a minute", 600, "0.6"),
        ("Intl", "44", "20", "taken to be whole", 60, "0.6"),
    ],
)
def test_a_column_that_could_change_a_price_is_named_with_the_flag_that_reads_it(
    load, title, cell, prefix, assumed, seconds, cost
):
    deck = f"Prefix,Rate,{title}\n{prefix},0.6,{cell}\n"
    [warning] = [line for line in load(deck).stderr.splitlines() if line.startswith("Warning")]
    assert f"{title!r} was not read" in warning and assumed in warning
    settle, silence = re.findall(r"--column (\w+=\d*)", warning)
    assert "Warning" not in load(deck, "--column", silence).stderr
    assert "Warning" not in load(deck, "--column", settle).stderr
    assert load.cost(UK, seconds) == D(cost)


def test_columns_that_change_no_price_get_no_warning(load):
    outcome = load("Id,Prefix,Old Rate,New Rate,LATA,State,Wireless\n7,44,0.5,0.6,132,NY,x\n")
    assert "Not read: 'Id'" in outcome.stderr and "Warning" not in outcome.stderr


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("Poland mobile,7", "is in Russia"),
        ("USA,1876", "is in Jamaica"),
        ("UK mobile,4407", "trunk prefix"),
        ("Somewhere,2101", "no calling code"),
        ("Jersey,441534", ""),
        ("Italy Rome,3906", ""),
        ("Guinea Bissau,245", ""),
        ("Canada toll free,1800", ""),
        ("France Reunion,262", ""),
    ],
)
def test_a_prefix_that_cannot_be_right_is_pointed_out(load, row, fault):
    outcome = load(f"Destination,Prefix,Rate\n{row},0.1\n")
    assert (
        outcome.status == 0
        and ("Warning: line 2" in outcome.stderr) == bool(fault)
        and fault in outcome.stderr
    )


def test_a_bad_or_missing_price_of_one_jurisdiction_is_named(load):
    outcome = load("NPANXX,Rate (inter),Intrastate\n212555,#DIV/0!,2\n518555,n/a,2\n", currency="USD")
    assert "line 2: rejected" in outcome.stderr and "line 3, have no interstate price" in outcome.stderr


@pytest.mark.parametrize("title", ["Surcharge", "disconnectcharge", "Rate per"])
def test_a_surcharge_is_no_rival_price_and_gets_a_warning(load, title):
    assert f"Warning: {title!r} was not read" in load(f"Prefix,Rate,{title}\n44,0.6,6\n").stderr
    assert load.cost(UK) == D("0.6")


def test_a_local_rate_is_not_taken_for_the_indeterminate_price(load):
    outcome = load("NPANXX,Interstate,Intrastate,Local Rate\n518555,1,2,0.1\n", currency="USD")
    assert load.cost(ALBANY) == 2 and "Warning: 'Local Rate' was not read" in outcome.stderr
