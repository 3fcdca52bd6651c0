import asyncio
import hashlib
import itertools
import json
import shutil
import zipfile
from decimal import Decimal
from pathlib import Path

import pytest

from rater.charging.spool import Spool
from rater.demo.asterisk import SimulatedAsterisk
from rater.errors import RaterError
from rater.finance import payments
from rater.ledger.calls import Call, EndedCall
from rater.ledger.settings import StoreSettings
from rater.offline.reported import ReportedUsage
from rater.pricing.usage import Usage
from rater.rating.parties import Parties
from rater.readers.usage.record import UsageRecord
from rater.records.settings import RecordsSettings
from rater.runtime.runtime import Runtime
from rater.setup.backup import back_up
from rater.setup.backup_file import read_backup
from rater.setup.restore import restore
from rater.units.times import SECOND_US, format_time, now_us
from rater.web.tokens import Tokens
from tests.support.runtimes import FIXED, add_account, all_cdrs, balance, make_settings, use, write_plan
from tests.support.sites import Site
from tests.support.waiting import eventually

BUILT_IN = "allbest/per-minute"


async def filled(folder, plan=BUILT_IN):
    """Settings whose store has one account with 10.00."""
    settings = make_settings(folder)
    async with Runtime.open(settings) as runtime:
        await add_account(runtime, plan, credit="10")
    return settings


async def balance_in(settings):
    async with Runtime.open(settings) as runtime:
        return await balance(runtime)


@pytest.fixture
async def backup(tmp_path):
    return (await back_up(await filled(tmp_path / "old"), tmp_path)).path


def rewritten(backup, change):
    """`change` gets the members' contents and the manifest."""
    with zipfile.ZipFile(backup) as bundle:
        members = {name: bundle.read(name) for name in bundle.namelist()}
    manifest = json.loads(members.pop("manifest.json"))
    change(members, manifest)
    with zipfile.ZipFile(backup, "w") as bundle:
        for name, content in {**members, "manifest.json": json.dumps(manifest)}.items():
            bundle.writestr(name, content)


def adding(name, content=b"x", **more):
    def change(members, manifest):
        members[name] = content
        entry = {"name": name, "size_bytes": len(content), "sha256": hashlib.sha256(content).hexdigest()}
        manifest["members"] = [*(each for each in manifest["members"] if each["name"] != name), entry | more]

    return change


async def test_everything_comes_back_after_the_machine_is_lost(tmp_path):
    home = tmp_path / "home"
    (home / "tariffs").mkdir(parents=True)
    (home / "tariffs" / "abroad.csv").write_text("prefix,per_minute\n49,0.50\n")
    base = write_plan(home / "tariffs", "0.10", more='[[table]]\nfile = "abroad.csv"\n')
    (home / "plan.toml").write_text(f'format = 1\nextends = "tariffs/{Path(base).name}"\n')
    settings = await filled(home, str(home / "plan.toml"))
    async with Runtime.open(settings) as runtime:
        await use(runtime, "2026-03-02T10:00Z", FIXED, 60)
    Tokens(settings.data_dir).add("crm", "admin")
    tokens = Tokens(settings.data_dir).all()
    began_us = now_us() - 100 * SECOND_US
    parties = Parties(account="acme", trunk="trunk", number="+4930123456")
    call = Call(id="pbx1:1", switch="pbx1", parties=parties, dialled_us=began_us, answered_us=began_us)
    waiting = EndedCall(call=call, ended_us=began_us + 60 * SECOND_US)
    Spool(settings.data_dir / "spool").write([waiting])

    made = await back_up(settings, tmp_path / "one.backup")
    assert (made.path.stat().st_mode & 0o777, made.tariff_files) == (0o600, 3)
    shutil.rmtree(home)
    done = await restore(settings, made.path, [home], replace=False)

    assert (done.audit.faults, done.missing, done.old_data) == ([], {}, None)
    assert Tokens(settings.data_dir).all() == tokens
    async with Runtime.open(settings) as runtime:
        assert [cdr.amount_nanos for cdr in await all_cdrs(runtime)] == [100_000_000, 500_000_000]
        assert await balance(runtime) == Decimal("9.40")


