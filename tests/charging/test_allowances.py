"""When bundles and caps begin and end, and whose they are. A minute costs 1.00, in Amsterdam's time."""

from asyncio import sleep
from decimal import Decimal

import pytest

from rater.accounts.accounts import CapTerms, change_plan
from rater.accounts.addons import AddonChange, NewAddon, add_addon, end_addon, resize_addon
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, add_account, add_line, amount, use, write_plan

ADDONS = """
[addon.monthly]
monthly = "1"
max_units = 9
bundle = { minutes = 10, covers = ["national"], rollover_months = 1 }
[addon.shared]
monthly = "1"
max_units = 9
bundle = { minutes = 10, covers = ["national"], shared = true }
[addon.days]
once = "1"
max_units = 9
bundle = { minutes = 10, covers = ["national"], days = 2 }
"""
INCLUDED = '[bundle.included]\nminutes = 10\ncovers = ["national"]\nrollover_months = 1\n'


async def set_up(world, more=ADDONS, start="2026-01-01", **terms):
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=more), start=start, **terms)
    for line in "ab":
        await add_line(world.runtime, line, start=start)


async def take(world, addon, at, line="a", units=1):
    await add_addon(world.runtime, "acme", NewAddon(addon=addon, line=line, at=at, units=units))


async def paid(world, local_time, minutes, line="a"):
    return amount(await use(world.runtime, f"2026-{local_time}+01:00", FIXED, minutes * 60, line=line))


@in_world
async def test_a_bought_bundle_counts_its_days_from_the_local_day_of_the_purchase(world):
    await set_up(world)
    await take(world, "days", "2026-02-10T00:30", units=2)
    times = ("02-10T00:29:59", "02-10T00:30", "02-12T23:59:59", "02-13T00:00")
    assert [await paid(world, time, 6) for time in times] == [6, 0, 0, 6]
    assert await paid(world, "02-11T12:00", 10) == 2
    assert await paid(world, "02-11T12:00", 10, "b") == 10


@in_world
async def test_two_bundles_bought_on_one_day_are_two_and_the_older_goes_first(world):
    await set_up(world)
    for at in ("2026-02-10T09:00", "2026-02-11T09:00", "2026-02-11T10:00"):
        await take(world, "days", at)
    assert await paid(world, "02-12T12:00", 10) == 0
    assert await paid(world, "02-13T12:00", 25) == 5


@in_world
async def test_a_monthly_add_on_holds_from_its_start_until_its_end_to_the_second(world):
    await set_up(world)
    await take(world, "shared", "2026-02-10T12:00")
    await end_addon(world.runtime, "acme", AddonChange(addon="shared", line="a", at="2026-02-10T18:00"))
    times = ("02-10T11:59:59", "02-10T12:00", "02-10T17:59:59", "02-10T18:00", "02-10T12:00", "02-10T11:00")
    assert [await paid(world, time, 1) for time in times] == [1, 0, 0, 1, 0, 1]


@in_world
async def test_shared_bundles_add_up_and_the_others_are_each_lines_own(world):
    await set_up(world)
    await take(world, "shared", "2026-01-01", "a", 2)
    await take(world, "shared", "2026-01-01", "b", 3)
    await take(world, "monthly", "2026-01-01", "a")
    assert await paid(world, "01-10T12:00", 55, "b") == 5
    assert await paid(world, "01-10T12:00", 12, "a") == 2


@pytest.mark.parametrize(("start", "february"), [("2026-01-31T23:59", 5), ("2026-02-01T00:00", 15)])
@in_world
async def test_only_a_month_in_which_the_add_on_was_held_rolls_over(world, start, february):
    await set_up(world)
    await take(world, "monthly", start)
    assert await paid(world, "02-01T00:00", 25) == february


@pytest.mark.parametrize(("start", "february"), [("2026-01-31", 5), ("2026-02-01", 15)])
@in_world
async def test_the_plans_own_bundle_is_per_line_and_rolls_over_from_the_accounts_start(
    world, start, february
):
    await set_up(world, INCLUDED, start)
    assert [await paid(world, "02-01T00:00", 25, line) for line in "ab"] == [february] * 2


