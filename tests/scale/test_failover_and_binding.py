"""Real Sentinel failovers with a PostgreSQL archive: only one that loses a step raises an alarm."""

import pytest

from rater.finance.payments import top_up
from tests.support.callers import ACCOUNTS
from tests.support.redis_groups import Sentinels, wait_for_replica
from tests.support.sites import Site
from tests.support.waiting import eventually

pytestmark = pytest.mark.system
ALARMS = ("lost-entry", "store-mismatch")


@pytest.mark.parametrize("in_step", [True, False])
async def test_a_failover_goes_on_and_names_the_top_up_that_it_lost(
    redis, folder, security, postgres, callers, in_step
):
    def alarms():
        return [each for each in runtime.archive.alerts.recent(1000) if each.kind in ALARMS]

    with Sentinels(redis, folder, security) as group:
        store = {"url": group.url, "timeout_seconds": 10, "replica_wait_seconds": 0.2}
        records = {"archive_url": postgres.new_database()}
        with Site(folder / "site", callers.switch, store=store, records=records) as site:
            await callers.open_accounts(site)
            await site.start()
            async with site.runtime() as runtime:
                if not in_step:
                    group.replica.cut_from_primary()
                await top_up(runtime, ACCOUNTS[0], "500", reference="bank-1")
                await runtime.exporter.drain()
                if in_step:
                    wait_for_replica(group.primary)
                group.primary.kill()
                await eventually(lambda: group.replica.info("role") == "master", "the failover", timeout=60)
                await eventually(site.is_ready, "the daemon to be ready")
                async with callers.calling():
                    await callers.each_gets_through(1)
                if not in_step:
                    await eventually(alarms, "the alert")
                faults, told = (await site.audit())["faults"], alarms()
            assert "Charging and invoices are stopped" not in site.log()
            assert group.denied() == []

    if in_step:
        assert (faults, told) == ([], [])
    else:
        assert [(each.kind, each.account, each.details["amount"]) for each in told] == [
            ("lost-entry", ACCOUNTS[0], "500.00")
        ]
        [fault] = faults
        assert fault.startswith(f"{ACCOUNTS[0]}: the store has lost") and "topup of 500.00" in fault
