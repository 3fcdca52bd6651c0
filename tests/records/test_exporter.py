import asyncio
import csv
import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from rater.daemon import export_process
from rater.errors import StoreDownError
from rater.ledger.entries import Alert
from rater.ledger.keys import PARTITIONS, partition_key, partition_of
from rater.rating.cdr import encode_cdr
from rater.records import exporter as exporter_module
from rater.records import files
from rater.records.archive import ARCHIVE_FILE, Archive
from rater.records.exporter import Exporter
from rater.records.settings import RecordsSettings
from rater.runtime.runtime import Runtime
from rater.runtime.settings import load_settings
from rater.units.times import DAY_US
from tests.support.archives import at, make_cdr
from tests.support.waiting import eventually

CDRS, SEEN, MARKS = (partition_key(partition_of("acme"), name) for name in ("cdrs", "seen", "export-marks"))
sqlite_only = pytest.mark.parametrize("records_settings", ["sqlite"], indirect=True)


@pytest.fixture
def exporter(store, archive, records_settings, tmp_path):
    return Exporter(store.redis, archive, records_settings, tmp_path / "state")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "state" / "cdrs"


@pytest.fixture
def set_time(monkeypatch):
    return lambda moment_us: monkeypatch.setattr(files, "now_us", lambda: moment_us)


async def charge(ledger, *cdrs, alerts=()):
    def step(wallet):
        for cdr in cdrs:
            wallet.cdrs.append(cdr)
            wallet.mark(cdr.id)
            wallet.post("usage", -cdr.amount_nanos, cdr.id, 0)
        wallet.alerts.extend(alerts)

    await ledger.do(cdrs[0].account, step)


def filed(folder, pattern="*[0-9].csv"):
    rows = [row for path in folder.rglob(pattern) for row in csv.DictReader(path.read_text().splitlines())]
    assert all(None not in row and None not in row.values() for row in rows)
    return sorted(row["id"] for row in rows)


def archived(archive):
    return sorted(cdr.id for cdr in archive.cdrs())


async def test_all_three_streams_are_exported_and_trimmed(store, ledger, archive, exporter, folder):
    many = [make_cdr(f"c{n:04}") for n in range(1200)]
    await charge(ledger, *many, alerts=[Alert(id="low", kind="limit", account="acme", at_us=0, message="")])
    await charge(ledger, make_cdr("other", account="bolt"))
    assert await exporter.lag_seconds() > 0
    await exporter.drain()
    assert archived(archive) == filed(folder) == [*(cdr.id for cdr in many), "other"]
    assert len(list(archive.journal("acme"))) == 1200
    assert [alert.id for alert in archive.alerts.recent()] == ["low"]
    assert await exporter.lag_seconds() == await exporter.files_lag_seconds() == 0
    for name in ("cdrs", "journal", "alerts"):
        assert await store.redis.xlen(partition_key(partition_of("acme"), name)) == 0


async def test_kill_at_any_step_loses_and_doubles_nothing(
    store, ledger, archive, records_settings, exporter, folder, tmp_path, set_time
):
    script = Path(__file__).with_name("dying_exporter.py")
    command = [
        sys.executable,
        script,
        store.embedded.socket_path,
        folder.parent,
        records_settings.archive_url,
    ]
    taken = tmp_path / "taken"
    taken.mkdir()
    now_us, calls = at("2026-03-01"), []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as killer:
        # The next run comes on the same day or on the next, and either way the user takes what is finished.
        for step, pause_us in ((step, pause_us) for step in itertools.count(1) for pause_us in (0, DAY_US)):
            calls.append(call := f"c{len(calls):03}")
            await charge(ledger, make_cdr(call), make_cdr(call, revision=1))
            now_us += DAY_US
            print(step, now_us, file=killer.stdin, flush=True)
            outcome = killer.stdout.readline().strip()
            for path in folder.glob("*.csv"):
                path.replace(taken / path.name)
            set_time(now_us := now_us + pause_us)
            await exporter.drain()
            assert filed(tmp_path) == filed(tmp_path, "*-corrections.csv") == archived(archive) == calls
            if outcome != "killed":
                break
    assert (outcome, step > 15) == ("done", True)
    assert len(list(archive.journal("acme"))) == 2 * len(calls)
    assert archive.count_set_aside() == {}


