"""The US and UK examples sell their carrier's prices with a markup of 100% and 50%."""

import pytest

from rater.errors import NoPriceError
from tests.support.tariffs import cost, found

US, UK = "example/us-business", "example/uk-business"


@pytest.mark.parametrize(
    ("plan", "number", "usage", "expected"),
    [
        (US, "4155550123", {"caller": "2125550100"}, "0.012"),
        (US, "5185550123", {"caller": "2125550100"}, "0.018"),
        (US, "4155550123", {}, "0.018"),
        (US, "18885550123", {"caller": "2125550100"}, "0"),
        (US, "8005550100", {"direction": "in", "caller": "2125550100"}, "0.024"),
        (US, "4165550123", {}, "0.02"),
        (US, "011442079460123", {}, "0.4"),
        (UK, "02079460123", {}, "0.012"),
        (UK, "03069990123", {}, "0.012"),
        (UK, "07400123456", {}, "0.045"),
        (UK, "08081570123", {}, "0"),
        (UK, "08081570123", {"direction": "in", "caller": "02079460123"}, "0.03"),
        (UK, "08081570123", {"direction": "in", "caller": "07400123456"}, "0.06"),
        (UK, "0031612345678", {}, "0.12"),
    ],
)
def test_a_minute_costs_the_carriers_price_and_the_markup(plan, number, usage, expected):
    assert cost(plan, number, **usage) == expected


@pytest.mark.parametrize(("plan", "number"), [(US, "8885550123"), (US, "4165550123"), (UK, "08081570123")])
def test_toll_free_and_foreign_calls_take_nothing_from_the_national_bundle(plan, number):
    assert "national" not in found(plan, number).tags


@pytest.mark.parametrize(("plan", "number"), [(US, "9005550123"), (UK, "09098790123"), (UK, "08451234567")])
def test_premium_and_service_numbers_have_no_price(plan, number):
    with pytest.raises(NoPriceError):
        found(plan, number)