@in_world
async def test_minutes_roll_over_for_one_month_and_no_longer(world):
    await set_up(world, INCLUDED, "2025-11-01")
    assert await paid(world, "01-10T12:00", 4) == 0  # of December's
    assert await paid(world, "02-10T12:00", 25) == 5


@in_world
async def test_a_call_has_the_plan_of_its_own_second(world):
    await set_up(world, "")
    await change_plan(world.runtime, "acme", write_plan(world.folder, "2.00"), "2026-02-10T12:00")
    times = ("02-10T11:59:59", "02-10T12:00", "02-10T11:59:59")
    assert [await paid(world, time, 1) for time in times] == [1, 2, 1]


@pytest.mark.parametrize(
    ("cap", "amounts"),
    [
        ('period = "day"', [4, 1, 0, 4, 4]),
        ('period = "month"', [4, 1, 0, 0, 4]),
        ('period = "month", per_line = true', [4, 4, 1, 0, 4]),
        ('period = "day", tag = "national"', [4, 1, 0, 4, 4]),
        ('period = "day", tag = "premium"', [4, 4, 4, 4, 4]),
    ],
)
@in_world
async def test_nothing_is_charged_past_a_cap_that_the_price_list_promises(world, cap, amounts):
    await set_up(world, f'[cap]\npromised = {{ amount = "5", {cap} }}')
    calls = [
        ("02-27T00:00", "a"), ("02-27T12:00", "b"), ("02-27T23:59:59", "a"), ("02-28T00:00", "a"),
        ("03-01T00:00", "a"),
    ]  # fmt: skip
    assert [await paid(world, time, 4, line) for time, line in calls] == amounts


@in_world
async def test_reported_usage_is_owed_past_the_accounts_own_cap(world):
    await set_up(world, "", caps=[CapTerms(amount="5", period="day")])
    assert await paid(world, "02-10T12:00", 7) == 7


@in_world
async def test_a_bundle_with_its_own_increment_pays_whole_steps_and_the_rate_the_rest(world):
    bundle = '[bundle.coarse]\nminutes = 3\ncovers = ["national"]\nincrement = "120/120"\n'
    await add_account(world.runtime, write_plan(world.folder, "0.60", "1/1", setup="0.05", more=bundle))
    costs = [amount(await use(world.runtime, "2026-02-10T12:00Z", FIXED, seconds)) for seconds in (10, 90, 1)]
    assert costs == [0, Decimal("0.35"), Decimal("0.06")]


@in_world
async def test_a_day_of_last_month_keeps_its_cap_while_older_counters_are_cleared(world):
    await set_up(world, '[cap.promised]\namount = "5"\nperiod = "day"')
    assert await paid(world, "02-01T12:00", 4) == 4
    await sleep(86_400)
    await paid(world, "03-02T12:00", 1)
    assert await paid(world, "02-01T13:00", 4) == 1


@in_world
async def test_an_add_on_that_replaces_another_or_is_resized_gives_its_minutes_from_then(world):
    group = "".join(
        f'[addon.{name}]\nmonthly = "1"\ngroup = "size"\nmax_units = 9\ntied_to_contract = true\n'
        f'bundle = {{ minutes = {minutes}, covers = ["national"] }}\n'
        for name, minutes in (("small", 5), ("large", 20))
    )
    await set_up(world, f"{group}[contract]\nminimum_months = 12")
    await take(world, "small", "2026-01-01")
    swap = NewAddon(addon="large", line="a", at="2026-02-01", replace=True, override=True)
    await add_addon(world.runtime, "acme", swap)
    await resize_addon(world.runtime, "acme", AddonChange(addon="large", line="a", units=2, at="2026-03-01"))
    assert [await paid(world, f"{month}-01T12:00", 50) for month in ("01", "02", "03")] == [45, 30, 10]


BY_THE_DAY = 'minutes = 28, covers = ["national"], pro_rata = true'


