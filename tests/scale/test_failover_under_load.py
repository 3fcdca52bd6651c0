"""A real daemon on Sentinel and on a cluster, both with TLS and the least ACL, while servers die."""

import asyncio

import pytest

from rater.ledger.keys import account_key
from tests.support.callers import ACCOUNTS
from tests.support.redis_groups import Cluster, Sentinels
from tests.support.sites import Site
from tests.support.waiting import eventually

pytestmark = pytest.mark.system


async def test_a_sentinel_failover_loses_no_charge_that_the_replica_missed(redis, folder, security, callers):
    # Long enough that the primary is never left to go on alone, however slow this machine is.
    patient = {"replica_wait_seconds": 5, "timeout_seconds": 10}
    with (
        Sentinels(redis, folder, security) as group,
        Site(folder / "site", callers.switch, store={"url": group.url, **patient}) as site,
    ):
        await callers.open_accounts(site)
        await site.start()
        async with callers.calling():
            await callers.each_gets_through()
            through_it_all = await callers.connect(ACCOUNTS[0])
            group.replica.cut_from_primary()
            copied = group.replica.info("slave_repl_offset")
            await eventually(lambda: group.primary.info("master_repl_offset") > copied + 500, "lost writes")
            group.primary.kill()
            await eventually(lambda: group.replica.info("role") == "master", "the failover", timeout=60)
            await callers.each_gets_through()
            callers.switch.hang_up(through_it_all)
        assert "too few replicas" in site.log()

        group.primary.start()
        await eventually(lambda: "replicas have caught up" in site.log(), "the old primary to follow", 60)
        await callers.assert_charged_once(site)
        assert "Charging and invoices are stopped" not in site.log()
        assert group.denied() == []


async def test_a_cluster_charges_each_call_once_through_resharding_and_a_failover(
    redis, folder, security, callers
):
    with (
        Cluster(redis, folder, security) as cluster,
        Site(folder / "site", callers.switch, store={"url": cluster.url, "timeout_seconds": 10}) as site,
    ):
        homes = {cluster.first_home(account_key(name)): name for name in ACCOUNTS}
        assert len(homes) == 3
        await callers.open_accounts(site)
        await site.start()
        async with callers.calling():
            await callers.each_gets_through()
            await asyncio.to_thread(cluster.move, account_key(homes[0]), cluster.primaries[1])
            await callers.each_gets_through()
            assert callers.refused == []

            through_it_all = await callers.connect(homes[2])
            cluster.primaries[2].kill()
            await eventually(lambda: cluster.replicas[2].info("role") == "master", "the failover", timeout=60)
            await callers.each_gets_through()
            callers.switch.hang_up(through_it_all)
        await callers.assert_charged_once(site)
        assert cluster.denied() == []
