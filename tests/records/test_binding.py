"""A store and an archive that do not belong together are noticed, and a lost store is rebuilt."""

import shutil
from decimal import Decimal

import pytest

from rater.accounts import views
from rater.errors import ConflictError, MismatchError
from rater.finance import payments
from rater.finance.audit import audit
from rater.finance.invoices import close_invoice
from rater.finance.lost_entries import write_off_losses
from rater.ledger.embedded import server_program
from rater.ledger.keys import PARTITIONS, partition_key
from rater.ledger.settings import StoreSettings
from rater.ledger.wallet import Wallet
from rater.records import binding
from rater.records.archive import ARCHIVE_FILE
from rater.runtime.rebuild import rebuild
from rater.runtime.runtime import Runtime
from tests.support.redis_servers import RedisServer
from tests.support.runtimes import (
    FIXED,
    add_account,
    add_line,
    all_alerts,
    balance,
    make_settings,
    use,
    write_plan,
)

AT = "2026-03-02T10:00Z"


@pytest.fixture
def server(tmp_path):
    with RedisServer(server_program(), tmp_path / "r") as running:
        yield running


@pytest.fixture
def machine(server, tmp_path, records_settings):
    def opened(name="one"):
        store = StoreSettings(url=f"redis://{server.address}", timeout_seconds=20)
        return Runtime.open(make_settings(tmp_path / name, store=store, records=records_settings))

    return opened


sqlite_only = pytest.mark.parametrize("records_settings", ["sqlite"], indirect=True)


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "plans").mkdir()
    return write_plan(tmp_path / "plans", "0.10")


async def snapshot(runtime):
    """Gives a function that takes the store back to this moment."""
    redis = runtime.store.redis
    dumps = {key: await redis.dump(key) for key in await redis.keys()}

    async def go_back():
        await redis.flushall()
        for key, dump in dumps.items():
            await redis.restore(key, 0, dump)

    return go_back


async def state(runtime):
    wallets = [await runtime.ledger.do(name, Wallet.copy) for name in await runtime.ledger.names()]
    return [(wallet.account, wallet.standing, wallet.counters) for wallet in wallets]


async def test_an_emptied_store_stops_money_and_is_rebuilt_whole(machine, server, plan, tmp_path):
    async with machine() as runtime:
        await add_account(runtime, plan, credit="10")
        await payments.top_up(runtime, "acme", "500", reference="bank-1")
        await add_account(runtime, "telfort/opmaat", name="bundled")
        await use(runtime, AT, FIXED, 60)
        await use(runtime, AT, FIXED, 60, account="bundled")
        await close_invoice(runtime, "acme", "2026-03", first=True)
        await runtime.exporter.drain()
        await add_line(runtime, "desk")  # a change that comes with no record
        await runtime.exporter.drain()
        before = await state(runtime)
        server.ask("FLUSHALL")
        with pytest.raises(MismatchError):
            await runtime.ledger.do("acme", Wallet.copy)
    shutil.rmtree(tmp_path / "plans")
    shutil.rmtree(tmp_path / "one" / "state" / "published")

    async with machine() as runtime:
        for refused in (
            payments.top_up(runtime, "acme", "1"),
            add_account(runtime, "telfort/opmaat", name="new"),
            close_invoice(runtime, "acme", "2026-04"),
            views.list_accounts(runtime),
        ):
            with pytest.raises(MismatchError, match=r"store is empty.*rater store rebuild"):
                await refused
        assert (
            "acme: the store has lost this account, with a balance of 509.90."
            in (await audit(runtime)).faults
        )
        with pytest.raises(ConflictError, match="cannot be accepted"):
            await runtime.exporter.binding.accept()

        rebuilt = await rebuild(runtime)
        assert rebuilt.accounts == 2
        assert await state(runtime) == before
        await payments.top_up(runtime, "acme", "500", reference="bank-1")
        assert (await use(runtime, "2026-04-02T10:00Z", FIXED, 60)).amount == "0.1000"
        assert await balance(runtime) == Decimal("509.80")
        assert (await audit(runtime)).faults == []
        assert len(await all_alerts(runtime, "store-mismatch")) == 1
        with pytest.raises(ConflictError, match="lacks nothing"):
            await rebuild(runtime)


async def lose_a_top_up(runtime, plan):
    """The store goes back, and gives the entry's number to a call before anybody notices."""
    await add_account(runtime, plan, credit="10")
    await runtime.exporter.drain()
    go_back = await snapshot(runtime)
    await payments.top_up(runtime, "acme", "500", reference="bank-1")
    await runtime.exporter.drain()
    await go_back()
    await payments.top_up(runtime, "acme", "1", reference="bank-2")


async def test_a_rolled_back_store_names_what_it_lost_and_can_be_accepted(machine, plan):
    async with machine() as runtime:
        await lose_a_top_up(runtime, plan)
    async with machine() as runtime:
        with pytest.raises(MismatchError, match="gone back in time"):
            await payments.top_up(runtime, "acme", "1")
        assert "topup of 500.00" in (await audit(runtime)).faults[1]
        await runtime.exporter.binding.accept()
        await runtime.ledger.revive()
        [alert] = await all_alerts(runtime, "lost-entry")
        assert (alert.account, alert.details["amount"]) == ("acme", "500.00")
        [fault] = (await audit(runtime)).faults
        assert fault.startswith("acme: the store has lost")
        assert "topup of 500.00" in fault

        await payments.top_up(runtime, "acme", "500", reference="bank-1")
        assert (await audit(runtime)).faults == []
        assert await balance(runtime) == 511


