"""Bundles, caps and prices at the moment that they begin or end. A second costs a cent."""

import pytest

from rater.ledger.account import Line, PlanPeriod, Subscription
from rater.units.times import DAY_US
from tests.support.customers import local
from tests.support.runtimes import write_plan
from tests.support.steps import CENT, NOON, POOL, Steps

APRIL = local("2026-04-01")
MINUTE = 'minutes = 1, covers = ["national"]'


def cents(steps, *call, **more):
    return steps.reported(*call, **more).amount_nanos / CENT


def held(addon, start_us=NOON, **fields):
    return Subscription(id=addon, addon=addon, start_us=start_us, **fields)


def test_an_add_on_that_the_plan_no_longer_has_gives_nothing_and_spoils_nothing(tmp_path):
    steps = Steps(tmp_path, more=POOL, addons=[held("withdrawn")])
    assert cents(steps, NOON, 70) == 10


def test_a_bought_bundle_lasts_for_its_day_and_so_many_more(tmp_path):
    pack = f'[addon.pack]\nonce = "1"\nbundle = {{ {MINUTE}, days = 1 }}'
    steps, end_us = Steps(tmp_path, more=pack, addons=[held("pack")]), local("2026-03-04")
    assert [cents(steps, at_us, 10) for at_us in (NOON - 1, NOON, end_us - 1, end_us)] == [10, 0, 0, 10]


def test_an_add_on_gives_its_minutes_from_its_start_until_just_before_its_end(tmp_path):
    addon = f'[addon.pool]\nmonthly = "1"\nbundle = {{ {MINUTE} }}'
    steps = Steps(tmp_path, more=addon, addons=[held("pool", end_us=NOON + 10)])
    moments = (NOON - 1, NOON, NOON - 1, NOON + 9, NOON + 10, NOON + 9)
    assert [cents(steps, at_us, 10) for at_us in moments] == [10, 0, 10, 0, 10, 0]


@pytest.mark.parametrize(("start_us", "free_seconds"), [(APRIL - 1, 240), (APRIL, 120)])
def test_minutes_roll_over_from_a_month_of_which_any_moment_was_held(tmp_path, start_us, free_seconds):
    addon = f'[addon.more]\nmonthly = "1"\nbundle = {{ {MINUTE}, rollover_months = 1 }}'
    steps = Steps(tmp_path, more=f"{POOL}rollover_months = 1\n{addon}")
    line = Line(name="a", start_us=start_us, addons=[held("more", start_us)])
    steps.change(start_us=start_us, lines={"a": line})
    assert cents(steps, APRIL + DAY_US, 300, line="a") == 300 - free_seconds


def test_the_days_on_an_unlimited_plan_add_nothing_to_a_bundle_that_is_given_by_the_day(tmp_path):
    unlimited = write_plan(tmp_path, "0.60", more=POOL.replace("minutes = 1", "unlimited = true"))
    steps = Steps(tmp_path, more=POOL.replace("= 1", "= 100") + "pro_rata = true")
    steps.change(plans=[PlanPeriod(unlimited, 0), PlanPeriod(str(steps.plan), local("2026-04-16"))])
    assert cents(steps, local("2026-04-20"), 51 * 60) == 60


def test_an_edit_of_the_plan_that_holds_before_a_lines_start_takes_effect_at_once(tmp_path):
    before = tmp_path / "before.toml"
    before.write_text(text := 'currency = "EUR"\nrate = [{ to = "any", per_minute = "1" }]')
    steps = Steps(tmp_path, more=f'[contract]\nbefore_start_plan = "{before}"', start="2026-04-01")
    assert cents(steps, NOON) == 100
    before.write_text(text.replace('"1"', '"2.50"'))
    steps.rules.catalog.forget_changed_files()
    assert cents(steps, NOON) == 250


def test_old_counters_go_but_not_those_of_14_months_or_any_that_a_price_rests_on(tmp_path):
    steps = Steps(tmp_path, more=f'{POOL}[cap.day]\namount = "9"\nperiod = "day"\ntag = "national"')
    old = {"used|call||2024-12", "spent|||2026-01-31"}
    kept = {
        "used|call||2025-01", "spent|||2026-02-01", "spent|national||2020-01-01", "bundle|pool||2020-01",
        "unpaid|||2020-01", "told|60|bundle|pack||2020-01-01.a1",
    }  # fmt: skip
    steps.wallet.counters |= dict.fromkeys(old | kept, 1)
    steps.reported(NOON)
    assert steps.wallet.counters.keys() & (old | kept) == kept


def test_no_caps_counter_is_dropped_while_an_earlier_plan_cannot_be_read(tmp_path):
    steps = Steps(tmp_path)
    steps.change(plans=[PlanPeriod(str(tmp_path / "lost.toml"), 0), *steps.wallet.account.plans])
    steps.wallet.set_counter("spent|roaming||2020-01", 5)
    steps.reported(NOON)
    assert steps.wallet.counters["spent|roaming||2020-01"] == 5


def test_a_days_cap_and_a_months_bundle_are_new_at_midnight_in_the_tariffs_zone(tmp_path):
    steps = Steps(tmp_path, more=f'{POOL}[cap.day]\namount = "0.50"\nperiod = "day"')
    assert [cents(steps, at_us, 120) for at_us in (APRIL - 1, APRIL - 1, APRIL)] == [50, 0, 50]