async def test_backups_made_under_load_restore_to_a_clean_audit(tmp_path):
    pbx = SimulatedAsterisk()
    await pbx.start()
    names = [f"account{n}" for n in range(20)]
    ended = 0

    async def keep_calling():
        nonlocal ended
        for name in itertools.cycle(names):
            call = pbx.dial(FIXED, account=name)
            pbx.answer(call, ago_us=5 * SECOND_US)
            await asyncio.sleep(0.004)
            pbx.hang_up(call)
            ended += 1

    # Nothing is kept in the streams once it is archived, which leaves a backup no slack.
    with Site(tmp_path / "live", pbx, records={"keep_seconds": 0}, store={"timeout_seconds": 30}) as site:
        await site.add_accounts(names, write_plan(tmp_path, "0.10"), "100000")
        await site.start()
        calling = asyncio.create_task(keep_calling())
        for number in range(2):
            await eventually(lambda least=ended + 100: ended > least)
            result = await site.rater("backup", tmp_path / f"{number}.backup")
            assert result.returncode == 0, result.stderr
        refused = await site.rater("restore", tmp_path / "0.backup", "--replace")
        calling.cancel()
        await site.stop()
        live = await site.audit()
    await pbx.stop()
    assert (refused.returncode, "Stop it first" in refused.stderr, live["faults"]) == (1, True, [])

    counts = []
    for number in range(2):
        settings = make_settings(tmp_path / f"restored{number}")
        done = await restore(settings, tmp_path / f"{number}.backup", [], replace=False)
        assert (done.audit.faults, done.audit.notes) == ([], [])
        async with Runtime.open(settings) as runtime:
            left = sum([await balance(runtime, name) for name in names])
        assert left == 20 * 100_000 - done.audit.cdrs * Decimal("0.10")
        counts.append(done.audit.cdrs)
    assert 0 < counts[0] < counts[1] < live["cdrs"]


async def test_present_data_is_only_ever_moved_aside(backup, tmp_path):
    settings = make_settings(tmp_path / "old")
    async with Runtime.open(settings) as runtime:
        await payments.top_up(runtime, "acme", "5")
    with pytest.raises(RaterError, match="--replace"):
        await restore(settings, backup, [], replace=False)
    assert await balance_in(settings) == 15

    done = await restore(settings, backup, [], replace=True)
    assert (await balance_in(settings), done.audit.faults) == (10, [])
    settings.data_dir = done.old_data
    assert await balance_in(settings) == 15


async def test_a_server_left_by_a_killed_daemon_is_stopped_first(backup, tmp_path):
    pbx = SimulatedAsterisk()
    await pbx.start()
    with Site(tmp_path / "killed", pbx) as site:
        await site.start()
    await pbx.stop()
    # Its exporter lets go of the store a moment later.
    await eventually(lambda: _restores(site, backup))
    assert await balance_in(make_settings(site.folder)) == 10


async def _restores(site, backup):
    result = await site.rater("restore", backup, "--replace")
    assert result.returncode == 0 or "Stop it first" in result.stderr, result.stderr
    return result.returncode == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda members, manifest: manifest.update(format=3), "has format 3"),
        (lambda members, manifest: members.pop("store.rdb"), "is damaged"),
        (lambda members, manifest: manifest["members"][0].update(sha256="0" * 64), "checksum"),
        (lambda members, manifest: members.update({"store.rdb": b"short"}), "another size"),
        (adding("../outside"), "does not belong"),
        (adding("spool/../../outside.calls"), "does not belong"),
        (adding("tariffs/0", path="/tariffs/../outside.toml"), "does not belong"),
        (adding("store.rdb", b"not a snapshot"), "did not start"),
        (adding("archive.sqlite", b"not a database" * 100), "not a database"),
    ],
)
async def test_a_bad_backup_changes_nothing(backup, tmp_path, change, message):
    rewritten(backup, change)
    settings = make_settings(tmp_path / "old")
    before = set(tmp_path.glob("old/state/*/")), set(tmp_path.iterdir())
    with pytest.raises(RaterError, match=message):
        await restore(settings, backup, [tmp_path], replace=True)
    assert (set(tmp_path.glob("old/state/*/")), set(tmp_path.iterdir())) == before
    assert await balance_in(settings) == 10


