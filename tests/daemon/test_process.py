"""`rater run` as a process, on simulated switches."""

import json
import signal
from asyncio import to_thread
from pathlib import Path

import pytest

from rater.demo.asterisk import SimulatedAsterisk
from tests.support.freeswitch import SimulatedFreeSwitch
from tests.support.installation import Installation
from tests.support.postgres import Postgres
from tests.support.runtimes import FIXED, MOBILE, write_plan
from tests.support.waiting import eventually


@pytest.fixture
async def pbxs():
    switches = SimulatedAsterisk(secret="hunter2"), SimulatedFreeSwitch(secret="hunter2")
    for switch in switches:
        await switch.start()
    yield switches
    for switch in switches:
        await switch.stop()


@pytest.fixture
async def rater(tmp_path, pbxs):
    installation = Installation(tmp_path, *pbxs, more='[log]\nformat = "json"\nlevel = "debug"\n')
    yield installation
    await to_thread(installation.stop)


async def start(rater):
    rater.start()
    await eventually(lambda: to_thread(lambda: rater.get("/readyz")[0] == 200), "the daemon to be ready", 60)


async def until_metric(rater, name, value, **labels):
    await eventually(lambda: to_thread(lambda: rater.metric(name, **labels) == value), f"{name} = {value}")


def minute_call(switch, number=MOBILE, account="acme"):
    call = switch.dial(number, account)
    switch.answer(call, ago_us=59_300_000)
    switch.hang_up(call)


async def test_calls_on_both_kinds_of_switch_give_cdrs_debits_files_and_metrics(rater, pbxs):
    await start(rater)
    await to_thread(rater.run, "account", "add", "acme", "--plan", "allbest/per-minute", "--prepaid")
    await to_thread(rater.run, "account", "topup", "acme", "10")
    for switch in pbxs:
        minute_call(switch)
    minute_call(pbxs[0], account="nobody")
    await until_metric(
        rater, "rater_calls_total", 2, plan="allbest/per-minute", **{"class": "national-mobile"}
    )
    await until_metric(rater, "rater_unrated_calls_total", 1)
    assert rater.metric("rater_revenue_total", currency="EUR") == 0.30
    assert rater.metric("rater_call_seconds_total") == 120
    assert rater.metric("rater_switch_connected") == 2
    assert "acme" not in rater.get("/metrics")[1]

    assert await to_thread(rater.stop) == 0
    daily = list((rater.folder / "state" / "cdrs").rglob("*.csv"))
    assert len(daily) == len({path.name[:10] for path in daily})  # two only if midnight came between
    assert sum(len(path.read_text().splitlines()) - 1 for path in daily) == 3
    assert not (rater.folder / "state" / "store" / "store.sock").exists()
    assert [json.loads(line)["message"] for line in rater.log.splitlines()][-1] == "stopped"
    assert "hunter2" not in rater.log
    assert rater.json("account", "show", "acme")["balance"] == "9.70"
    rows = rater.rows("cdr", "export", "--account", "acme")
    assert [(row["number"], row["quantity"], row["amount"]) for row in rows] == [
        ("+31612345678", "60", "0.15")
    ] * 2


async def test_sighup_loads_a_new_tariff_and_refuses_a_broken_one(rater, pbxs):
    plan = Path(write_plan(rater.folder, "1.00"))
    rater.run("account", "add", "acme", "--plan", plan.name)
    await start(rater)
    good = plan.read_text().replace('"1.00"', '"2.50"')
    for reloads, text in enumerate((good, good.replace('"2.50"', '"two"')), 1):
        plan.write_text(text)
        rater.process.send_signal(signal.SIGHUP)
        await eventually(lambda: rater.log.count("tariffs reloaded") == reloads)  # noqa: B023
        minute_call(pbxs[0], FIXED)
        await until_metric(rater, "rater_revenue_total", 2.5 * reloads)
    assert rater.metric("rater_tariff_reload_failures_total") == 1
    assert plan.name in rater.log


async def test_after_kill_9_a_running_call_is_picked_up_and_charged_once(rater, pbxs):
    rater.run(
        "account",
        "add",
        "acme",
        "--plan",
        write_plan(rater.folder, "1.00", "600/600"),
        "--credit-limit",
        "50",
    )
    await start(rater)
    calls = [(switch, switch.dial(FIXED, "acme")) for switch in pbxs]
    for switch, call in calls:
        switch.answer(call)
    await eventually(lambda: all(call.deadline_us for _, call in calls), "the timers")
    rater.process.kill()
    rater.process.wait()
    await start(rater)
    await until_metric(rater, "rater_live_calls", 2, state="answered")
    for switch, call in calls:
        switch.hang_up(call)
    await until_metric(rater, "rater_calls_total", 2)
    assert (await to_thread(rater.json, "account", "show", "acme"))["balance"] == "-20.00"
    assert (await to_thread(rater.json, "audit"))["open_calls"] == 0


async def test_it_is_not_ready_but_stays_alive_while_a_switch_refuses_the_login(rater, pbxs):
    pbxs[0].secret = "another"
    rater.start()
    await eventually(lambda: "secret" in rater.log, "the wrong secret to be named", 60)
    assert (rater.get("/healthz")[0], rater.get("/readyz")[0]) == (200, 503)


async def test_a_taken_port_is_one_clear_error(rater):
    await start(rater)
    second = await to_thread(rater.attempt, "run")
    assert second.returncode == 1
    assert f"127.0.0.1:{rater.port}" in second.stderr
    assert "Traceback" not in second.stderr


async def test_the_daemon_starts_and_charges_while_the_archive_is_down(tmp_path, pbxs):
    with Postgres() as server:
        rater = Installation(tmp_path, *pbxs, more=f'[records]\narchive_url = "{server.url()}"\n')
        await to_thread(rater.run, "account", "add", "acme", "--plan", "allbest/per-minute")
        await to_thread(server.stop)
        try:
            await start(rater)
            minute_call(pbxs[0])
            await until_metric(rater, "rater_call_seconds_total", 60)
            await to_thread(server.start)
            rows = await to_thread(rater.rows, "cdr", "export", "--account", "acme")
        finally:
            await to_thread(rater.stop)
    assert [(row["quantity"], row["amount"]) for row in rows] == [("60", "0.15")]
