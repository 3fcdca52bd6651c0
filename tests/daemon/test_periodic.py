"""Periodic work costs calls nothing for idle accounts, and little for the others."""

import asyncio
import gc
from collections import Counter

import pytest

from rater.accounts import accounts, addons, closing, views
from rater.accounts.catching_up import catch_up_all
from rater.billing.settings import BillingSettings
from rater.billing.standing import load_standing
from rater.charging.allowance import first_of_month
from rater.charging.reminders import remind_all
from rater.daemon import collector, periodic
from rater.daemon.daemon import Daemon
from rater.daemon.tasks import cancel_all
from rater.errors import StoreDownError
from rater.finance import fair_use
from rater.finance.audit import audit
from rater.ledger import pace
from rater.ledger.keys import account_key
from rater.ledger.visiting import STEPS_AT_ONCE
from rater.ledger.wallet import Wallet
from rater.runtime.runtime import Runtime
from rater.units.times import DAY_US, now_us, to_datetime
from tests.support.runtimes import FIXED, add_account, add_line, all_alerts, make_settings, use
from tests.support.waiting import eventually

PLAN = "allbest/unlimited"
NAMES = [f"c{n:03}" for n in range(120)]
LAST_MONTH = first_of_month(to_datetime(now_us()).date(), -1)


@pytest.fixture
async def crowded(tmp_path):
    """As a daemon finds it at its start."""
    async with Runtime.open(make_settings(tmp_path)) as first:
        await asyncio.gather(*(add_account(first, PLAN, name, credit_limit="500") for name in NAMES))
        await use(first, f"{LAST_MONTH.replace(day=10)}T12:00Z", FIXED, 600, "c007")
        async with Runtime.open(make_settings(tmp_path)) as runtime:
            await runtime.directory.sync()
            yield runtime


def watch_rounds(runtime):
    """The accounts of each round that reaches the store, whichever ledger sends it."""
    rounds, commit, names = [], runtime.store.commit, {account_key(name): name for name in [*NAMES, "acme"]}

    async def watched(calls):
        rounds.append({names[key] for keys, _ in calls for key in keys if key in names})
        return await commit(calls)

    runtime.store.commit = watched
    return rounds


async def all_jobs(runtime, at_us=None):
    await remind_all(runtime.ledger, runtime.directory, runtime.catalog, at_us or now_us())
    await fair_use.alert_once(runtime, await fair_use.fair_use_report(runtime, PLAN))
    return [wallet async for wallet in catch_up_all(runtime)]


async def test_only_an_account_with_something_to_do_costs_a_step_and_only_once(crowded):
    rounds = watch_rounds(crowded)
    assert [wallet.name for wallet in await all_jobs(crowded)] == NAMES
    assert set().union(*rounds) == {"c007"}
    rounds.clear()
    await all_jobs(crowded)
    await views.list_accounts(crowded)
    assert rounds == []
    assert [alert.account for alert in await all_alerts(crowded, "fair-use")] == ["c007"]


async def test_fees_for_all_accounts_go_in_small_rounds_and_stay_out_of_the_calls_cache(crowded):
    crowded.rules.billing = BillingSettings(post_fees_from="always")
    rounds = watch_rounds(crowded)
    wallets = await all_jobs(crowded)
    assert set().union(*rounds) == set(NAMES)
    assert max(map(len, rounds)) <= STEPS_AT_ONCE
    rounds.clear()
    await all_jobs(crowded)
    assert rounds == []

    # A wallet that is not cached takes one round to be read, and another for the step.
    await crowded.ledger.do("c100", Wallet.copy)
    assert rounds == [{"c100"}, {"c100"}]
    stored = await crowded.ledger.do("c000", load_standing)
    assert stored == load_standing(wallets[0])
    assert stored.posted_until > f"{LAST_MONTH:%Y-%m}"
    assert (await audit(crowded)).faults == []