async def test_exporters_at_once_file_each_cdr_once(store, ledger, archive, records_settings, folder):
    archives = [Archive(records_settings, folder.parent) for _ in range(3)]
    exporters = [Exporter(store.redis, own, records_settings, folder.parent) for own in archives]
    calls = []
    for turn in range(5):
        calls += (cdrs := [make_cdr(f"c{turn}-{n:03}") for n in range(600)])
        await charge(ledger, *cdrs)
        await asyncio.gather(*(exporter.drain() for exporter in exporters))
    assert archived(archive) == filed(folder) == [cdr.id for cdr in calls]
    for own in archives:
        own.close()


@sqlite_only
class TestFiles:
    async def test_a_torn_row_is_cut_off(self, ledger, exporter, folder, set_time):
        set_time(at("2026-03-17"))
        await charge(ledger, make_cdr("a"))
        await exporter.drain()
        with (folder / "current/2026-03-17.csv").open("a") as file:
            file.write("b,acme,,telf")
        await charge(ledger, make_cdr("b"))
        await exporter.drain()
        assert filed(folder) == ["a", "b"]

    @pytest.mark.parametrize("moved", ["current/2026-03-17.csv", "current", "."])
    async def test_even_unfinished_files_can_be_moved_away(
        self, ledger, exporter, folder, tmp_path, set_time, moved
    ):
        set_time(at("2026-03-17"))
        await charge(ledger, make_cdr("a"))
        await exporter.drain()
        shutil.move(folder / moved, tmp_path)
        await charge(ledger, make_cdr("b"))
        await exporter.drain()
        assert (filed(folder), filed(tmp_path)) == (["b"], ["a", "b"])

    async def test_a_finished_day_is_not_reopened_when_the_clock_goes_back(
        self, ledger, exporter, folder, set_time
    ):
        for call, day in zip("abc", ["2026-03-17", "2026-03-18", "2026-03-17"], strict=True):
            set_time(at(day))
            await charge(ledger, make_cdr(call))
            await exporter.drain()
        assert filed(folder, "2026-03-17.csv") == ["a"]
        assert filed(folder / "current", "2026-03-18.csv") == ["b", "c"]
        assert (folder / "2026-03-17.csv").exists()

    async def test_restoring_redis_and_the_archive_together_files_nothing_again(
        self, store, ledger, archive, exporter, folder, tmp_path
    ):
        await charge(ledger, make_cdr("a"))
        await exporter.drain()
        await charge(ledger, make_cdr("b"))
        archive.close()
        shutil.copy(folder.parent / ARCHIVE_FILE, tmp_path / "backup")
        backup = {key: await store.redis.dump(key) for key in await store.redis.keys()}
        await exporter.drain()

        archive.close()
        (tmp_path / "backup").replace(folder.parent / ARCHIVE_FILE)
        for key, dump in backup.items():
            await store.redis.restore(key, 0, dump, replace=True)
        await charge(ledger, make_cdr("c"))
        await exporter.drain()
        assert archived(archive) == filed(folder) == ["a", "b", "c"]

    async def test_json_lines(self, store, ledger, archive, folder):
        await charge(ledger, make_cdr("a", "0.1234", caller="two\nlines"))
        await Exporter(store.redis, archive, RecordsSettings(format="jsonl"), folder.parent).drain()
        [row] = map(json.loads, next(folder.rglob("*.jsonl")).read_text().splitlines())
        assert (row["amount"], row["quantity"], row["caller"]) == ("0.1234", 60, "two\nlines")


