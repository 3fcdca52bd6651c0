"""Decks as carriers lay them out either load right, or stop with the flag that settles them."""

from datetime import date
from decimal import Decimal as D

import pytest

from tests.support.workbooks import write_workbook

MOBILE = "+31612345678"
FIXED = "+31201234567"


@pytest.mark.parametrize(
    "deck",
    [
        "prefix,rate\n31,0.01\n316,0.125\n",
        "Bestemming;Kengetal;Tarief per minuut\nNL;0031;€ 0,01\nNL mobiel;00316;€ 0,125\n",
        "Ziel\tVorwahl\tPreis/Min.\nNL\t+31\t0,01\nNL Mobil\t+31 6\t0,125\n",
        "Kierunek;Prefiks;Cena za minutę\nHolandia;31;0,01\nHolandia kom.;31-6;0,125\n",
        "Destination,Description,Rate\n31,NL,0.01\n316,NL mobile,0.125\n",
        "Code,Dial Code,Rate\nNL,31,0.01\nNL,316,0.125\n",
        'Destination,Country Code,City Code(s),Rate\nNL,31,,0.01\nNL mobile,31,"60-65, 68",0.125\n',
        "Country,Country Code,Area Code,Rate\nNL,31,020,0.01\nNL,31,06,0.125\n",
        "Country Code,Prefix,Rate\n31,31,0.01\n31,316,0.125\n",
        "Country Code,Prefix,Rate\n31,20,0.01\n31,6,0.125\n",
        "Prefix from,Prefix to,Rate\n3110,3129,0.01\n3160,3165,0.125\n",
        "Prefix,Price (ct/min)\n31,1\n316,12.5\n",
        "Kengetal;Tarief p/min\n31;0,01\n316;0,125\n",
        "Prefix,Price per 30 sec\n31,0.005\n316,0.0625\n",
        "Prefix,Price\n31,1 ct\n316,0.125/min\n",
        "Prefix,Old Rate,Current Rate,New Rate,Change\n31,1,2,0.01,Decrease\n316,1,2,0.125,No change\n",
        "Rate Center,Rate Type,Prefix,Rate\nAMS,flat,31,0.01\nMOB,flat,316,0.125\n",
        "Carrier Ltd\nCurrency:,EUR\n\nPrefix,Rate\nEurope\n31,0.01\n316,0.125\nPrices exclude VAT.\n",
        "NL;31;0,01\nNL mobile;316;0,125\n",
        "31,0.01\n316,0.125\n",
        "Country,Fixed,Mobile\nNetherlands,0.01,0.125\n",
        "Country,Code,Landline rate,Mobile rate\nNiederlande,31,0.01,0.125\n",
        "Land;Type;Prijs\nNederland;vast;0,01\nNederland;mobiel;0,125\n",
        "Kraj;Cena\nHolandia;0,01\nHolandia - komórkowe;0,125\n",
    ],
)
def test_a_layout_that_is_plain_loads_with_no_flag(load, deck):
    outcome = load(deck)
    assert outcome.status == 0, outcome.stderr
    assert (load.cost(FIXED, 61), load.cost(MOBILE, 1)) == (D("0.02"), D("0.125"))


