"""A store and an archive that do not belong together are noticed, and a lost store is rebuilt."""

import shutil
from decimal import Decimal
from functools import partial

import pytest

from rater.accounts import views
from rater.errors import ConflictError, MismatchError
from rater.finance import payments
from rater.finance.audit import audit
from rater.finance.invoices import close_invoice
from rater.finance.lost_entries import write_off_losses
from rater.ledger.keys import PARTITIONS, partition_key
from rater.ledger.wallet import Wallet
from rater.records import binding
from rater.records.archive import ARCHIVE_FILE
from rater.runtime.rebuild import rebuild
from rater.runtime.runtime import Runtime
from tests.support.deployments import on_every_deployment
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
pytestmark = on_every_deployment


@pytest.fixture
def machine(servers, tmp_path):
    def opened(name="one"):
        return Runtime.open(make_settings(tmp_path / name, **servers.tables(name, keep_seconds=0)))

    return opened


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "plans").mkdir()
    return write_plan(tmp_path / "plans", "0.10")


def copy_archive(servers, folder, source, target):
    if servers.postgres:
        servers.archives[target] = servers.postgres.new_database(like=servers.archives[source])
    else:
        (folder / target / "state").mkdir(parents=True, exist_ok=True)
        shutil.copy(folder / source / "state" / ARCHIVE_FILE, folder / target / "state")


def take_archive_down(servers, folder):
    if servers.postgres:
        servers.postgres.shut_out(servers.archives["one"])
    else:
        (folder / "one" / "state" / ARCHIVE_FILE).rename(folder / "aside")
        (folder / "one" / "state" / ARCHIVE_FILE).mkdir()


async def state(runtime):
    wallets = [await runtime.ledger.do(name, Wallet.copy) for name in await runtime.ledger.names()]
    return [(wallet.account, wallet.standing, wallet.counters) for wallet in wallets]


async def test_an_emptied_store_stops_money_and_is_rebuilt_whole(machine, servers, plan, tmp_path):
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
        servers.empty_store()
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


async def lose_a_top_up(runtime, servers, plan):
    """The store goes back, and gives the entry's number to a call before anybody notices."""
    await add_account(runtime, plan, credit="10")
    await runtime.exporter.drain()
    go_back = servers.snapshot()
    await payments.top_up(runtime, "acme", "500", reference="bank-1")
    await runtime.exporter.drain()
    go_back()
    await payments.top_up(runtime, "acme", "1", reference="bank-2")


@pytest.fixture
def long_loss(monkeypatch):
    """Whatever is lost is more than a failover would lose."""
    monkeypatch.setattr(binding, "FAILOVER_LOSS_US", 0)


@pytest.mark.usefixtures("long_loss")
async def test_a_rolled_back_store_names_what_it_lost_and_can_be_accepted(machine, servers, plan):
    async with machine() as runtime:
        await lose_a_top_up(runtime, servers, plan)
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


@pytest.mark.usefixtures("long_loss")
async def test_rebuilding_a_rolled_back_store_names_what_it_did_meanwhile(machine, servers, plan):
    async with machine() as runtime:
        await lose_a_top_up(runtime, servers, plan)
        await rebuild(runtime)
        assert await balance(runtime) == 510
        [fault] = (await audit(runtime)).faults
        assert "topup of 1.00" in fault
        assert len(await write_off_losses(runtime)) == 1
        assert (await audit(runtime)).faults == []


@pytest.mark.parametrize("goes_on", [True, False])
async def test_a_failover_goes_on_unless_it_lost_too_long_a_stretch(
    machine, servers, plan, monkeypatch, goes_on
):
    if not goes_on:
        monkeypatch.setattr(binding, "FAILOVER_LOSS_US", 0)
    async with machine() as runtime:
        runtime.exporter.binding._fails_over = True
        await add_account(runtime, plan, credit="10")
        await runtime.exporter.drain()
        go_back = servers.snapshot()
        lost = await use(runtime, AT, FIXED, 60)
        await runtime.exporter.drain()
        go_back()
        await runtime.check_binding()
        assert (runtime.ledger.outage is None) == goes_on
        assert "usage of -0.10" in (await audit(runtime)).faults[-1]
        [alert] = [each for each in runtime.archive.alerts.recent() if each.kind == "lost-entry"]
        assert lost.id in alert.message
        if goes_on:
            await use(runtime, AT, FIXED, 60)
            await write_off_losses(runtime)
            assert (await audit(runtime)).faults == []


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


async def test_another_installations_store_is_never_used_or_overwritten(machine, servers, plan):
    async with machine() as runtime:
        await add_account(runtime, plan, credit="10")
        await runtime.exporter.drain()
    servers.empty_store()
    async with machine("two") as other:
        await add_account(other, plan, credit="3")
        async with machine() as runtime:
            for refused in (rebuild(runtime), runtime.exporter.binding.accept()):
                with pytest.raises(ConflictError, match="different installations"):
                    await refused
            assert isinstance(runtime.ledger.outage, MismatchError)
        assert await balance(other) == 3


async def test_an_older_archive_stops_invoices(machine, servers, plan, tmp_path):
    async with machine() as runtime:
        await add_account(runtime, plan)
        await runtime.exporter.drain()
    copy_archive(servers, tmp_path, "one", "older")
    async with machine() as runtime:
        await use(runtime, AT, FIXED, 60)
        await runtime.exporter.drain()
    copy_archive(servers, tmp_path, "older", "one")
    async with machine() as runtime:
        with pytest.raises(MismatchError, match=r"archive .* has gone back"):
            await close_invoice(runtime, "acme", "2026-03", first=True)
        await runtime.exporter.binding.accept()
        await runtime.ledger.revive()
        assert "the journal ends at entry 0" in (await audit(runtime)).faults[0]


async def test_archives_that_release_1_read_one_store_with_all_stay(machine, servers, plan):
    async with machine() as one, machine("two") as two:
        groups = [await each.exporter.group() for each in (one, two)]
        await add_account(two, plan, credit="10")
        for each in (one, two):
            each.archive.store_copy.bind("")
        for partition in range(PARTITIONS):
            key = partial(partition_key, partition)
            readers = [("XGROUP CREATE", key("cdrs"), group, 0, "MKSTREAM") for group in groups]
            await one.store.run([("DEL", key("binding"), key("wallets")), *readers])
    for name in ("one", "two", "one"):
        async with machine(name) as runtime:
            await payments.top_up(runtime, "acme", "1", reference=name)
            assert runtime.ledger.outage is None
    async with machine("two") as runtime:
        assert (await audit(runtime)).faults == []
        servers.empty_store()
        await rebuild(runtime)
        await payments.top_up(runtime, "acme", "1", reference="one")
        assert await balance(runtime) == 12


async def test_an_archive_that_is_down_stops_nothing_and_hides_no_emptied_store(
    machine, servers, plan, tmp_path
):
    async with machine() as runtime:
        await add_account(runtime, plan, credit="10")
        runtime.archive.close()
        take_archive_down(servers, tmp_path)
        async with machine() as meanwhile:
            await payments.top_up(meanwhile, "acme", "1")
        await runtime.ledger.revive()
        servers.empty_store()
        with pytest.raises(MismatchError):
            await runtime.ledger.revive()
