import asyncio
from decimal import Decimal as D

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rater.errors import ConflictError, FieldError, NotFoundError
from rater.money import MAX_NANOS, format_amount, parse_amount
from rater.office import accounts, lines, views
from rater.office.accounts import CapTerms
from tests.support.offices import FIXED, add_account, add_line, balance, use

PLAN = "allbest/per-minute"


@given(st.integers(-MAX_NANOS, MAX_NANOS))
def test_an_amount_survives_being_written_and_read(nanos):
    assert parse_amount(format_amount(nanos)) == nanos == D(format_amount(nanos)) * 10**9


@pytest.mark.parametrize(
    "text", ["", "-5", "0", "1e3", "NaN", "1,000", "1.000,50", "0.0000000001", "9" * 11, "٣"]
)
async def test_a_doubtful_top_up_is_refused(office, text):
    await add_account(office, PLAN, credit="1")
    with pytest.raises(FieldError, match="amount"):
        await accounts.top_up(office, "acme", text)
    assert await balance(office) == 1


async def test_a_top_up_with_a_reference_is_booked_once_and_without_one_each_time(office):
    await add_account(office, PLAN)
    payments = await asyncio.gather(*(accounts.top_up(office, "acme", "10", "bank-1") for _ in range(5)))
    assert [payment.repeated for payment in payments] == [False, True, True, True, True]
    await asyncio.gather(*(accounts.top_up(office, "acme", "0,50") for _ in range(2)))
    with pytest.raises(ConflictError, match="another amount"):
        await accounts.top_up(office, "acme", "11", "bank-1")
    assert await balance(office) == 11


async def test_paying_into_an_unknown_account_stores_nothing(office):
    with pytest.raises(NotFoundError):
        await accounts.top_up(office, "acme", "10", "bank-1")
    assert await office.store.redis.keys("rater:1:*") == []


async def test_an_account_cannot_be_added_twice(office):
    await add_account(office, PLAN, credit="5")
    with pytest.raises(ConflictError):
        await add_account(office, "allbest/unlimited")
    assert (await views.show_account(office, "acme")).plan == PLAN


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
async def test_a_wrong_value_is_named_and_adds_no_account(office, terms, field):
    with pytest.raises(FieldError, match=field):
        await add_account(office, PLAN, **terms)
    assert await views.list_accounts(office) == []


@pytest.mark.parametrize("clash", [{"endpoints": ["1001"]}, {"numbers": ["+31 20 555 0101"]}])
async def test_an_endpoint_or_number_belongs_to_one_line(office, clash):
    await add_account(office, PLAN)
    await add_account(office, PLAN, "globex")
    await add_line(office, "1001", numbers=["0205550101"])
    with pytest.raises(ConflictError, match="line 1001 of acme"):
        await add_line(office, "desk", account="globex", **clash)


async def test_an_extension_that_is_handed_on_keeps_its_past_with_the_old_account(office):
    await add_account(office, PLAN)
    await add_account(office, PLAN, "globex")
    await add_line(office, "1001")
    await lines.end_line(office, "acme", "1001", "2026-02-01")
    await add_line(office, "1001", account="globex", start="2026-02-01")
    payers = [(await use(office, at, FIXED, 60, "", "1001")).account for at in ("2026-01-20", "2026-02-20")]
    assert payers == ["acme", "globex"]


async def test_usage_is_priced_by_the_plan_of_its_own_time(office):
    await add_account(office, PLAN)
    await accounts.change_plan(office, "acme", "allbest/unlimited", "2026-02-01")
    amounts = [(await use(office, at, FIXED, 60)).amount for at in ("2026-02-20", "2026-01-20")]
    assert amounts == ["0.00", "0.10"]
