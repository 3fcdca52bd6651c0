"""Bundles that are paid from the balance. Time is virtual, so `sleep` takes none."""

from decimal import Decimal

import pytest

from rater.accounts.addons import NewAddon, add_addon
from rater.errors import ConflictError
from tests.support.model_world import in_world
from tests.support.runtimes import add_account, balance, write_plan

ADDONS = """
[addon.texts]
once = "3.00"
max_units = 5
bundle = { service = "sms", messages = 100, covers = ["sms"], days = 7 }
"""


def buy(world, addon="texts", **terms):
    return add_addon(world.runtime, "acme", NewAddon(addon=addon, **terms))


@in_world
async def test_a_purchase_cannot_spend_what_a_running_call_has_reserved(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=ADDONS), credit="3.50")
    await world.start()
    await world.call()  # its first minute is reserved
    with pytest.raises(ConflictError, match="lacks the credit"):
        await buy(world)
    assert await balance(world.runtime) == Decimal("3.50")


@pytest.mark.parametrize(
    "terms", [{"credit": "6"}, {"credit_limit": "6"}, {"credit": "2", "credit_limit": "4"}]
)
@in_world
async def test_a_purchase_may_take_the_very_last_credit_and_no_more(world, terms):
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=ADDONS), **terms)
    before = await balance(world.runtime)
    with pytest.raises(ConflictError, match=r"9\.00 EUR"):
        await buy(world, units=3)
    await buy(world, units=2)
    assert await balance(world.runtime) == before - 6


@in_world
async def test_an_order_is_paid_once_however_late_it_is_repeated(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=ADDONS))
    await buy(world, reference="order-1")
    await world.let_the_store_forget()
    for reference in ("order-1", "order-2", "", ""):
        await buy(world, reference=reference)
    assert await balance(world.runtime) == -12


@in_world
async def test_only_a_bought_bundle_is_paid_from_the_balance_at_once(world):
    monthly = '[addon.monthly]\nmonthly = "4"\nonce = "2"\nbundle = { minutes = 5, covers = ["national"] }\n'
    plan = write_plan(world.folder, "1.00", more=f'{ADDONS}{monthly}[addon.visit]\nonce = "25"')
    await add_account(world.runtime, plan)
    await buy(world, "monthly")
    await buy(world, "visit")
    bought = await buy(world)
    await world.runtime.exporter.drain()
    (entry,) = world.runtime.archive.journal("acme")
    assert (entry.kind, entry.amount_nanos, entry.reference) == ("purchase", -3 * 10**9, bought.id)
