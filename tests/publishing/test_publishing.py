"""Published tariffs, as the operator's commands and a daemon meet them."""

import json
import shutil
from asyncio import to_thread
from pathlib import Path

import pytest

from rater.daemon.daemon import Daemon
from rater.ledger.account import Account, PlanPeriod
from rater.ledger.embedded import server_program
from rater.ledger.keys import shared_key
from rater.ledger.settings import StoreSettings
from rater.publishing import revisions
from rater.runtime.runtime import Runtime
from rater.runtime.settings import load_settings
from rater.tariff.catalog import Catalog, builtin_plans
from tests.support.carriers import invoke
from tests.support.redis_servers import RedisServer
from tests.support.runtimes import FIXED, add_account, make_settings, use
from tests.support.tariffs import cost
from tests.support.waiting import eventually

AT = "2026-03-02T10:00Z"
BASE = 'currency = "EUR"\ncountry = "NL"\nplaces = 2\ntable = [{ file = "decks/deck.csv" }]\n'


def set_price(folder, price):
    """A plan that extends a file in another folder, which has a table."""
    (folder / "base" / "decks").mkdir(parents=True, exist_ok=True)
    (folder / "base" / "decks" / "deck.csv").write_text(f"prefix,per_minute\n31,{price}\n")
    (folder / "base" / "base.toml").write_text(BASE)
    (folder / "plan.toml").write_text('extends = "base/base.toml"\n[line_fee.default]\nmonthly = "5"\n')
    return str(folder / "plan.toml")


@pytest.fixture
async def site(tmp_path, monkeypatch):
    """An installation whose store stays up, with the account acme at 0.10 a minute."""
    (tmp_path / "rater.toml").write_text('[http]\nlisten = ""\n')
    monkeypatch.chdir(tmp_path)
    async with Runtime.open(load_settings()) as runtime:
        await add_account(runtime, set_price(tmp_path / "t", "0.10"))
        yield runtime


async def rater(*words, status=0):
    outcome = await to_thread(invoke, *words)
    assert outcome.status == status, outcome.stderr
    return outcome


async def charged(minute, *flags):
    """What a command charges acme for a minute."""
    Path("usage.csv").write_text(
        f"start,number,quantity\n2026-03-02T10:{minute:02}Z,+31201234{minute:03},60\n"
    )
    return (await rater("charge", "usage.csv", "--account", "acme", *flags)).rows[0]


async def history(plan="t/plan.toml"):
    return json.loads((await rater("tariff", "history", plan, "--json")).stdout)["revisions"]


async def test_publish_shows_the_difference_and_a_daemon_follows_with_no_signal(site, tmp_path):
    async with Daemon(site).running():
        plan = set_price(tmp_path / "t", "0.25")
        tried = await rater("tariff", "publish", "t/plan.toml", "--dry-run")
        assert ("0.10" in tried.stdout, "0.25" in tried.stdout, len(await history())) == (True, True, 1)
        assert (await rater("tariff", "publish", "t/plan.toml")).stdout == tried.stdout
        await eventually(lambda: cost(site.catalog.get(plan), FIXED) == "0.25")
    assert "Nothing has changed" in (await rater("tariff", "publish", plan)).stderr
    assert [each["in_force"] for each in await history()] == [False, True]