@sqlite_only
async def test_rebuilding_a_rolled_back_store_names_what_it_did_meanwhile(machine, plan):
    async with machine() as runtime:
        await lose_a_top_up(runtime, plan)
        await rebuild(runtime)
        assert await balance(runtime) == 510
        [fault] = (await audit(runtime)).faults
        assert "topup of 1.00" in fault
        assert len(await write_off_losses(runtime)) == 1
        assert (await audit(runtime)).faults == []


@sqlite_only
@pytest.mark.parametrize("goes_on", [True, False])
async def test_a_failover_goes_on_unless_it_lost_too_long_a_stretch(machine, plan, monkeypatch, goes_on):
    if not goes_on:
        monkeypatch.setattr(binding, "FAILOVER_LOSS_US", 0)
    async with machine() as runtime:
        runtime.exporter.binding._fails_over = True
        await add_account(runtime, plan, credit="10")
        await runtime.exporter.drain()
        go_back = await snapshot(runtime)
        lost = await use(runtime, AT, FIXED, 60)
        await runtime.exporter.drain()
        await go_back()
        await runtime.check_binding()
        assert (runtime.ledger.outage is None) == goes_on
        assert "usage of -0.10" in (await audit(runtime)).faults[-1]
        [alert] = [each for each in runtime.archive.alerts.recent() if each.kind == "lost-entry"]
        assert lost.id in alert.message
        if goes_on:
            await use(runtime, AT, FIXED, 60)
            await write_off_losses(runtime)
            assert (await audit(runtime)).faults == []


@sqlite_only
async def test_a_second_data_dir_charges_nothing_and_closes_nothing(machine, plan):
    async with machine() as first:
        await add_account(first, plan)
        await use(first, AT, FIXED, 60)
        async with machine("two") as second:
            for refused in (use(second, AT, FIXED, 60), close_invoice(second, "acme", "2026-03", first=True)):
                with pytest.raises(MismatchError, match=r"archive .* is empty"):
                    await refused
            with pytest.raises(ConflictError, match="left as it is"):
                await rebuild(second)
            assert (await audit(first)).faults == []

            await second.exporter.binding.accept()
            with pytest.raises(MismatchError, match="different installations"):
                await first.exporter.drain()


@sqlite_only
async def test_another_installations_store_is_never_used_or_overwritten(machine, server, plan):
    async with machine() as runtime:
        await add_account(runtime, plan, credit="10")
        await runtime.exporter.drain()
    server.ask("FLUSHALL")
    async with machine("two") as other:
        await add_account(other, plan, credit="3")
        async with machine() as runtime:
            for refused in (rebuild(runtime), runtime.exporter.binding.accept()):
                with pytest.raises(ConflictError, match="different installations"):
                    await refused
            assert isinstance(runtime.ledger.outage, MismatchError)
        assert await balance(other) == 3


@sqlite_only
async def test_an_older_archive_stops_invoices(machine, plan, tmp_path):
    path = tmp_path / "one" / "state" / ARCHIVE_FILE
    async with machine() as runtime:
        await add_account(runtime, plan)
        await runtime.exporter.drain()
    shutil.copy(path, tmp_path / "older")
    async with machine() as runtime:
        await use(runtime, AT, FIXED, 60)
        await runtime.exporter.drain()
    (tmp_path / "older").replace(path)
    async with machine() as runtime:
        with pytest.raises(MismatchError, match=r"archive .* has gone back"):
            await close_invoice(runtime, "acme", "2026-03", first=True)
        await runtime.exporter.binding.accept()
        await runtime.ledger.revive()
        assert "the journal ends at entry 0" in (await audit(runtime)).faults[0]


@sqlite_only
async def test_archives_that_release_1_read_one_store_with_all_stay(machine, server, plan):
    async with machine() as one, machine("two") as two:
        groups = [await each.exporter.group() for each in (one, two)]
        await add_account(two, plan, credit="10")
        for each in (one, two):
            each.archive.store_copy.bind("")
    for partition in range(PARTITIONS):
        server.ask("DEL", partition_key(partition, "binding"), partition_key(partition, "wallets"))
        for group in groups:
            server.ask("XGROUP", "CREATE", partition_key(partition, "cdrs"), group, 0, "MKSTREAM")
    for name in ("one", "two", "one"):
        async with machine(name) as runtime:
            await payments.top_up(runtime, "acme", "1", reference=name)
            assert runtime.ledger.outage is None
    async with machine("two") as runtime:
        assert (await audit(runtime)).faults == []
        server.ask("FLUSHALL")
        await rebuild(runtime)
        await payments.top_up(runtime, "acme", "1", reference="one")
        assert await balance(runtime) == 12


@sqlite_only
async def test_an_archive_that_is_down_stops_nothing_and_hides_no_emptied_store(
    machine, server, plan, tmp_path
):
    path = tmp_path / "one" / "state" / ARCHIVE_FILE
    async with machine() as runtime:
        await add_account(runtime, plan, credit="10")
        runtime.archive.close()
        path.rename(tmp_path / "aside")
        path.mkdir()
        async with machine() as meanwhile:
            await payments.top_up(meanwhile, "acme", "1")
        await runtime.ledger.revive()
        server.ask("FLUSHALL")
        with pytest.raises(MismatchError):
            await runtime.ledger.revive()