def test_damage_anywhere_in_the_file_is_noticed_or_harmless(backup):
    whole, manifest = backup.read_bytes(), read_backup(backup)
    refused = 0
    for at in range(0, len(whole), 7):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            backup.write_bytes(damaged)
            try:
                assert read_backup(backup) == manifest
            except RaterError:
                refused += 1
    assert refused > len(whole) // 7


async def test_tariff_files_are_never_overwritten_or_put_outside_the_operator_s_folders(backup, tmp_path):
    home = tmp_path / "new"
    home.mkdir()
    edited = home / "edited.toml"
    edited.write_text("today's prices")
    (home / "link").symlink_to(tmp_path)
    refused = [
        tmp_path / "elsewhere.toml",
        home / "link" / "p.toml",
        home / ".hidden" / "p.toml",
        home / "p.py",
    ]
    for number, path in enumerate([edited, *refused]):
        rewritten(backup, adding(f"tariffs/{number}", b"old prices", path=str(path)))
    done = await restore(make_settings(home), backup, [home], replace=False)
    assert edited.read_text() == "today's prices"
    assert not any(path.exists() for path in refused)
    assert (list(done.differing), list(done.missing)) == ([edited], refused)
    assert {copy.read_text() for copy in (done.differing | done.missing).values()} == {"old prices"}


async def test_a_backup_is_refused_where_it_would_overwrite_or_mislead(backup, tmp_path):
    with pytest.raises(RaterError, match="never overwritten"):
        await back_up(make_settings(tmp_path / "old"), backup)
    with pytest.raises(RaterError, match="nothing to back up"):
        await back_up(make_settings(tmp_path / "typo"), tmp_path / "b")
    with pytest.raises(RaterError, match="is missing"):
        await back_up(make_settings(tmp_path / "old"), tmp_path / "no" / "b")
    with pytest.raises(RaterError, match="unix:///no/such cannot be used"):
        await back_up(make_settings(tmp_path, store=StoreSettings(url="unix:///no/such")), tmp_path / "b")


async def test_a_missing_tariff_file_does_not_stop_a_backup(tmp_path):
    plan = write_plan(tmp_path, "0.10")
    settings = await filled(tmp_path, plan)
    Path(plan).unlink()
    made = await back_up(settings, tmp_path)
    assert (made.accounts, Path(plan).name in made.warnings[0]) == (1, True)


@pytest.mark.parametrize("file_format", ["csv", "jsonl"])
async def test_calls_that_are_charged_again_after_a_restore_are_not_filed_again(tmp_path, file_format):
    settings = make_settings(tmp_path / "home", records=RecordsSettings(format=file_format))
    began_us = (now_us() // SECOND_US - 5000) * SECOND_US
    starts_us = [began_us + minutes * 60 * SECOND_US for minutes in (0, 10, 20, 30)]

    async def live(runtime, start_us):
        parties = Parties(account="acme", trunk="trunk", number=FIXED)
        call = Call(id=f"pbx1:{start_us}", switch="pbx1", parties=parties, answered_us=start_us + 400_000)
        await runtime.late.settle(EndedCall(call=call, ended_us=call.answered_us + 60 * SECOND_US))
        await runtime.exporter.drain()

    async def from_the_switch(runtime, starts_us):
        feed = ReportedUsage(runtime)
        await runtime.directory.sync()
        await feed.charge([UsageRecord(1, Usage(each, FIXED, 60), account="acme") for each in starts_us])
        await runtime.exporter.drain()

    async with Runtime.open(settings) as runtime:
        await add_account(runtime, BUILT_IN, credit="10")
        await runtime.directory.sync()
        await live(runtime, starts_us[0])
    made = await back_up(settings, tmp_path / "one.backup")
    async with Runtime.open(settings) as runtime:
        await runtime.directory.sync()
        await live(runtime, starts_us[1])
        await from_the_switch(runtime, starts_us[2:3])
    await restore(settings, made.path, [], replace=True)
    async with Runtime.open(settings) as runtime:
        await use(runtime, format_time(now_us() + SECOND_US), FIXED, 5)
        await runtime.exporter.drain()
        await from_the_switch(runtime, starts_us)
        assert len(await all_cdrs(runtime)) == 5
    filed = "".join(path.read_text() for path in (settings.data_dir / "cdrs").rglob(f"*.{file_format}"))
    assert filed.count("acme") == 5