async def test_a_reminder_that_was_told_costs_no_further_step(crowded):
    await add_account(crowded, "telfort/opmaat")
    await add_line(crowded, "a")
    await addons.add_addon(crowded, "acme", addons.NewAddon(addon="bel-weekbundel", line="a"))
    await crowded.directory.sync()
    rounds, last_day_us = watch_rounds(crowded), now_us() + 7 * DAY_US
    await remind_all(crowded.ledger, crowded.directory, crowded.catalog, last_day_us)
    assert set().union(*rounds) == {"acme"}
    rounds.clear()
    await remind_all(crowded.ledger, crowded.directory, crowded.catalog, last_day_us)
    assert rounds == []
    assert len(await all_alerts(crowded, "bundle-ending", "bundle-ended")) == 1


async def test_a_reload_finds_what_the_store_has_lost_and_gained(crowded):
    directory = crowded.directory
    await add_account(crowded, "telfort/opmaat")
    await crowded.store.run([("DEL", account_key("c001"))])
    assert [each.name for each in await views.list_accounts(crowded, "acme", 3)] == ["c000", "c002", "c003"]
    await crowded.store.run([("DEL", account_key("acme"))])
    await add_account(crowded, "allbest/per-minute", "b")
    directory.forget_position()
    await directory.sync()
    assert list(directory.names) == ["b", "c000", *NAMES[2:]]
    assert directory.plans == {PLAN: 119, "allbest/per-minute": 1}


async def test_a_scrape_counts_accounts_by_state(crowded):
    await accounts.change_account(crowded, "c001", accounts.AccountChange(suspended="fraud"))
    await closing.close_account(crowded, "c002", closing.Closure())
    await crowded.directory.sync()
    text = (await Daemon(crowded).metrics_text()).decode()
    for state, count in (("active", 118), ("suspended", 1), ("closed", 1)):
        assert f'rater_accounts{{state="{state}"}} {count}.0' in text


@pytest.mark.parametrize(("beside_calls", "most"), [(True, 11), (False, 300)])
async def test_calls_get_a_turn_after_each_slice_however_many_jobs_run(monkeypatch, beside_calls, most):
    """Each item takes a tenth of a slice, by a clock of our own."""
    shared, done, turn = pace.Pace(), Counter(), 0
    shared.beside_calls = beside_calls
    monkeypatch.setattr(pace, "time", type("Clock", (), {"perf_counter": lambda: done.total() / 10_000}))

    async def job():
        async for _ in shared.each(range(100)):
            done[turn] += 1

    jobs = asyncio.gather(job(), job(), job())
    while not jobs.done():
        turn += 1
        await asyncio.sleep(0)
    assert done.total() == 300
    assert max(count for at, count in done.items() if at > 1 or not beside_calls) in (most - 1, most)


def test_a_collection_never_has_many_survivors_to_walk_and_still_frees_cycles():
    try:
        kept = [[] for _ in range(3 * collector.MOST_SURVIVORS)]
        collector.collect()
        young = [[] for _ in range(100)]
        cycle = [young]
        cycle.append(cycle)
        del young, cycle
        before = len(gc.get_objects())
        collector.collect()
        assert len(gc.get_objects()) <= before - 100 < len(kept) / 3
    finally:
        gc.unfreeze()


@pytest.mark.parametrize("down", ["store", "archive"])
async def test_hourly_work_that_an_outage_held_up_does_not_wait_another_hour(tmp_path, monkeypatch, down):
    monkeypatch.setattr(periodic, "_AFTER_OUTAGE_SECONDS", 0.01)
    tries = []

    async def hourly():
        tries.append(down)
        if down == "archive" and len(tries) == 1:
            raise StoreDownError("the archive cannot be used")

    async with Runtime.open(make_settings(tmp_path)) as runtime:
        runtime.ledger.outage = StoreDownError("the store cannot be used") if down == "store" else None
        job = asyncio.create_task(periodic.PeriodicJobs(runtime, None)._every(3600, hourly))
        for _ in range(3):
            await asyncio.sleep(0)  # so that it has its first turn
        before, runtime.ledger.outage = len(tries), None
        await eventually(lambda: len(tries) > before, "the next try")
        await cancel_all([job])
    assert len(tries) == (2 if down == "archive" else 1)
