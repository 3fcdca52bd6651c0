"""Retention, closing and erasing. Time is virtual, and starts on 2 March 2026."""

import csv
import json
from decimal import Decimal as D

import pytest

from rater.accounts import accounts, lines
from rater.accounts.closing import Closure, close_account
from rater.daemon.gauges import Gauges
from rater.errors import ConflictError, FieldError, NotFoundError
from rater.finance import payments
from rater.finance.audit import audit
from rater.finance.erasing import erase_account
from rater.finance.invoice_files import lacking_calls
from rater.finance.invoices import close_invoice, show_invoice
from rater.finance.margins import margins
from rater.finance.retention import Expired, apply_retention
from rater.ledger.keys import account_key
from rater.offline.reported import Fate
from rater.offline.rerate import rerate_cdrs
from rater.records.history import HistoryFilter
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from tests.support.deployments import on_every_deployment
from tests.support.model_world import in_world
from tests.support.one_balance import UNLIMITED, customer, figures, go_to, plan, position, talk
from tests.support.runtimes import FIXED, MOBILE, add_account, add_line, all_cdrs, use

pytestmark = on_every_deployment


def archived(world, but=""):
    """All rows of the archive, as text."""
    in_postgres = "SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema()"
    in_sqlite = "SELECT name FROM sqlite_master WHERE type = 'table'"
    read = world.runtime.archive._database.read
    tables = read(in_postgres if world.settings.records.archive_url else in_sqlite)
    return repr([read(f"SELECT * FROM {table}") for (table,) in tables if table != but])


def on_disk(world):
    """All bytes of the daily files and of SQLite. PostgreSQL clears its own files when it vacuums."""
    state = world.settings.data_dir
    paths = [*state.glob("archive.sqlite*"), *state.glob("cdrs/**/*")]
    return archived(world).encode() + b"".join(path.read_bytes() for path in paths if path.is_file())


def filed(world):
    rows = []
    for path in sorted(world.settings.data_dir.glob("cdrs/**/2026*")):
        text = path.read_text().splitlines()
        rows += csv.DictReader(text) if path.suffix == ".csv" else map(json.loads, text)
    return rows


async def rerate(runtime):
    return [each async for each in rerate_cdrs(runtime, CdrFilter(), dry_run=False)]


@pytest.mark.parametrize("file_format", ["csv", "jsonl"])
@in_world
async def test_old_numbers_leave_the_archive_and_the_files_and_the_sums_stay(world, file_format):
    world.settings.records.format = file_format
    world.runtime = Runtime(world.settings, world.runtime.store, world.runtime.catalog)
    runtime = await customer(world, plan(world))
    await use(runtime, "2026-03-02T08:00Z", FIXED, 60, caller="+31887654321")
    await use(runtime, "2026-03-02T08:10Z", "004930123456", 60)  # its reason quotes the number
    await runtime.exporter.drain()
    await go_to("2026-05-01")
    assert await apply_retention(runtime) == Expired()
    await use(runtime, "2026-03-03T08:00Z", FIXED, 120)  # late, so it is in today's file
    await use(runtime, "2026-05-01T08:00Z", MOBILE, 180)
    world.settings.records.strip_after_days = 30

    expected = Expired(stripped_cdrs=3, removed_alerts=1, files=2)
    assert await apply_retention(runtime, dry_run=True) == expected
    assert b"201234567" in on_disk(world)
    assert await apply_retention(runtime) == expected
    assert await apply_retention(runtime) == Expired()
    assert [each for each in (b"201234567", b"887654321", b"30123456") if each in on_disk(world)] == []
    await use(runtime, "2026-05-01T09:00Z", MOBILE, 240)
    assert [cdr.number for cdr in await all_cdrs(runtime)] == ["", "", "", "+31612345678", "+31612345678"]
    assert sorted((row["amount"] or "", row["number"]) for row in filed(world)) == [
        ("", ""), ("1.0000", ""), ("2.0000", ""), ("3.0000", "+31612345678"), ("4.0000", "+31612345678"),
    ]  # fmt: skip
    assert [each.problem for each in await rerate(runtime)].count("their numbers have been stripped") == 3
    assert figures(await close_invoice(runtime, "acme", "2026-03"))[0] == D("15.73")  # 10 + 1 + 2, and 21%
    await position(runtime)


