"""With no wait for replicas a failover can lose steps, and the audit must say so."""

from tests.support.callers import ACCOUNTS
from tests.support.redis_groups import Pair
from tests.support.sites import Site


async def test_the_audit_finds_an_archived_payment_that_the_store_has_lost(valkey, folder, callers):
    with Pair(valkey, folder) as pair:
        before = Site(folder / "site", callers.switch, store={"url": pair.url, "replicas": 1})
        await callers.open_accounts(before)
        pair.replica.ask("REPLICAOF", "NO", "ONE")
        unaware = Site(before.folder, callers.switch, store={"url": pair.url})
        await unaware.rater("account", "topup", ACCOUNTS[0], "5")
        assert (await unaware.audit())["faults"] == []

        after = Site(before.folder, callers.switch, store={"url": f"redis://{pair.replica.address}"})
        [fault] = (await after.audit())["faults"]
        assert fault.startswith(f"{ACCOUNTS[0]}: the store has lost journal entries 2 to 2")
