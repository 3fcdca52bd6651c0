import json
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from rater.errors import FieldError
from rater.pricing.usage import Usage
from rater.rating.quote import quote
from rater.rating.rate import rate_alone
from tests.support.tariffs import BUILT_IN


def rater(*arguments):
    return subprocess.run([sys.executable, "-m", "rater", *arguments], capture_output=True, text=True)


def test_a_quote_explains_itself():
    result = quote("komro/komrotel", "0700 12345678", 61, at=datetime(2026, 3, 2, 12, tzinfo=UTC))
    assert (result.amount, result.currency, result.billed) == (Decimal("0.1896"), "EUR", 120)
    assert (result.prefix, result.band, result.increment) == ("+49700", "peak", "60/60")
    assert result.tariff_version.startswith("2021-10-01 #")


@pytest.mark.parametrize("seconds", [-1, 1.5, 10**12])
def test_a_quote_refuses_an_impossible_length(seconds):
    with pytest.raises(FieldError, match="quantity"):
        quote("komro/komrotel", "030123456", seconds)


def test_usage_alone_uses_the_plans_unlimited_bundle_or_is_unrated():
    tariff = BUILT_IN.get("allbest/unlimited")
    assert rate_alone("a", tariff, Usage(0, "0612345678", 61)).bundles == {"unlimited||": 61}
    unrated = rate_alone("b", tariff, Usage(0, "09001234", 61))
    assert (unrated.status, unrated.number, unrated.currency) == ("unrated", "+319001234", "EUR")
    assert "service price" in unrated.reason


def test_the_command_prints_json_and_counts_the_parts_of_a_text():
    done = rater("quote", "512345678", "--plan", "peoplefone/fonbox-24m", "--text", "ą" * 71, "--json")
    assert json.loads(done.stdout)["amount"] == "0.24"


def test_the_command_prints_the_price_first():
    done = rater("quote", "0612345678", "1:00", "--plan", "allbest/per-minute")
    assert done.stdout.startswith("0.15 EUR, excluding 21% VAT\n")


def test_the_command_names_the_plan_that_was_meant():
    done = rater("quote", "0612345678", "60", "--plan", "allbest/perminute")
    assert (done.returncode, done.stdout) == (1, "")
    assert "Did you mean 'allbest/per-minute'?" in done.stderr