@in_world
async def test_only_invoiced_cdrs_are_removed_and_the_books_still_agree(world):
    tariff = plan(world)
    runtime = await customer(world, tariff, start="2026-02-01")
    await use(runtime, "2026-02-10T08:00Z", FIXED, 300)  # billed elsewhere
    await talk(runtime, 600)
    await go_to("2026-04-01")
    march = await close_invoice(runtime, "acme", "2026-03", first=True)
    await use(runtime, "2026-03-20T08:00Z", FIXED, 60)
    with open(tariff, "r+") as file:
        dearer = file.read().replace('"1.00"', '"2.00"')
        file.seek(0)
        file.write(dearer)
    await runtime.publisher.publish_changed()
    assert sum(bool(each.new) for each in await rerate(runtime)) == 3
    await use(runtime, "2026-03-21T08:00Z", FIXED, 60, account="nobody")
    await go_to("2026-08-01")
    groupings = ("trunk", "account", "destination", "day")
    before = await position(runtime), [await margins(runtime, by) for by in groupings]
    world.settings.records.remove_after_days = 60

    done = await apply_retention(runtime)
    assert (done.removed_cdrs, done.uninvoiced_cdrs) == (1, 3)  # the corrections are on no invoice yet
    assert await position(runtime) == before[0]
    april = await close_invoice(runtime, "acme", "2026-04")
    assert figures(april)[0] == D("32.67")  # the fee of 10, corrections of 5 and 10, the late 2, and 21%
    await use(runtime, "2026-05-02T08:00Z", FIXED, 60)
    before = await position(runtime), [await margins(runtime, by) for by in groupings]
    tried = await apply_retention(runtime, dry_run=True)
    assert await lacking_calls(runtime, march) == []
    done = await apply_retention(runtime)
    assert (done.removed_cdrs, done.uninvoiced_cdrs) == (3, 1)
    assert done.files and tried == done
    assert [cdr.id for cdr in await all_cdrs(runtime)] == [row["id"] for row in filed(world)]
    assert len(filed(world)) == 1
    assert (await position(runtime), [await margins(runtime, by) for by in groupings]) == before
    assert figures(await show_invoice(runtime, "acme", "2026-03"))[0] == D("24.20")
    assert "lists 0 of its 1" in (await lacking_calls(runtime, march))[0]
    assert figures(await close_invoice(runtime, "acme", "2026-05"))[0] == D("14.52")
    with pytest.raises(FieldError, match="whole days"):
        await margins(runtime, "day", zone="Europe/Amsterdam")

    with runtime.archive._database.writing() as connection:
        connection.execute("DELETE FROM cdrs")
    assert any("retention removed come to" in fault for fault in (await audit(runtime)).faults)


@in_world
async def test_a_switchs_file_that_is_fed_again_charges_nothing_twice(world):
    runtime = await customer(world, plan(world))
    daemon = await world.start()
    call = await world.call(seconds=60)
    await world.let_the_store_forget()
    daemon.kill()
    await go_to("2026-06-01")
    await close_invoice(runtime, "acme", "2026-03")
    before = await position(runtime)
    world.settings.records.strip_after_days = 30
    assert (await apply_retention(runtime)).stripped_cdrs == 1
    assert await world.feed_switch_file(call) == [Fate.REPEAT]
    world.settings.records.remove_after_days = 60
    assert (await apply_retention(runtime)).removed_cdrs == 1
    world.settings.records.strip_after_days = world.settings.records.remove_after_days = 0
    assert await world.feed_switch_file(call) == [Fate.REJECTED]
    assert await position(runtime) == before


