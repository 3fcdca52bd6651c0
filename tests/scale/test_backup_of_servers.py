"""Backup and restore with a Redis or a PostgreSQL of the user's own."""

from contextlib import ExitStack

import pytest

from rater.errors import RaterError
from rater.finance import payments
from rater.ledger.embedded import server_program
from rater.ledger.settings import StoreSettings
from rater.records.settings import RecordsSettings
from rater.runtime.runtime import Runtime
from rater.setup.backup import back_up
from rater.setup.restore import restore
from tests.support.redis_servers import RedisServer
from tests.support.runtimes import FIXED, add_account, all_cdrs, balance, make_settings, use, write_plan


@pytest.fixture
def place(folder, postgres):
    with ExitStack() as servers:

        def settings(name, kinds):
            url = ""
            if "redis" in kinds:
                server = servers.enter_context(RedisServer(server_program(), folder / f"{name}-r"))
                url = f"redis://{server.address}"
            records = RecordsSettings(archive_url=postgres.new_database() if "postgres" in kinds else "")
            return make_settings(
                folder / name, store=StoreSettings(url=url, timeout_seconds=20), records=records
            )

        yield settings


async def backup_of(settings, folder):
    async with Runtime.open(settings) as runtime:
        await add_account(runtime, write_plan(folder, "0.10"), credit="0")
        await payments.top_up(runtime, "acme", "10", reference="bank-1")
        await use(runtime, "2026-03-02T10:00Z", FIXED, 600)
    return (await back_up(settings, folder)).path


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("redis postgres", "redis postgres"),
        ("redis", "redis"),
        ("postgres", "postgres"),
        ("redis postgres", ""),
        ("", "redis postgres"),
    ],
)
async def test_a_backup_comes_back_whole_on_any_kind_of_store_and_archive(place, folder, old, new):
    backup, settings = await backup_of(place("old", old), folder), place("new", new)
    if new == "redis postgres":
        async with Runtime.open(settings):  # as `rater doctor` would
            pass
    done = await restore(settings, backup, [], replace=False)
    assert (done.audit.faults, done.audit.cdrs) == ([], 1)
    async with Runtime.open(settings) as runtime:
        await payments.top_up(runtime, "acme", "10", reference="bank-1")
        await use(runtime, "2026-03-02T11:00Z", FIXED, 600)
        assert (await balance(runtime), len(await all_cdrs(runtime))) == (8, 2)


@pytest.mark.parametrize(("kinds", "message"), [("redis", "holds data"), ("postgres", "holds records")])
async def test_what_a_server_holds_is_never_deleted(place, folder, kinds, message):
    settings = place("old", kinds)
    backup = await backup_of(settings, folder)
    async with Runtime.open(settings) as runtime:
        await payments.top_up(runtime, "acme", "5")
    with pytest.raises(RaterError, match=message):
        await restore(settings, backup, [], replace=True)
    async with Runtime.open(settings) as runtime:
        assert await balance(runtime) == 14
