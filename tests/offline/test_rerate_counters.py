"""What a re-rate leaves in bundles and caps."""

from decimal import Decimal
from unittest import mock

from rater.accounts.accounts import CapTerms, change_plan
from rater.accounts.views import show_account
from rater.offline import rerate
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, add_account, amount, use, write_plan

AT = "2026-03-02T08:00:00Z"


def plan(world, per_minute, minutes):
    return write_plan(
        world.folder, per_minute, more=f'[bundle.free]\nminutes = {minutes}\ncovers = ["national"]'
    )


@in_world
async def test_a_rerated_call_counts_once_against_its_bundle_and_its_cap(world):
    runtime = world.runtime
    await add_account(runtime, plan(world, "0.10", 10), caps=[CapTerms(amount="50", period="month")])
    assert amount(await use(runtime, AT, FIXED, 15 * 60)) == Decimal("0.50")

    for per_minute, minutes, spent, used in (("0.20", 12, "0.60", 12), ("0.20", 20, "0.00", 15)):
        await change_plan(runtime, "acme", plan(world, per_minute, minutes), "2026-01-01")
        assert [amount(each.new) async for each in rerate_cdrs(runtime, CdrFilter(), False)] == [
            Decimal(spent)
        ]
        shown = await show_account(runtime, "acme")
        assert (shown.caps[0].spent, shown.spent_this_month, shown.bundles[0].used) == (
            spent,
            spent,
            used * 60,
        )
        assert shown.call_seconds_this_month == 15 * 60

    assert amount(await use(runtime, AT, FIXED, 6 * 60)) == Decimal("0.20")


@in_world
async def test_a_rerate_of_one_call_leaves_what_the_others_have_used(world):
    runtime = world.runtime
    await add_account(runtime, plan(world, "0.10", 10))
    await use(runtime, "2026-03-01T08:00:00Z", FIXED, 4 * 60)
    await use(runtime, AT, FIXED, 8 * 60)
    await change_plan(runtime, "acme", plan(world, "0.20", 10), "2026-01-01")
    assert [amount(each.new) async for each in rerate_cdrs(runtime, CdrFilter(), False) if each.new] == [
        Decimal("0.40")
    ]
    assert amount(await use(runtime, AT, FIXED, 60)) == Decimal("0.20")


@in_world
async def test_only_changes_and_what_follows_them_go_through_the_ledger(world):
    runtime = world.runtime
    await add_account(runtime, plan(world, "0.10", 10))
    for day, minutes in ((1, 3), (2, 8), (3, 2)):
        await use(runtime, f"2026-03-0{day}T08:00:00Z", FIXED, minutes * 60)
    with mock.patch.object(rerate, "_book", wraps=rerate._book) as booked:
        assert [each.new async for each in rerate_cdrs(runtime, CdrFilter(), False)] == [None] * 3
        await change_plan(runtime, "acme", plan(world, "0.10", 12), "2026-01-01")
        for dry_run in (True, False):
            results = [each async for each in rerate_cdrs(runtime, CdrFilter(), dry_run)]
            assert [each.new and amount(each.new) for each in results] == [None, 0, Decimal("0.10")]
    assert [call.args[1].quantity for call in booked.call_args_list] == [8 * 60, 2 * 60]
