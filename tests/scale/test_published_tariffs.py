"""Published tariffs on a store of several servers."""

import shutil
from pathlib import Path

import pytest

from rater.daemon.daemon import Daemon
from rater.ledger.settings import StoreSettings
from rater.records.settings import RecordsSettings
from rater.runtime.runtime import Runtime
from tests.support.redis_groups import Cluster, Sentinels
from tests.support.runtimes import FIXED, add_account, make_settings, write_plan
from tests.support.tariffs import cost
from tests.support.waiting import eventually


@pytest.mark.system
@pytest.mark.parametrize("group", [Cluster, Sentinels])
async def test_a_daemon_with_no_files_follows_what_another_machine_publishes(
    redis, folder, security, postgres, group
):
    (folder / "own").mkdir()
    plan = Path(write_plan(folder / "own", "0.10"))
    with group(redis, folder, security) as servers:
        store = StoreSettings(url=servers.url, timeout_seconds=20)
        records = RecordsSettings(archive_url=postgres.new_database())
        one, other = (make_settings(folder / name, store=store, records=records) for name in ("one", "other"))
        async with Runtime.open(one) as office:
            await add_account(office, str(plan))
            plan.write_text(plan.read_text().replace("0.10", "0.25"))
            draft = await office.publisher.draft(str(plan))
            shutil.rmtree(folder / "own")
            async with Runtime.open(other) as runtime, Daemon(runtime).running():
                assert cost(runtime.catalog.get(str(plan)), FIXED) == "0.1"
                await office.publisher.publish(str(plan), draft)
                await eventually(lambda: cost(runtime.catalog.get(str(plan)), FIXED) == "0.25")
        assert not servers.denied()