@pytest.mark.parametrize(
    ("deck", "hint", "flags"),
    [
        ("Prefix,Peak,Off-peak\n316,0.125,0.1\n", "--column price=2", ["--column", "price=Peak"]),
        ("Prefix,Price,Rate\n316,0.2,0.125\n", "--column price=", ["--column", "price=3"]),
        ("Prefix,Interstate,Intrastate\n316,0.125,0.1\n", "--column price=2", ["--column", "price=2"]),
        ("Code,Day,Evening,Weekend\n316,0.125,0.1,0.1\n", "--column price=2", ["--column", "price=Day"]),
        ("Prefix,Price per 1000 min\n316,125.00\n", "--price-unit", ["--price-unit", "0.001"]),
        ("Prefix,Rate\n316,1250\n", "--price-unit", ["--price-unit", "0.0001"]),
        ("All prices in eurocents\nPrefix,Rate\n316,12.5\n", "--price-unit", ["--price-unit", "0.01"]),
        ("a,b\n316,0.125\n", "--column prefix=N", ["--column", "prefix=a", "--column", "price=b"]),
        ("NL,316,0.125,0.15\n", "--columns name,prefix,price,-", ["--columns", "name,prefix,price,-"]),
        ("Prefix,Rate\n06,0.125\n", "--country-code", ["--country-code", "31"]),
        ("Prefix,Rate\n31-61,0.125\n", "--dash", ["--dash", "join"]),
        ("Prefix,Rate\n3160-5,0.125\n", "--dash", ["--dash", "range"]),
        ("Prefix,Rate,Effective Date\n316,0.125,03/07/2026\n", "--date-order", ["--date-order", "mdy"]),
        ("Prefix,Band,Rate\n316,Night,0.1\n316,Day,0.125\n", "--where 'Band=Day'", ["--where", "Band=Day"]),
        ("CC,Code,Rate\n31,316,0.125\n49,30,0.1\n", "--column country_code=", ["--column", "country_code="]),
    ],
)
def test_a_layout_in_doubt_stops_with_the_flag_that_settles_it(load, deck, hint, flags):
    refused = load(deck)
    assert refused.status == 1 and hint in refused.stderr
    assert not load.plan.exists()
    assert load(deck, *flags).status == 0
    assert load.cost(MOBILE) == D("0.125")


@pytest.mark.parametrize(
    ("titles", "cells", "flags", "costs"),
    [
        ("", "", [], ["0.6", "0.6", "1.2"]),
        ("", "", ["--increment", "30/6"], ["0.3", "0.36", "0.66"]),
        (",Increment", ",30/6", ["--increment", "1/1"], ["0.3", "0.36", "0.66"]),
        (",Billing", ",30+6", [], ["0.3", "0.36", "0.66"]),
        (",Min Duration,Increment", ",30,6", [], ["0.3", "0.36", "0.66"]),
        (",Interval 1,Interval N", ",30,6", [], ["0.3", "0.36", "0.66"]),
        (",Charge period", ",1", [], ["0.05", "0.32", "0.61"]),
        (",Connection fee,Grace time", ",0.1,5", [], ["0", "0.7", "1.3"]),
        (",Minimum charge,Pulse", ",0.4,1/1", [], ["0.4", "0.4", "0.61"]),
    ],
)
def test_increments_and_fees_come_from_the_deck_before_the_flag(load, titles, cells, flags, costs):
    assert load(f"Prefix,Rate{titles}\n31,0.6{cells}\n", *flags).status == 0
    assert [load.cost(FIXED, seconds) for seconds in (5, 32, 61)] == list(map(D, costs))


def test_a_price_per_second_is_made_one_per_minute(load):
    load("Prefix,Rate per second\n31,0.001\n", "--increment", "1")
    assert load.cost(FIXED, 7) == D("0.007")


def test_no_precision_is_lost(load):
    load("Prefix,Rate\n31,0.004356\n32,0.00000012\n", "--increment", "6/6")
    assert [load.cost(FIXED, 90), load.cost(FIXED, 6)] == [D("0.006534"), D("0.0004356")]
    assert load.cost("+3221234567") == D("0.00000012")


def test_north_american_columns_get_their_country_code(load):
    load("NPA,NXX,Rate\n201,555,0.01\n201,600-602,0.02\n202,,0.03\n", currency="USD")
    costs = [load.cost(number) for number in ("2015550123", "+12016010123", "12025550123")]
    assert costs == [D("0.01"), D("0.02"), D("0.03")]