async def test_a_command_publishes_an_edit_and_a_dry_run_only_tries_it(site, tmp_path):
    set_price(tmp_path / "t", "0.25")
    assert ((await charged(1, "--dry-run"))["amount"], len(await history())) == ("0.25", 1)
    quoted = await rater("quote", FIXED, 60, "--plan", "t/plan.toml")
    assert (quoted.stdout[:4], "charged by the published revision" in quoted.stderr) == ("0.25", True)
    cdr = await charged(1)
    assert (cdr["amount"], cdr["tariff_version"]) == ("0.25", f"#{(await history())[1]['revision']}")
    assert not (await rater("quote", FIXED, 60, "--plan", "t/plan.toml")).stderr


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (lambda folder: set_price(folder, "ten"), "t/base/decks/deck.csv, line 2"),
        (lambda folder: (folder / "plan.toml").write_text("extends = "), "not valid TOML"),
        (lambda folder: (folder / "base/base.toml").write_text(BASE.replace("EUR", "USD")), "now in USD"),
        (lambda folder: (folder / "base/decks/deck.csv").unlink(), "no such file"),
        (shutil.rmtree, "t/plan.toml is gone"),
    ],
)
async def test_a_broken_or_missing_file_leaves_the_last_revision_in_force(site, tmp_path, damage, named):
    damage(tmp_path / "t")
    shutil.rmtree(tmp_path / "state" / "published" / "copies")
    assert (await charged(1))["amount"] == "0.10"
    assert named in (await to_thread(invoke, "doctor")).stdout
    await rater("tariff", "publish", "t/plan.toml", status=1)
    async with Runtime.open(site.settings) as runtime, Daemon(runtime).running():
        assert (await use(runtime, AT, FIXED, 60)).amount == "0.10"
    set_price(tmp_path / "t", "0.30")
    assert (await charged(2))["amount"] == "0.30"


async def test_a_rollback_holds_until_the_file_is_edited_and_each_cdr_keeps_its_explanation(site, tmp_path):
    set_price(tmp_path / "t", "9.00")
    dear = await charged(1)
    assert "9.00" in (await rater("tariff", "rollback", "t/plan.toml")).stdout
    assert (await charged(2))["amount"] == "0.10"
    assert "9.00 a minute" in (await rater("cdr", "show", dear["id"])).stdout
    assert "no revision before" in (await rater("tariff", "rollback", "t/plan.toml", status=1)).stderr
    await rater("tariff", "export", "t/plan.toml", dear["tariff_version"], "--out", "old")
    assert cost(Catalog().get("old/plan.toml"), FIXED) == "9"
    set_price(tmp_path / "t", "0.90")
    assert (await charged(3))["amount"] == "0.90"
    await rater("tariff", "rollback", "t/plan.toml")
    assert (await charged(4))["amount"] == "0.10"


async def test_an_edit_that_is_undone_is_published_too(site, tmp_path):
    for minute, price in enumerate(["0.20", "0.10"]):
        set_price(tmp_path / "t", price)
        assert (await charged(minute))["amount"] == price


async def test_a_reload_also_renews_a_plan_that_was_only_quoted(site, tmp_path):
    daemon, plan = Daemon(site), set_price(tmp_path / "draft", "1")
    async with daemon.running():
        assert cost(site.catalog.get(plan), FIXED) == "1"
        set_price(tmp_path / "draft", "2")
        daemon.reload_tariffs()
        await eventually(lambda: cost(site.catalog.get(plan), FIXED) == "2")
    assert plan not in site.published.in_force


async def test_a_moved_file_is_the_same_plan(site, tmp_path):
    (tmp_path / "t").rename(tmp_path / "u")
    await rater("account", "add", "other", "--plan", "u/plan.toml")
    set_price(tmp_path / "u", "0.20")
    assert ((await charged(1))["plan"], (await charged(2))["amount"]) == (
        str(tmp_path / "t/plan.toml"),
        "0.20",
    )
    shutil.rmtree(tmp_path / "u")
    set_price(tmp_path / "v", "0.30")
    assert "with --as" in (await rater("tariff", "publish", "v/plan.toml", "--dry-run")).stderr
    await rater("tariff", "publish", "v/plan.toml", "--as", "t/plan.toml")
    assert (await charged(3))["amount"] == "0.30"


async def test_an_installation_that_is_moved_whole_goes_on_following_its_files(tmp_path):
    async with Runtime.open(make_settings(tmp_path / "a")) as runtime:
        await add_account(runtime, plan := set_price(tmp_path / "a", "0.10"))
    (tmp_path / "a").rename(tmp_path / "b")
    set_price(tmp_path / "b", "0.20")
    async with Runtime.open(make_settings(tmp_path / "b")) as runtime, Daemon(runtime).running():
        cdr = await use(runtime, AT, FIXED, 60)
    assert (cdr.plan, cdr.amount) == (plan, "0.20")