@pytest.mark.parametrize("has_line", [True, False])
@in_world
async def test_closing_ends_the_fees_and_the_calls(world, has_line):
    runtime = await customer(world, plan(world, monthly="31", vat=0))
    if has_line:
        await add_line(runtime, "anna")
    tried = await close_account(runtime, "acme", Closure(at="2026-03-11", dry_run=True))
    assert tried.lines == ["anna"] * has_line
    assert (await accounts.get_account(runtime, "acme")).end_us is None
    await close_account(runtime, "acme", Closure(at="2026-03-11"))
    with pytest.raises(ConflictError, match="closed"):
        await add_line(runtime, "bert")
    await go_to("2026-03-11")
    with pytest.raises(ConflictError, match="closed already"):
        await close_account(runtime, "acme", Closure())
    daemon = await world.start()
    await world.call(seconds=60)
    daemon.runtime.store = world.store
    gauges = Gauges(daemon.runtime, daemon.charger)
    await gauges.refresh()
    (gauge,) = (each for each in gauges() if each.name == "rater_accounts")
    assert [each.labels["state"] for each in gauge.samples if each.value] == ["closed"]
    daemon.kill()
    assert await all_cdrs(runtime) == []
    await go_to("2026-05-01")
    totals = [figures(await close_invoice(runtime, "acme", month))[0] for month in ("2026-03", "2026-04")]
    assert totals == [10, 0]
    assert await position(runtime) == (-10, 10)


@pytest.mark.parametrize("credit", [None, "50"])
@in_world
async def test_erasing_leaves_personal_data_on_the_invoice_alone(world, credit):
    tariff = plan(world, more=UNLIMITED)
    runtime = await customer(world, tariff, credit=credit, address="Kerkstraat 1", email="old@example.org")
    await accounts.change_account(runtime, "acme", accounts.AccountChange(email=""))
    await use(runtime, "2026-03-02T07:30Z", "0209998877", 60, account="", caller="+31887654321")
    await add_line(runtime, "wilhelmina", numbers=["+31887654321"], endpoints=["desk-4711"])
    assert [each.new.account for each in await rerate(runtime)] == ["acme"]
    await lines.change_line(runtime, "acme", "wilhelmina", lines.LineChange(endpoints=["desk-4712"]))
    await payments.top_up(runtime, "acme", "5", "bank-1", note="From Mrs Jansen")
    await use(runtime, "2026-03-02T08:00Z", FIXED, 60, line="wilhelmina")
    await add_account(runtime, tariff, "globex", email="stays@example.org")
    await use(runtime, "2026-03-02T08:00Z", MOBILE, 60, account="globex")
    with pytest.raises(ConflictError, match="not closed"):
        await erase_account(runtime, "acme")
    await close_account(runtime, "acme", Closure(at="2026-03-20"))
    with pytest.raises(ConflictError, match="runs until"):
        await erase_account(runtime, "acme")
    await go_to("2026-04-01")
    with pytest.raises(ConflictError, match="something to bill for 2026-03"):
        await erase_account(runtime, "acme")
    invoice = await close_invoice(runtime, "acme", "2026-03")
    before = await position(runtime)
    tried = await erase_account(runtime, "acme", dry_run=True)
    assert (tried.details, tried.lines, tried.cdrs, tried.files) == (["address"], 1, 2, 2)
    private = [b"old@example", b"desk-471", b"Jansen", b"209998877", b"201234567"]
    assert all(each in on_disk(world) for each in private)

    assert (await erase_account(runtime, "acme")).cdrs == 2
    assert (await erase_account(runtime, "acme")).cdrs == 0
    assert [each for each in private if each in on_disk(world)] == []
    assert b"stays@example" in on_disk(world) and b"612345678" in on_disk(world)
    assert await show_invoice(runtime, "acme", "2026-03") == invoice
    assert invoice.address == "Kerkstraat 1"
    rest = archived(world, but="invoices") + repr(filed(world))
    rest += repr(await world.store.run([("HGETALL", account_key("acme"))]))
    assert [each for each in ("wilhelmina", "Kerkstraat", "887654321") if each in rest] == []
    changes, _ = runtime.archive.history.search(HistoryFilter(action="account"), "acme")
    assert [each.action for each in changes[:2]] == ["account.erase", "account.close"]

    await go_to("2026-07-01")
    assert await position(runtime) == before
    assert await use(runtime, "2026-03-02T07:00Z", FIXED, 60) is None
    with pytest.raises(ConflictError, match="erased"):
        await payments.charge(runtime, "acme", "1")
    with pytest.raises(NotFoundError, match="erased"):
        await close_invoice(runtime, "acme", "2026-04")
    await payments.top_up(runtime, "acme", "1")
    assert (await position(runtime))[0] == before[0] + 1