@sqlite_only
class TestStreams:
    async def test_ids_that_go_back_in_a_new_stream_are_read(self, store, archive, exporter):
        for call, stream_id in [("a", "9000000000000-0"), ("b", "5-0")]:
            await store.redis.delete(CDRS)
            await store.redis.xadd(CDRS, {"cdr": encode_cdr(make_cdr(call))}, id=stream_id)
            await exporter.drain()
        assert archived(archive) == ["a", "b"]

    @pytest.mark.parametrize("next_step", ["read", "confirm"])
    async def test_a_restore_after_a_read_skips_nothing(
        self, store, archive, exporter, folder, monkeypatch, next_step
    ):
        await exporter.drain()
        await store.redis.xadd(CDRS, {"cdr": encode_cdr(make_cdr("a"))}, id="1-0")
        backup = await store.redis.dump(CDRS)
        await store.redis.xadd(CDRS, {"cdr": encode_cdr(make_cdr("b"))}, id="9-0")
        if next_step == "read":
            await store.redis.xadd(CDRS, {"cdr": encode_cdr(make_cdr("e"))}, id="10-0")
            monkeypatch.setattr(exporter_module, "_READ_ENTRIES", 2)
        read = exporter.streams.read

        async def read_then_restore(*arguments):
            monkeypatch.setattr(exporter.streams, "read", read)
            reads = await read(*arguments)
            await store.redis.restore(CDRS, 0, backup, replace=True)
            for call, stream_id in [("c", "5-0"), ("d", "9-0"), ("e", "10-0")]:
                await store.redis.xadd(CDRS, {"cdr": encode_cdr(make_cdr(call))}, id=stream_id)
            return reads

        monkeypatch.setattr(exporter.streams, "read", read_then_restore)
        await exporter.drain()
        await exporter.drain()
        assert archived(archive) == filed(folder) == list("abcde")

    async def test_entries_stay_until_another_group_has_acknowledged_them(self, store, ledger, exporter):
        await store.redis.xgroup_create(CDRS, "erp", "0", mkstream=True)
        await charge(ledger, make_cdr("a"), make_cdr("b"), make_cdr("c"))

        async def left():
            await exporter.drain()
            return await store.redis.xlen(CDRS)

        assert await left() == 3
        [(_, [(first, _), (second, _)])] = await store.redis.xreadgroup("erp", "me", {CDRS: ">"}, count=2)
        await store.redis.xack(CDRS, "erp", second)
        assert await left() == 3
        await store.redis.xack(CDRS, "erp", first)
        assert await left() == 1
        assert await exporter.lag_seconds() == 0
        await exporter.streams.forget("erp")
        assert await left() == 0

    async def test_a_full_redis_is_still_exported_and_trimmed(self, store, ledger, archive, exporter):
        await exporter.drain()
        await charge(ledger, make_cdr("a"))
        await store.redis.config_set("maxmemory", 1)
        await exporter.drain()
        assert (archived(archive), await store.redis.xlen(CDRS)) == (["a"], 0)

    async def test_another_group_alone_lets_nothing_be_trimmed(self, store, ledger, exporter):
        await charge(ledger, make_cdr("a"))
        await store.redis.xgroup_create(CDRS, "erp", "$")
        await exporter.tidy()
        assert await store.redis.xlen(CDRS) == 1

    async def test_exported_entries_stay_as_long_as_is_set(self, store, archive, folder):
        now_ms = (await store.redis.time())[0] * 1000
        for call, age_ms in [("old", 3_700_000), ("new", 3_000_000)]:
            await store.redis.xadd(CDRS, {"cdr": encode_cdr(make_cdr(call))}, id=now_ms - age_ms)
        await Exporter(store.redis, archive, RecordsSettings(keep_seconds=3600), folder.parent).drain()
        [(_, fields)] = await store.redis.xrange(CDRS)
        assert msgspec.msgpack.decode(fields[b"cdr"])["id"] == "new"

    async def test_two_archives_of_release_1_each_get_everything(
        self, store, ledger, archive, records_settings, exporter, tmp_path
    ):
        other = Archive(records_settings, tmp_path / "other")
        second = Exporter(store.redis, other, records_settings, tmp_path / "other")
        for each in (exporter, second):  # as release 1 left them
            for partition in range(PARTITIONS):
                await store.redis.xgroup_create(
                    partition_key(partition, "cdrs"), await each.group(), "0", True
                )
        await second.drain()
        await charge(ledger, make_cdr("a"))
        await exporter.drain()
        await second.drain()
        assert archived(archive) == archived(other) == ["a"]

    async def test_an_id_stays_seen_until_a_minute_after_it_is_archived(self, store, exporter):
        async def seen_after(seconds):
            for _ in range(2):
                await exporter.tidy()
            for mark, _ in await store.redis.zrange(MARKS, 0, -1, withscores=True):
                await store.redis.zincrby(MARKS, -seconds * 1000, mark)
            await exporter.tidy()
            return await store.redis.zrange(SEEN, 0, -1)

        await exporter.drain()
        # Charged long ago, with a stream id that is far ahead of its score.
        await store.redis.zadd(SEEN, {"a": 1000, "top-up": "+inf"})
        await store.redis.xadd(CDRS, {"cdr": encode_cdr(make_cdr("a"))}, id="9000000000000-0")
        assert await seen_after(600) == [b"a", b"top-up"]
        await exporter.drain()
        assert await seen_after(30) == [b"a", b"top-up"]
        assert await seen_after(30) == [b"top-up"]


