"""Every row of a deck is accounted for, and an import leaves nothing half done."""

import csv
from decimal import Decimal as D

import pytest

from rater.errors import RaterError
from rater.tariff.catalog import Catalog

DECK = "Prefix,Rate\n31,0.1\n"


def findings(load):
    with load.plan.with_suffix(".report.csv").open() as file:
        return [(int(row["line"]), row["outcome"]) for row in csv.DictReader(file)]


def test_with_blank_rows_and_mixed_line_ends_every_row_is_loaded_or_named(load):
    outcome = load('Prefix,Rate\r\n31,0.1\n\r\n,\n31,0.10\r32,"0,07,5"\n33,\r\n34,-1\n35,0,5\n"36,1\n39,0.2')
    assert outcome.status == 1
    assert "8 rows: 2 loaded, 1 duplicate, 5 rejected." in outcome.stderr
    assert "deck.csv, line 6: rejected: the price '0,07,5' is not a number" in outcome.stderr
    assert findings(load) == [(5, "duplicate"), *((line, "rejected") for line in range(6, 11))]
    assert [load.cost("+31201234567"), load.cost("+390612345678")] == [D("0.1"), D("0.2")]


def test_a_second_price_for_a_prefix_is_rejected_with_both_lines(load):
    outcome = load(DECK + "31,0.2\n")
    assert outcome.status == 1
    assert "line 3: rejected: 31 costs 0.1, not 0.2, on line 2" in outcome.stderr


@pytest.mark.parametrize(
    ("rule", "price"), [("first", "0.2"), ("last", "0.25"), ("highest", "0.3"), ("lowest", "0.1")]
)
def test_a_flag_chooses_among_prices(load, rule, price):
    outcome = load("Prefix,Rate\n31,0.2\n31,0.3\n31,0.1\n31,0.25\n", "--on-conflict", rule)
    assert outcome.status == 0 and "1 loaded, 3 duplicate" in outcome.stderr
    assert load.cost("+31201234567") == D(price)


def test_a_list_keeps_the_prefixes_that_no_other_row_has(load):
    load(DECK + '"31,32",0.2\n')
    assert findings(load) == [(3, "loaded in part")]
    assert [load.cost("+31201234567"), load.cost("+3221234567")] == [D("0.1"), D("0.2")]


def test_a_row_of_words_with_a_price_is_rejected_not_taken_for_a_remark(load):
    load("Name,Prefix,Rate\nNL,31,0.1\nAtlantis,,0.2\nEnd of list\nUK;44;0.1\n")
    assert findings(load) == [(3, "rejected"), (4, "left out"), (5, "rejected")]


def test_a_name_stays_text_in_the_table(load):
    load('Name,Prefix,Rate\n"=HYPERLINK(""x"")",31,0.1\n', "--name", 'a"\\\nb')
    assert "\"'=HYPERLINK" in load.plan.with_suffix(".rates.csv").read_text()
    assert Catalog().get(str(load.plan)).title == 'a"\\?b'


def test_the_deck_is_never_written_over(load):
    deck = load.plan.with_suffix(".rates.csv")
    deck.write_text(DECK)
    assert "would write over" in load(deck, "--force").stderr
    assert deck.read_text() == DECK


def test_a_tariff_is_replaced_only_if_an_import_wrote_it(load):
    load.plan.write_text("# mine")
    assert "--force" in load(DECK).stderr
    assert load.plan.read_text() == "# mine"
    load(DECK + "x,1\n", "--force")
    assert load("Prefix,Rate\n31,0.2\n").status == 0
    assert load.cost("+31201234567") == D("0.2")
    assert not load.plan.with_suffix(".report.csv").exists()


@pytest.mark.parametrize("had_tariff", [True, False])
def test_a_failed_import_changes_nothing(load, monkeypatch, had_tariff):
    def contents():
        return {path.name: path.read_bytes() for path in load.plan.parent.glob("*plan*")}

    def refuse(*_):
        raise RaterError("the disk is full")

    if had_tariff:
        load(DECK)
    before = contents()
    assert "no rate to load" in load("Prefix,Rate\n31,free of charge\n").stderr
    monkeypatch.setattr(Catalog, "get", refuse)
    assert "none was written" in load("Prefix,Rate\n32,0.2\nx,1\n").stderr
    assert contents() == before
    assert not list(load.plan.parent.glob(".rater*"))


@pytest.mark.parametrize(
    "flags",
    [
        ["--increment", "0/0"], ["--country-code", "999"], ["--price-unit", "0"], ["--timezone", "Mars"],
        ["--valid-from", "soon"], ["--rounding", "x"], ["--country", "XX"], ["--where", "Product=Gold"],
        ["--column", "colour=1"], ["--encoding", "x"], ["--delimiter", "ab"], ["--currency", "euro"],
    ],
)  # fmt: skip
def test_a_wrong_flag_is_named(load, flags):
    outcome = load(DECK, *flags)
    assert outcome.status == 1 and outcome.stderr.startswith(flags[0])
