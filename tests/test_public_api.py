from decimal import Decimal

import pytest

import rater


def test_a_quote_is_a_decimal_with_its_reasons():
    found = rater.quote("allbest/per-minute", "06 1234 5678", 60)
    assert isinstance(found, rater.Quote)
    assert (found.amount, found.currency, found.number) == (Decimal("0.15"), "EUR", "+31612345678")


def test_errors_are_the_public_ones():
    with pytest.raises(rater.NoPriceError):
        rater.quote("allbest/per-minute", "09001234", 60)
    with pytest.raises(rater.RaterError):
        rater.quote("no/such-plan", "112", 60)
