"""The store on a cluster of three nodes with no replicas."""

import pytest

from rater.errors import StoreDownError
from rater.ledger.keys import FORMAT_KEY, PARTITIONS, partition_key
from rater.ledger.settings import StoreSettings
from rater.ledger.store import PartlyDownError, Store
from tests.support.redis_groups import Cluster
from tests.support.waiting import eventually

KEYS = [partition_key(partition, "probe") for partition in range(PARTITIONS)]


@pytest.fixture
def cluster(valkey, folder):
    with Cluster(valkey, folder, replicated=False) as nodes:
        yield nodes


async def test_a_node_that_hangs_fails_only_its_own_partitions_and_is_waited_for_once(cluster):
    # One address is enough to find the others, and here it is that of the node that fails.
    url = f"valkey+cluster://{cluster.primaries[1].address}"
    store = await Store.open(StoreSettings(url=url, replicas=0), None)
    try:
        await store.run([("SET", key, key) for key in KEYS])
        cluster.primaries[1].freeze()
        for _ in range(2):
            with pytest.raises(PartlyDownError, match=cluster.primaries[1].address) as caught:
                await store.run([("INCR", f"{key}:count") for key in KEYS])
        assert caught.value.replies == [caught.value if cluster.first_home(key) == 1 else 2 for key in KEYS]

        cluster.primaries[1].thaw()
        await eventually(lambda: not store.failed_nodes)
        assert await store.run([("GET", key) for key in KEYS]) == [key.encode() for key in KEYS]
        its_own = next(key for key in KEYS if cluster.first_home(key) == 1)
        assert await store.run([("GET", f"{its_own}:count")]) in ([None], [b"1"])
    finally:
        await store.close()


async def test_the_other_nodes_can_be_used_by_a_command_that_starts_while_one_is_down(cluster):
    failed = (cluster.first_home(FORMAT_KEY) + 1) % 3
    cluster.primaries[failed].kill()
    store = await Store.open(StoreSettings(url=cluster.url, replicas=0), None)
    try:
        others = [key for key in KEYS if cluster.first_home(key) != failed]
        assert await store.run([("INCR", key) for key in others]) == [1] * len(others)
        with pytest.raises(PartlyDownError):
            await store.revive()
    finally:
        await store.close()


async def test_a_cluster_node_named_as_a_single_server_gets_advice(cluster):
    with pytest.raises(StoreDownError, match=r"begin \[store\] url with redis\+cluster://"):
        stranger = cluster.primaries[cluster.first_home(FORMAT_KEY) - 1]
        await Store.open(StoreSettings(url=f"redis://{stranger.address}"), None)
