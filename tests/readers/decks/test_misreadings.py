"""Decks that would load with a wrong price if only their usual columns were read."""

from decimal import Decimal as D

import pytest

NL, MOBILE, BE = "+31201234567", "+31612345678", "+3221234567"


@pytest.mark.parametrize(
    ("comment", "cost", "warns"),
    [
        ("New number block", D("0.1"), False),
        ("Block removed", D("0.1"), False),
        ("Code 7109 removed", D("0.1"), True),
        ("Close to cost", D("0.1"), True),
        ("Blocked due to fraud", None, False),
        ("Increase; code will be closed", None, False),
    ],
)
def test_only_a_comment_that_says_so_blocks_or_withdraws_a_row(load, comment, cost, warns):
    outcome = load(f"Prefix,Rate,Comments\n31,0.1,{comment}\n32,0.2,\n")
    assert load.cost(NL) == cost
    assert ("loaded as in force" in outcome.stderr) == warns


def test_a_column_of_flags_blocks_rows(load):
    load("Prefix,Rate,Forbidden\n31,0.1,N\n316,0.2,Y\n")
    assert [load.cost(NL), load.cost(MOBILE)] == [D("0.1"), None]


def test_a_table_above_the_one_that_is_read_is_not_lost_unseen(load):
    outcome = load("Prefix,Rate\n31,0.1\n\nPrefix,Connection fee,Rate\n32,0.05,0.2\n")
    assert outcome.status == 1
    assert "line 2: rejected: the row is above the header on line 4" in outcome.stderr


def test_rows_under_a_header_with_other_columns_are_rejected(load):
    outcome = load(
        "Prefix,Rate,Setup\n31,0.1,0\nPrefix,Setup,Rate\n316,0.05,0.3\nPREFIX,RATE,SETUP\n32,0.2,0\n"
    )
    assert "line 4: rejected: the header on line 3 has other columns" in outcome.stderr
    assert [load.cost(MOBILE), load.cost(BE)] == [D("0.1"), D("0.2")]


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("Effective Date,Effective Time", "2026-06-01,12:00"),
        ("Effective Time", "2026-06-01 12:00"),
        ("Effective Date (GMT+2)", "2026-06-01 14:00"),
    ],
)
def test_a_row_takes_effect_at_its_time_in_its_zone(load, titles, cells):
    load(f"Prefix,Rate,{titles}\n31,0.1,{cells}\n")
    assert [load.cost(NL, at="2026-06-01T11:59:59+00:00"), load.cost(NL)] == [None, D("0.1")]


@pytest.mark.parametrize(
    ("titles", "cells", "cost"),
    [
        ("Rate (¢/min)", "1.5", "0.03"),
        ("Rate,Increment (min)", "0.1,3", "0.3"),
        ("Rate,Increment (min)", "0.1,30", "0.15"),
        ("Rate,Unit", "0.5,per call", "0.5"),
        ("Rate,Price unit", "0.5,call", "0.5"),
        ("Rate/unit,Unit", "0.5,60 sec", "1"),
        ("Rate,Round", "0.6,1/1", "0.9"),
        (
            "rate_cost,rate_increment,rate_minimum,rate_surcharge,rate_nocharge_time",
            "0.6,6,120,0.05,2",
            "1.25",
        ),
    ],
)
def test_units_are_heeded_for_a_call_of_90_seconds(load, titles, cells, cost):
    load(f"Prefix,{titles}\n31,{cells}\n")
    assert load.cost(NL, 90) == D(cost)


@pytest.mark.parametrize(
    ("deck", "said"),
    [
        ("Prefix,Rate,Unit\n31,0.001,per second\n", "is not a minute or a call"),
        ("Prefix,Rate,Note\n31,0,05\n", "'0,05' is split over two columns"),
        ('Prefix,Rate\n"1,242",0.3\n', "thousands mark"),
        ("Prefix,Rate\n447 400,0.3\n", "can be one or several"),
        ("Prefix,Rate\n31,1.5\nAll prices in eurocents\n", "Give --price-unit 0.01"),
    ],
)
def test_what_can_be_read_two_ways_is_not_loaded(load, deck, said):
    assert said in load(deck).stderr
    assert not load.plan.exists()


def test_a_line_of_totals_is_no_rate(load):
    assert "1 left out" in load("Destination,Prefix,Rate\nNetherlands,31,0.1\nTotal,32,0.1\n").stderr
    assert load.cost(BE) is None


def test_a_prefix_spaced_in_thousands_is_no_list(load):
    load("Prefix,Rate\n3 120,0.1\n")
    assert [load.cost(NL), load.cost(BE)] == [D("0.1"), None]


def test_gross_prices_are_pointed_out(load):
    assert "the prices include VAT" in load("Prefix,Price incl. VAT\n31,0.121\n").stderr
