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

        # One address with a failover behind it, so that calls go on.
        store = {"url": f"redis://{pair.replica.address}", "replicas": 1, "replica_wait_seconds": 0.01}
        after = Site(before.folder, callers.switch, store=store)
        [fault] = (await after.audit())["faults"]
        assert fault.startswith(f"{ACCOUNTS[0]}: the store has lost journal entries 2 to 2")
        assert "topup of 5.00" in fault
        assert (await after.rater("account", "topup", ACCOUNTS[0], "5")).returncode == 0
        assert (await after.audit())["faults"] == []
