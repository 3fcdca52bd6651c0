"""Payments and corrections by hand. Time is virtual, so `sleep` takes none."""

from asyncio import sleep
from decimal import Decimal

import pytest

from rater.errors import ConflictError, FieldError, NotFoundError
from rater.finance.payments import adjust, charge, credit, reverse, top_up
from tests.support.model_world import in_world
from tests.support.runtimes import add_account, balance, write_plan


@pytest.mark.parametrize("pay", [top_up, adjust])
@in_world
async def test_a_reference_holds_long_after_the_store_has_forgotten_calls(world, pay):
    await add_account(world.runtime, write_plan(world.folder, "0.10"), credit="0")
    assert not (await pay(world.runtime, "acme", "25", "bank-1")).repeated
    await world.let_the_store_forget()
    await sleep(400 * 86_400)
    again = await pay(world.runtime, "acme", "25", "bank-1")
    assert (again.repeated, again.balance_nanos) == (True, 25 * 10**9)
    with pytest.raises(ConflictError, match="another amount"):
        await pay(world.runtime, "acme", "26", "bank-1")
    assert await balance(world.runtime) == 25


@in_world
async def test_only_the_same_reference_of_the_same_kind_and_account_is_a_repeat(world):
    for name in ("acme", "globex"):
        await add_account(world.runtime, write_plan(world.folder, "0.10"), name, credit="0")
    for pay, name, reference in [
        (top_up, "acme", "a"), (top_up, "acme", "b"), (adjust, "acme", "a"), (top_up, "globex", "a"),
        (top_up, "acme", ""), (top_up, "acme", ""),
    ]:  # fmt: skip
        assert not (await pay(world.runtime, name, "1.25", reference)).repeated
    assert (await balance(world.runtime), await balance(world.runtime, "globex")) == (
        Decimal("6.25"),
        Decimal("1.25"),
    )


@in_world
async def test_a_correction_by_hand_goes_up_or_down_and_the_journal_tells_it_from_a_payment(world):
    await add_account(world.runtime, write_plan(world.folder, "0.10"), credit="10")
    for change in ("-3", "0.50", "0.50"):
        await adjust(world.runtime, "acme", change, note="Why")
    with pytest.raises(FieldError):
        await adjust(world.runtime, "acme", "0")
    assert await balance(world.runtime) == 8
    await world.runtime.exporter.drain()
    journal = [(entry.kind, entry.note) for entry in world.runtime.archive.journal("acme")]
    assert journal == [("topup", ""), *[("adjustment", "Why")] * 3]


@in_world
async def test_a_reversal_takes_back_the_payment_that_it_names(world):
    await add_account(world.runtime, write_plan(world.folder, "0.10"), credit="10")
    await top_up(world.runtime, "acme", "3", "bank-1")
    await top_up(world.runtime, "acme", "4", "bank-2")
    await adjust(world.runtime, "acme", "5", "bank-1")
    await reverse(world.runtime, "acme", "bank-1")
    with pytest.raises(NotFoundError):
        await reverse(world.runtime, "acme", "")
    assert await balance(world.runtime) == 10 + 4 + 5


@in_world
async def test_a_charge_is_no_repeat_of_a_credit_or_of_a_charge_with_no_reference(world):
    await add_account(world.runtime, write_plan(world.folder, "0.10"))
    for _ in range(2):
        await charge(world.runtime, "acme", "20", "case-1")
        await credit(world.runtime, "acme", "5", "case-1")
        await charge(world.runtime, "acme", "1")
    assert await balance(world.runtime) == -17


@in_world
async def test_two_equal_top_ups_with_no_reference_are_two(world):
    await add_account(world.runtime, write_plan(world.folder, "0.10"), credit="10")
    await top_up(world.runtime, "acme", "10")
    assert await balance(world.runtime) == 20
