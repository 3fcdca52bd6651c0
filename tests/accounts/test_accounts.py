import asyncio
from decimal import Decimal as D

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rater.accounts import accounts, lines, views
from rater.accounts.accounts import CapTerms
from rater.errors import ConflictError, FieldError, NotFoundError
from rater.finance import payments
from rater.units.money import MAX_NANOS, format_amount, parse_amount
from tests.support.runtimes import FIXED, add_account, add_line, balance, use

PLAN = "allbest/per-minute"


@given(st.integers(-MAX_NANOS, MAX_NANOS))
def test_an_amount_survives_being_written_and_read(nanos):
    assert parse_amount(format_amount(nanos)) == nanos == D(format_amount(nanos)) * 10**9


@pytest.mark.parametrize(
    "text", ["", "-5", "0", "1e3", "NaN", "1,000", "1.000,50", "0.0000000001", "9" * 11, "٣"]
)
async def test_a_doubtful_top_up_is_refused(runtime, text):
    await add_account(runtime, PLAN, credit="1")
    with pytest.raises(FieldError, match="amount"):
        await payments.top_up(runtime, "acme", text)
    assert await balance(runtime) == 1


async def test_a_top_up_with_a_reference_is_booked_once_and_without_one_each_time(runtime):
    await add_account(runtime, PLAN)
    paid = await asyncio.gather(*(payments.top_up(runtime, "acme", "10", "bank-1") for _ in range(5)))
    assert sorted(payment.repeated for payment in paid) == [False, True, True, True, True]
    await asyncio.gather(*(payments.top_up(runtime, "acme", "0,50") for _ in range(2)))
    with pytest.raises(ConflictError, match="another amount"):
        await payments.top_up(runtime, "acme", "11", "bank-1")
    assert await balance(runtime) == 11


async def test_paying_into_an_unknown_account_stores_nothing(runtime):
    with pytest.raises(NotFoundError):
        await payments.top_up(runtime, "acme", "10", "bank-1")
    assert all(key.endswith(b":binding") for key in await runtime.store.redis.keys("rater:1:*"))


async def test_an_account_cannot_be_added_twice(runtime):
    await add_account(runtime, PLAN, credit="5")
    with pytest.raises(ConflictError):
        await add_account(runtime, "allbest/unlimited")
    assert (await views.show_account(runtime, "acme")).plan == PLAN


@pytest.mark.parametrize(
    ("terms", "field"),
    [
        ({"name": " "}, "name"),
        ({"name": "a\r\nAction: Logoff"}, "name"),
        ({"start": "17/03/2026"}, "start"),
        ({"credit_limit": "-1"}, "credit_limit"),
        ({"bars": ["internatonal"]}, "Did you mean 'international'"),
        ({"caps": [CapTerms(amount="5", tag="nothing")]}, "caps"),
        ({"email": "a@example.com\nBcc: b@example.com"}, "email"),
        ({"max_calls": 0}, "max_calls"),
    ],
)
async def test_a_wrong_value_is_named_and_adds_no_account(runtime, terms, field):
    with pytest.raises(FieldError, match=field):
        await add_account(runtime, PLAN, **terms)
    assert await views.list_accounts(runtime) == []


@pytest.mark.parametrize("clash", [{"endpoints": ["1001"]}, {"numbers": ["+31 20 555 0101"]}])
async def test_an_endpoint_or_number_belongs_to_one_line(runtime, clash):
    await add_account(runtime, PLAN)
    await add_account(runtime, PLAN, "globex")
    await add_line(runtime, "1001", numbers=["0205550101"])
    with pytest.raises(ConflictError, match="line 1001 of acme"):
        await add_line(runtime, "desk", account="globex", **clash)


async def test_an_extension_that_is_handed_on_keeps_its_past_with_the_old_account(runtime):
    await add_account(runtime, PLAN)
    await add_account(runtime, PLAN, "globex")
    await add_line(runtime, "1001")
    await lines.end_line(runtime, "acme", "1001", "2026-02-01")
    await add_line(runtime, "1001", account="globex", start="2026-02-01")
    payers = [(await use(runtime, at, FIXED, 60, "", "1001")).account for at in ("2026-01-20", "2026-02-20")]
    assert payers == ["acme", "globex"]


async def test_usage_is_priced_by_the_plan_of_its_own_time(runtime):
    await add_account(runtime, PLAN)
    await accounts.change_plan(runtime, "acme", "allbest/unlimited", "2026-02-01")
    amounts = [(await use(runtime, at, FIXED, 60)).amount for at in ("2026-02-20", "2026-01-20")]
    assert amounts == ["0.00", "0.10"]
