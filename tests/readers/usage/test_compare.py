import json

import pytest

from tests.support.file_commands import invoke

USAGE = """start,number,quantity
2026-04-17T12:00:00Z,0612345678,60
2026-04-17T12:00:00Z,0201234567,120
2026-04-17T12:00:00Z,004930123456,30
"""
DECK = "Destination,Prefix,Rate\nNL,31,0.01\nNL mobile,316,0.70\n"
GROSS_PLAN = """
currency = "EUR"
vat_percent = "21"
prices_include_vat = true

[[rate]]
name = "Netherlands"
to = "+31"
per_minute = "1.21"
"""


@pytest.fixture
def compare(write, plan):
    return lambda *flags: invoke("compare", write(USAGE), "--plan", plan, *flags)


def test_each_plan_prices_the_same_traffic_by_destination(compare, write, plan):
    other = write(GROSS_PLAN, "gross.toml")
    outcome = compare("--plan", other, "--csv")
    assert outcome.column(
        "destination", "records", "quantity", f"{plan} (EUR)", f"{other} (EUR with VAT)"
    ) == [
        ("Home", "2", "180", "1.80", "3.6300"),
        ("Germany, 100%", "1", "30", "0.60", ""),
        ("Total", "3", "", "2.40", "3.6300"),
    ]
    assert f"{other} has no price for 1 of 3 records" in outcome.stderr


def test_a_loss_shows_even_inside_a_destination_that_gains(compare, write, plan):
    deck = write(DECK, "deck.csv")
    report = json.loads(compare("--cost", deck, "--json").stdout)
    assert [(loss["carrier_destination"], loss["margin"]) for loss in report["losses"]] == [
        ("NL mobile", "-0.10")
    ]
    # The call to Germany has no cost, so it is no margin either.
    assert report["total"]["plans"][str(plan)] == {"amount": "2.40", "unrated": 0, "margin": "1.08"}
    assert report["total"]["cost"] == {"amount": "0.7200", "unrated": 1}
    assert "Home / NL mobile, call: -0.10 EUR" in compare("--cost", deck).stdout


def test_the_margin_is_net_of_vat(compare, write):
    other = write(GROSS_PLAN, "gross.toml")
    report = json.loads(compare("--plan", other, "--cost", write(DECK, "deck.csv"), "--json").stdout)
    assert report["total"]["plans"][str(other)]["margin"] == "2.2800"


def test_a_cost_in_another_currency_needs_an_exchange_rate(compare, write, plan):
    deck = write(DECK.replace("Rate", "Rate (USD)"), "deck.csv")
    assert "--exchange-rate: give what 1 USD is in EUR" in compare("--cost", deck).stderr
    report = json.loads(compare("--cost", deck, "--exchange-rate", "0.5", "--json").stdout)
    assert (report["total"]["plans"][str(plan)]["margin"], report["losses"]) == ("1.44", [])


def test_a_deck_with_rejected_rows_gives_no_margin(compare, write):
    outcome = compare("--cost", write(DECK + "DE,49,x\n", "deck.csv"))
    assert outcome.status == 1 and "rejected rows" in outcome.stderr and not outcome.stdout


def test_the_margin_is_net_of_the_vat_of_the_calls_day(compare, write):
    other = write(GROSS_PLAN + "[[version]]\nvalid_from = 2026-04-01\nvat_percent = 10\n", "gross.toml")
    report = json.loads(compare("--plan", other, "--cost", write(DECK, "deck.csv"), "--json").stdout)
    assert report["total"]["plans"][str(other)]["margin"] == "2.5800"
