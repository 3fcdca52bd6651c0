"""Nothing counts, and nothing is archived, before a replica has it."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from rater.errors import StoreDownError
from rater.ledger.keys import account_key
from rater.ledger.ledger import Ledger
from rater.ledger.settings import StoreSettings
from rater.ledger.store import Store
from rater.records.archive import Archive
from rater.records.exporter import Exporter
from rater.records.settings import RecordsSettings
from tests.support.archives import make_cdr
from tests.support.redis_groups import Pair, Sentinels
from tests.support.waiting import eventually


@pytest.fixture
def pair(valkey, folder):
    with Pair(valkey, folder) as servers:
        yield servers


@pytest.fixture
def archive(folder):
    opened = Archive(RecordsSettings(), folder)
    yield opened
    opened.close()


@asynccontextmanager
async def ledger_on(servers, **settings):
    usual = {"url": servers.url, "replicas": 1, "replica_wait_seconds": 1, "timeout_seconds": 20}
    store = await Store.open(StoreSettings(**usual | settings), None)
    try:
        yield Ledger(store)
    finally:
        await store.close()


def charge(call):
    def step(wallet):
        if wallet.seen(call):
            return "repeated"
        wallet.post("usage", -7, call, 0)
        wallet.mark(call)
        wallet.cdrs.append(make_cdr(call))
        return "charged"

    return step


def balance_on(server):
    return int(server.ask("HGET", account_key("acme"), "n:balance") or 0)


async def revived(ledger):
    try:
        await ledger.revive()
    except StoreDownError:
        return False
    return True


async def test_a_step_is_acknowledged_only_once_the_replica_has_it(pair):
    async with ledger_on(pair, replica_wait_seconds=10) as ledger:
        await ledger.do("acme", charge("a"))
        pair.replica.freeze()
        step = ledger.do("acme", charge("b"))
        await eventually(lambda: balance_on(pair.primary) == -14 and pair.primary.info("blocked_clients"))
        assert not step.done()
        pair.replica.thaw()
        assert await step == "charged"
        assert balance_on(pair.replica) == -14


async def test_repeating_an_unconfirmed_step_does_not_confirm_it(pair):
    async with ledger_on(pair, replicas=0) as first, ledger_on(pair, without_replicas="stop") as repeater:
        pair.replica.freeze()
        assert await first.do("acme", charge("a")) == "charged"
        # It finds the marker and writes nothing, so a WAIT alone would have nothing to wait for.
        with pytest.raises(StoreDownError, match="0 of 1 replicas confirmed"):
            await repeater.do("acme", charge("a"))

        pair.replica.thaw()
        await eventually(lambda: revived(repeater))
        assert await repeater.do("acme", charge("a")) == "repeated"
        assert balance_on(pair.replica) == -7


async def test_what_only_the_primary_has_is_not_archived(pair, archive, folder):
    async with ledger_on(pair, without_replicas="stop") as reader, ledger_on(pair, replicas=0) as writer:
        exporter = Exporter(reader.store.redis, archive, RecordsSettings(), folder)
        await exporter.drain()
        pair.replica.freeze()
        await writer.do("acme", charge("a"))
        with pytest.raises(StoreDownError, match="0 of 1 replicas confirmed"):
            await exporter.drain()
        assert archive.get("a") is None

        pair.replica.thaw()
        await eventually(lambda: revived(reader))
        await exporter.drain()
        assert archive.get("a") is not None


async def test_with_no_replica_left_it_goes_on_says_so_and_waits_again_when_one_is_back(pair, caplog):
    async with ledger_on(pair) as ledger:
        pair.replica.kill()
        assert await ledger.do("acme", charge("a")) == "charged"
        assert await ledger.do("acme", charge("b")) == "charged"
        assert ledger.store.unreplicated_nodes == [pair.primary.address]
        assert caplog.text.count("too few replicas") == 1

        pair.replica.start()
        await eventually(lambda: not ledger.store.unreplicated_nodes)
        await ledger.do("acme", charge("c"))
        assert balance_on(pair.replica) == -21


async def test_a_full_store_can_still_be_exported(pair, archive, folder):
    async with ledger_on(pair) as ledger:
        exporter = Exporter(ledger.store.redis, archive, RecordsSettings(), folder)
        await exporter.drain()
        await ledger.do("acme", charge("a"))
        pair.primary.ask("CONFIG", "SET", "maxmemory", 1)
        assert not await revived(ledger)
        await exporter.drain()
        assert archive.get("a") is not None


async def test_a_primary_that_most_sentinels_cannot_vouch_for_does_not_go_on_alone(valkey, folder):
    with Sentinels(valkey, folder) as group:
        async with ledger_on(group) as ledger:
            for sentinel in group.sentinels[1:]:
                sentinel.kill()
            assert await ledger.do("acme", charge("a")) == "charged"
            group.replica.kill()
            with pytest.raises(StoreDownError, match="do not agree that it is the primary"):
                await ledger.do("acme", charge("b"))


async def test_a_planned_failover_loses_nothing_though_the_old_primary_takes_writes_on(valkey, folder):
    with Sentinels(valkey, folder) as group:
        async with ledger_on(group) as ledger:
            await ledger.do("acme", charge("first"))
            group.sentinels[0].ask("SENTINEL", "FAILOVER", "money")
            charged = 1
            while list(ledger.store.clients) != [group.replica.address] or charged < 50:
                try:
                    await ledger.do("acme", charge(f"call{charged}"))
                    charged += 1
                except StoreDownError:
                    await eventually(lambda: revived(ledger))
                await asyncio.sleep(0.002)
            await ledger.do("acme", charge(f"call{charged}"))
            assert balance_on(group.replica) == -7 * (charged + 1)