async def test_two_machines_with_different_copies_do_not_undo_each_other(tmp_path, monkeypatch):
    monkeypatch.setattr(revisions, "_PART_BYTES", 16)

    async def start(machine, price):
        """Each has its own copy at one path."""
        plan = set_price(tmp_path / "t", price)
        async with Runtime.open(make_settings(tmp_path / machine, store=store)) as runtime:
            assert not (await runtime.publisher.publish_changed([plan])).refused
            return cost(await runtime.tariff(plan), FIXED)

    with RedisServer(server_program(), tmp_path / "r") as server:
        store = StoreSettings(url=f"redis://{server.address}", timeout_seconds=20)
        steps = [("a", 2), ("b", 1), ("a", 3), ("b", 1), ("b", 2), ("a", 3), ("b", 4), ("a", 3)]
        assert [await start(*step) for step in steps] == ["2", "2", "3", "3", "3", "3", "4", "4"]


async def add_as_release_1(runtime, name, plan):
    account = Account(
        name=name, plans=[PlanPeriod(plan, 1767222000 * 10**6)], currency="EUR", start_us=1767222000 * 10**6
    )
    await runtime.ledger.do(name, lambda wallet: wallet.set_account(account))


async def test_the_plans_of_release_1_move_over_and_a_lost_one_stops_nobody_else(site, tmp_path):
    await add_as_release_1(site, "early", set_price(tmp_path / "early", "0.40"))
    await add_as_release_1(site, "stranded", str(tmp_path / "gone.toml"))
    await rater("account", "list")
    shutil.rmtree(tmp_path / "early")
    async with Daemon(site).running():
        assert (await use(site, AT, FIXED, 60, "early")).amount == "0.40"
        assert "gone.toml" in (await use(site, AT, FIXED, 60, "stranded")).reason


async def test_publishing_a_deck_publishes_the_plans_that_extend_it(site, tmp_path):
    set_price(tmp_path / "t", "0.20")
    await rater("tariff", "publish", "t/base/base.toml")
    assert len(await history()) == 2


async def test_a_backup_holds_the_revisions(site, tmp_path, monkeypatch):
    shutil.rmtree(tmp_path / "t")
    await rater("backup", tmp_path / "all.backup")
    (tmp_path / "new").mkdir()
    shutil.copy("rater.toml", tmp_path / "new")
    monkeypatch.chdir(tmp_path / "new")
    await rater("restore", tmp_path / "all.backup")
    assert (await charged(1))["amount"] == "0.10"


@pytest.mark.parametrize("plan", builtin_plans())
async def test_a_published_plan_has_the_version_and_terms_of_its_files(runtime, plan):
    published, own = await runtime.tariff(plan), Catalog().get(plan)
    assert (published.name, published.version_at(0), published.terms) == (plan, own.version_at(0), own.terms)
    assert runtime.published.in_force[plan].revision.short == own.header.digest


@pytest.mark.parametrize("was_published", [False, True])
async def test_account_plan_mends_a_moved_plan_and_bills_no_month_again(site, tmp_path, was_published):
    plan = set_price(tmp_path / "old", "0.40")
    Path(plan).write_text(f"{Path(plan).read_text()}[contract]\nin_advance = true\n")
    await add_as_release_1(site, "early", plan)
    await rater("invoice", "early", "--month", "2026-01", "--close")
    before = (await rater("invoice", "early", "--month", "2026-02", "--json")).stdout
    assert [item["month"] for item in json.loads(before)["items"]] == ["2026-03"]
    (tmp_path / "old").rename(tmp_path / "new")
    if not was_published:
        await site.store.run([("HDEL", shared_key("tariffs"), plan)])
    assert "whose file is" in (await rater("account", "plan", "early", "new/plan.toml")).stderr
    after = (await rater("invoice", "early", "--month", "2026-02", "--json")).stdout
    assert json.loads(after)["items"] == json.loads(before)["items"]