def test_a_callers_prefix_has_its_own_price(load):
    load('Prefix,Origination Prefixes,Rate\n49,,0.35\n49,"31, 32",0.04\n')
    costs = [load.cost("+4930123456", caller=caller) for caller in (FIXED, "+12015550123", "")]
    assert costs == [D("0.04"), D("0.35"), D("0.35")]


def test_each_row_holds_from_its_effective_date_through_its_end_date(load):
    deck = "Prefix,Rate,Effective,End date\n31,0.1,15/01/2026,31/12/9999\n31,0.2,01/03/2026,31/03/2026\n"
    load(deck, "--timezone", "Europe/Amsterdam")
    times = [
        "2026-01-14T22:59Z",
        "2026-02-28T22:59Z",
        "2026-02-28T23:00Z",
        "2026-03-31T21:59Z",
        "2026-04-01T00:00Z",
    ]
    assert [load.cost(FIXED, at=at) for at in times] == [None, D("0.1"), D("0.2"), D("0.2"), D("0.1")]


def test_a_row_that_is_not_yet_in_force_is_pointed_out(load):
    assert "as late as 2199-01-01" in load("Prefix,Rate,Effective\n31,0.1,2199-01-01\n").stderr


def test_a_blocked_code_does_not_fall_back_and_a_deleted_one_does(load):
    outcome = load(
        "Prefix,Rate,Effective Date,Status\n31,0.1,,New\n319,0.5,,Blocked\n3120,,,Deleted\n"
        "316,0.3,2026-07-01,Pending deletion\n3187,BLOCKED,,\n"
    )
    assert "5 rows: 4 loaded, 0 duplicate, 0 rejected, 1 left out" in outcome.stderr
    assert [load.cost(number) for number in ("+31900123456", "+31871234567", FIXED)] == [None, None, D("0.1")]
    assert [load.cost(MOBILE), load.cost(MOBILE, at="2026-07-01T00:00Z")] == [D("0.3"), D("0.1")]


def test_days_and_hours_become_time_bands(load):
    load(
        "Prefix,Rate,Days,Start time,End time\n31,0.3,Mon-Fri,08:00,17:59\n31,0.2,Mon-Fri,18:00,08:00\n"
        "31,0.1,weekend,00:00,23:59:59\n"
    )
    times = ["2026-06-01T07:59:59Z", "2026-06-01T17:59:59Z", "2026-06-01T18:00Z", "2026-06-07T23:59:59Z"]
    assert [load.cost(FIXED, at=at) for at in times] == [D("0.2"), D("0.3"), D("0.2"), D("0.1")]


def test_a_message_price_beside_the_call_price_is_loaded_too(load):
    load("Prefix,Rate,SMS price\n316,0.1,0.07\n")
    assert [load.cost(MOBILE, 2), load.cost(MOBILE, 2, service="sms")] == [D("0.1"), D("0.14")]


def test_a_workbook_loads_from_the_sheet_that_holds_rates(load, tmp_path):
    rows = [
        ["Carrier"],
        [],
        ["Destination", "Code", "Rate", "Effective"],
        ["NL", 31, 0.0123, date(2026, 1, 5)],
    ]
    outcome = load(write_workbook(tmp_path / "deck.xlsx", {"Terms": [["Pay in time"]], "A-Z": rows}))
    assert "Sheets not read: 'Terms'" in outcome.stderr
    assert [load.cost(FIXED), load.cost(FIXED, at="2026-01-04T12:00Z")] == [D("0.0123"), None]


@pytest.mark.parametrize(
    "deck",
    [
        "Prefix,Rate (USD)\n31,0.1\n",
        "Prefix,Rate,Currency\n31,0.1,USD\n",
        "Currency: USD\nPrefix,Rate\n31,0.1\n",
    ],
)
def test_a_deck_in_another_currency_is_never_relabelled(load, deck):
    assert "priced in USD, not EUR" in load(deck).stderr
    assert "in USD" in load(deck, currency="").stdout
