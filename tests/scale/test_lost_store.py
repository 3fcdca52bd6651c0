"""A store that is deleted under load, with a real daemon and the real commands."""

from contextlib import suppress

import aiohttp
import pytest

from rater.errors import MismatchError
from rater.finance.audit import audit
from rater.ledger.keys import TARIFFS_IN_FORCE
from rater.runtime.rebuild import rebuild
from rater.runtime.runtime import Runtime
from tests.support.callers import ACCOUNTS, CREDIT
from tests.support.deployments import GROUPS, on_every_deployment
from tests.support.runtimes import FIXED, add_account, balance, make_settings, use, write_plan
from tests.support.sites import Site
from tests.support.waiting import eventually


@on_every_deployment
async def test_a_store_deleted_under_load_is_rebuilt_with_a_clean_audit(folder, callers, servers):
    switch = callers.switch

    async def only_emergency_calls_pass():
        dear, emergency = switch.dial("+881612345678", ACCOUNTS[0]), switch.dial("112", ACCOUNTS[0])
        await eventually(lambda: dear.ended_us, "the refusal")
        assert not emergency.ended_us
        switch.hang_up(emergency)

    async def all_are_charged():
        return all(wallet.balance_nanos < CREDIT * 10**9 for wallet in (await site.wallets()).values())

    async def is_stopped():
        return (await site._get("/readyz"))[0] == 503 and "Charging and invoices are stopped" in site.log()

    store = {"url": servers.url, "timeout_seconds": 20, "replica_wait_seconds": 10}
    with Site(folder / "site", switch, store=store, records={"archive_url": servers.archive_url()}) as site:
        await callers.open_accounts(site)
        await site.start()
        async with callers.calling(), site.runtime() as runtime:
            await eventually(lambda: len(list(runtime.archive.cdrs())) > 50, "archived calls", timeout=60)
            servers.empty_store()
            await eventually(is_stopped, "the daemon to notice")
            await only_emergency_calls_pass()
        await site.stop()

        site.is_ready = lambda: _watches_unready(site)
        await site.start()
        assert await is_stopped()
        await only_emergency_calls_pass()
        async with callers.calling():
            rebuilt = await site.rater("store", "rebuild")
            assert rebuilt.returncode == 0, rebuilt.stdout + rebuilt.stderr
            assert f"No faults in {len(ACCOUNTS)} accounts" in rebuilt.stdout
            await callers.each_gets_through(1)
        await eventually(all_are_charged, "every account to be charged")
        await site.stop()
        async with site.runtime() as runtime:
            assert (await audit(runtime)).faults == []
        assert all(0 < wallet.balance_nanos < CREDIT * 10**9 for wallet in (await site.wallets()).values())


async def _watches_unready(site):
    assert not await Site.is_ready(site)
    with suppress(aiohttp.ClientError):
        return (await site.metrics())["rater_switch_connected"]


@pytest.mark.parametrize("deployment", GROUPS, indirect=True)
async def test_one_server_that_lost_its_data_is_rebuilt(folder, deployment):
    async with Runtime.open(make_settings(folder, **deployment.tables())) as runtime:
        plan = write_plan(folder, "0.10")
        for name in ACCOUNTS:
            await add_account(runtime, plan, name, credit="10")
        await use(runtime, "2026-03-02T10:00Z", FIXED, 600, account=ACCOUNTS[0])
        await runtime.exporter.drain()
        next(each for each in deployment.primaries if each.ask("KEYS", TARIFFS_IN_FORCE)).ask("FLUSHALL")
        with pytest.raises(MismatchError):
            await runtime.exporter.drain()
        await rebuild(runtime)
        assert [await balance(runtime, name) for name in ACCOUNTS] == [9] + [10] * 23
        assert (await audit(runtime)).faults == []