async def test_running_outlives_outages_of_the_disk_the_archive_and_redis(
    store, ledger, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(exporter_module, "_RETRY_SECONDS", 0.02)
    monkeypatch.setattr(exporter_module, "_EXPORT_SECONDS", 0.02)
    data_dir, folder = tmp_path / "data", tmp_path / "files"
    data_dir.touch()  # a file stands where each folder should be
    folder.touch()
    settings = RecordsSettings(folder=str(folder))
    archive = Archive(settings, data_dir)
    exporter = Exporter(store.redis, archive, settings, data_dir)
    await charge(ledger, make_cdr("a"))
    with pytest.raises(StoreDownError):
        await exporter.drain()

    def held_up(cause):
        return any(cause in getattr(record, "error", "") for record in caplog.records)

    running = asyncio.create_task(exporter.run())
    await eventually(lambda: held_up("the archive"))
    data_dir.unlink()
    await eventually(lambda: archived(archive) == ["a"])
    assert await exporter.files_lag_seconds() > 0
    await exporter.drain()
    folder.unlink()
    await eventually(lambda: filed(folder) == ["a"])

    await store.redis.shutdown()
    await eventually(lambda: held_up("from Redis"))
    await store.revive()
    await charge(ledger, make_cdr("b"))
    await eventually(lambda: filed(folder) == ["a", "b"])
    running.cancel()
    await asyncio.wait([running])


@sqlite_only
class TestGivingWay:
    async def test_with_nothing_to_do_it_writes_nothing(self, store, ledger, archive, exporter):
        async def changes():
            stored = (await store.redis.info("persistence"))["rdb_changes_since_last_save"]
            return stored, archive.store_copy.side()

        await charge(ledger, make_cdr("a"))
        for _ in range(2):  # the second notes that the id may be forgotten
            await exporter.drain()
        before = await changes()
        await exporter.drain()
        assert await changes() == before

    async def test_five_seconds_of_ordinary_load_are_read_in_short_steps(self, ledger, exporter, monkeypatch):
        names, sizes, one = [f"account{n}" for n in range(500)], [], exporter.streams._one

        async def measured(partition, call, *arguments):
            reply = await one(partition, call, *arguments)
            if call in ("read", "wallets") and reply:
                sizes.append(max(len(values) for values, *_ in reply[2]) if call == "read" else len(reply))
            return reply

        await exporter.drain()
        await asyncio.gather(
            *(charge(ledger, *(make_cdr(f"{name}-{n}", account=name) for n in range(5))) for name in names)
        )
        monkeypatch.setattr(exporter.streams, "_one", measured)
        await exporter.drain()
        assert sum(sizes) >= 2500 and max(sizes) <= 64

    async def test_what_it_has_just_archived_is_filed_without_reading_it_back(
        self, ledger, archive, exporter, folder, monkeypatch
    ):
        await exporter.drain()
        await charge(ledger, *(make_cdr(f"c{n:03}") for n in range(600)))
        monkeypatch.setattr(archive, "arrivals", None)
        await exporter.drain()
        assert filed(folder) == archived(archive)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
async def test_the_exporters_process_has_a_low_priority(tmp_path):
    (tmp_path / "rater.toml").write_text("")
    settings = load_settings(tmp_path / "rater.toml")
    async with Runtime.open(settings):
        child = await export_process._start(settings)
        try:
            await eventually(lambda: (settings.data_dir / "cdrs" / "current").exists(), timeout=60)
            niceness, group = os.getpriority(os.PRIO_PROCESS, child.pid), Path(f"/proc/{child.pid}/autogroup")
            assert niceness > os.nice(0) or niceness == 19
            assert not group.exists() or group.read_text().endswith(f"nice {niceness}\n")
            assert os.sched_getscheduler(child.pid) == os.SCHED_BATCH
        finally:
            child.stdin.close()
            await child.wait()