@pytest.mark.parametrize(("shared", "expected"), [("false", [2, 16, 30]), ("true", [2, 30, 30])])
@in_world
async def test_a_plans_bundle_by_the_day_begins_with_its_line_or_if_shared_the_account(
    world, shared, expected
):
    more = f"[bundle]\nincluded = {{ {BY_THE_DAY}, shared = {shared} }}\n"
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=more), start="2026-02-01")
    await add_line(world.runtime, "a", start="2026-02-01")
    await add_line(world.runtime, "b", start="2026-02-15")
    order = "ab" if shared == "false" else "ba"
    assert [await paid(world, "02-15T00:00", 30, line) for line in (*order, "b")] == expected
    assert await paid(world, "02-15T00:00", 30, "no line") == (2 if shared == "false" else 30)


@pytest.mark.parametrize(("shared", "expected"), [("false", [36, 43]), ("true", [29, 50])])
@in_world
async def test_an_add_on_by_the_day_counts_its_owners_days_or_if_shared_everyones(world, shared, expected):
    await set_up(world, f'[addon.part]\nmonthly = "1"\nbundle = {{ {BY_THE_DAY}, shared = {shared} }}\n')
    await take(world, "part", "2026-02-15")
    await take(world, "part", "2026-02-22", "b")
    assert [await paid(world, "02-22T00:00", 50, line) for line in "ab"] == expected


@in_world
async def test_a_size_that_ends_at_the_very_moment_of_a_call_has_only_its_own_days(world):
    await set_up(world, f'[addon.part]\nmonthly = "1"\nmax_units = 2\nbundle = {{ {BY_THE_DAY} }}\n')
    await take(world, "part", "2026-02-01")
    await resize_addon(world.runtime, "acme", AddonChange(addon="part", line="a", at="2026-02-15", units=2))
    assert await paid(world, "02-15T00:00", 50) == 50 - (14 + 2 * 14)


@in_world
async def test_until_the_second_that_a_line_starts_it_has_the_earlier_plan_and_no_bundle(world):
    earlier = write_plan(world.folder, "3.00")
    more = f'{INCLUDED}[contract]\nbefore_start_plan = "{earlier}"\n'
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=more))
    await add_line(world.runtime, "a", start="2026-02-10T12:00")
    times = ("02-10T11:59:59", "02-10T12:00", "02-10T11:59:59")
    # Ten minutes are February's, and ten are left of the account's January.
    assert [await paid(world, time, 21) for time in times] == [63, 1, 63]


@in_world
async def test_another_lines_add_on_does_not_hide_the_lines_own_and_the_soonest_to_end_goes_first(world):
    await set_up(world)
    await take(world, "monthly", "2026-02-01")
    await take(world, "monthly", "2026-02-01", "b")
    await take(world, "days", "2026-02-10T00:30", "b")
    assert await paid(world, "02-12T23:59:59", 12, "b") == 0
    assert await paid(world, "02-13T00:00", 9, "b") == 1
    assert await paid(world, "03-01T00:00", 25) == 5


@in_world
async def test_an_add_on_of_the_account_itself_gives_its_minutes_to_all_lines_together(world):
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=ADDONS))
    await take(world, "monthly", "2026-01-01", line="")
    for line in "ab":
        await add_line(world.runtime, line)
    assert [await paid(world, "01-10T12:00", 6, line) for line in "ab"] == [0, 2]


@in_world
async def test_only_the_minutes_that_were_left_roll_over(world):
    await set_up(world, INCLUDED)
    assert [
        await paid(world, day, minutes) for day, minutes in (("01-10T12:00", 7), ("02-10T12:00", 20))
    ] == [0, 7]


@in_world
async def test_an_add_ons_own_price_holds_only_while_it_is_held(world):
    await set_up(
        world, '[addon.cheap]\nmonthly = "1"\n[[rate]]\naddon = "cheap"\nto = "+31"\nper_minute = "0.50"\n'
    )
    await take(world, "cheap", "2026-02-01")
    assert [await paid(world, day, 2) for day in ("01-31T12:00", "02-01T12:00")] == [2, 1]
