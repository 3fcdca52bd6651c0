"""Two real daemons, each with its own folder, that share the store, PostgreSQL and one switch."""

import asyncio
import csv

import pytest

from rater.units.times import SECOND_US
from tests.support.callers import ACCOUNTS
from tests.support.redis_servers import RedisServer
from tests.support.sites import Site
from tests.support.waiting import eventually

pytestmark = pytest.mark.system

SLICE_SECONDS = 5


@pytest.fixture
async def sites(valkey, folder, postgres, callers):
    with RedisServer(valkey, folder / "store") as store:
        shared = {
            "store": {"url": f"valkey://{store.address}"},
            "records": {"archive_url": postgres.new_database()},
            "charging": {"slice_seconds": SLICE_SECONDS},
        }
        with (
            Site(folder / "one", callers.switch, **shared) as one,
            Site(folder / "two", callers.switch, **shared) as two,
        ):
            await callers.open_accounts(one)
            await asyncio.gather(one.start(), two.start())
            yield one, two


def filed_ids(site):
    files = (site.folder / "state" / "cdrs").rglob("*.csv")
    return [row["id"] for path in files for row in csv.DictReader(path.read_text().splitlines())]


async def test_two_daemons_on_one_switch_and_archive_charge_each_call_once_and_both_file_it(sites, callers):
    # A new folder begins where the other daemon's files have got to, so both must have begun.
    positions = [site.folder / "state" / "cdrs" / "current" / ".position" for site in sites]
    await eventually(lambda: all(position.exists() for position in positions), "both exporters")
    async with callers.calling(longest_seconds=1):
        await callers.each_gets_through(times=10)
    await callers.assert_charged_once(sites[1])
    assert callers.refused == []

    rated = [(await site.metrics())["rater_calls_total"] for site in sites]
    assert sum(rated) == len(callers.answered)
    await asyncio.gather(*(site.stop() for site in sites))
    for site in sites:
        assert sorted(filed_ids(site)) == sorted(f"pbx1:{call.id}" for call in callers.answered)


async def test_when_one_daemon_is_killed_the_other_keeps_the_credit_of_its_calls_going(sites, callers):
    doomed, survivor = sites
    # These begin while only the doomed one runs, so all their credit is of its making.
    await survivor.stop()
    long_calls = [await callers.connect(account) for account in ACCOUNTS[:8]]
    await survivor.start()
    async with callers.calling(longest_seconds=1):
        await callers.each_gets_through()
        long_calls += [await callers.connect(account) for account in ACCOUNTS[4:12]]
        doomed.kill()
        all_paid_until_us = max(call.deadline_us for call in long_calls) + SLICE_SECONDS * SECOND_US
        await eventually(lambda: callers.switch.now_us() > all_paid_until_us, "two more renewals")
        await callers.each_gets_through()
    for call in long_calls:
        callers.switch.hang_up(call)
    await callers.assert_charged_once(survivor)
    assert callers.refused == []
