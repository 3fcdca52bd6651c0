"""A daemon on a cluster in which one node has failed, with no replica to take over."""

from rater.ledger.keys import account_key
from tests.support.callers import ACCOUNTS
from tests.support.redis_groups import Cluster
from tests.support.sites import Site
from tests.support.waiting import eventually


async def test_a_failed_node_stops_only_the_accounts_that_it_holds(valkey, folder, callers):
    with (
        Cluster(valkey, folder, replicated=False) as cluster,
        Site(folder / "site", callers.switch, store={"url": cluster.url, "replicas": 0}) as site,
    ):
        others = [name for name in ACCOUNTS if cluster.first_home(account_key(name)) != 1]
        await callers.open_accounts(site)
        await site.start()
        async with callers.calling():
            await callers.each_gets_through()
            cluster.primaries[1].kill()
            await eventually(lambda: callers.refused, "a refusal")
            await callers.each_gets_through(times=10, accounts=others)
            assert {call.account for call in callers.refused}.isdisjoint(others)
            cluster.primaries[1].start()
            await callers.each_gets_through()
        await callers.assert_charged_once(site)
