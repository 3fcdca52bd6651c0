"""Real carriers' decks. They may not be redistributed, so these tests run only where they are at hand."""

from decimal import Decimal as D

import pytest

from tests.support.programs import ROOT

DECKS = ROOT.parent / "shared" / "decks"
BANDS = "-,name,prefix,price,-,currency,mon,tue,wed,thu,fri,sat,sun,from_time,until_time"

pytestmark = pytest.mark.skipif(not DECKS.is_dir(), reason="the third-party decks are not here")


@pytest.mark.parametrize(
    ("deck", "rows", "number", "seconds", "cost"),
    [
        ("asterisell-international.csv", 11894, "+93781234567", 61, "0.235"),
        ("astpp-origination-sample.csv", 2, "+12015550123", 31, "0.015"),
        ("fsa-semicolon.csv", 22, "+4367890123456", 60, "0.1555"),
        ("ivozprovider-prices.csv", 4743, "+93771234567", 30, "0.4095"),
        ("us-npanxx.csv", 184215, "+12012000123", 61, "0.008712"),
    ],
)
def test_a_flat_deck_loads_whole(load, deck, rows, number, seconds, cost):
    outcome = load(DECKS / deck, currency="USD")
    assert f"{rows} rows: {rows} loaded, 0 duplicate, 0 rejected." in outcome.stderr
    assert load.cost(number, seconds) == D(cost)


def test_twilio_prices_by_the_callers_prefix(load):
    outcome = load(DECKS / "twilio-voice.csv", currency="USD")
    assert outcome.status == 0 and "610 loaded" in outcome.stderr and "14194 destinations" in outcome.stdout
    assert [load.cost("+4915112345678", caller=caller) for caller in ("", "+31201234567")] == [
        D("0.35"),
        D("0.042"),
    ]


def test_cdrtool_is_in_ten_thousandths_and_joins_its_destinations(load):
    folder = DECKS / "cdrtool"
    assert "13127 loaded" in load(folder / "rates.csv", "--destinations", folder / "destinations.csv").stderr
    assert load.cost("+3706") == D("0.0999")
    assert load.cost("+37061234567", 2, service="sms") == D("0.1")
    assert "1,USA," in load.plan.with_suffix(".rates.csv").read_text()
    assert load.cost("+19995550123", 6) * 10 == load.cost("+19995550123", 60) > 0


def test_fsa_bands_end_inclusively_and_wrap_midnight(load):
    deck = DECKS / "fsa-time-bands.csv"
    assert f"--columns {BANDS}" in load(deck, currency="UAH").stderr
    assert "13 loaded" in load(deck, "--columns", BANDS, currency="UAH").stderr
    times = ["2026-06-01T07:59:59Z", "2026-06-01T17:59:59Z", "2026-06-01T22:59Z", "2026-06-06T03:00Z"]
    assert [load.cost("+380442123456", at=at) for at in times] == [D("0.21"), D("0.43"), D("0.33"), D("0.17")]
