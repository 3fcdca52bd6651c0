from asyncio import sleep
from decimal import Decimal

import pytest

from rater.accounts import lines
from rater.offline.rerate import rerate_cdrs
from rater.rating.parties import Parties
from rater.records.search import CdrFilter
from rater.switch.legs import Leg
from rater.units.times import format_time, now_us, parse_time
from rater.web.http_switch import RemoteCall, RemoteEnd
from tests.support.model_world import in_world
from tests.support.runtimes import (
    FIXED,
    MOBILE,
    add_account,
    add_line,
    all_alerts,
    all_cdrs,
    amount,
    write_plan,
)

PLAN = "allbest/per-minute"


@in_world
async def test_a_forwarded_call_is_rerated_to_the_forwarder_not_the_caller(world):
    await add_account(world.runtime, PLAN, "caller")
    await add_line(world.runtime, "1001", account="caller", numbers=["0205550101"])
    daemon = await world.start()
    daemon.charger.ended(
        Leg(
            id="leg",
            switch="pbx",
            answered_us=now_us() - 10**6,
            ended_us=now_us(),
            parties=Parties(trunk="trunk", number=MOBILE, caller="0205550101", payer_number="0205550202"),
        )
    )
    await sleep(1)
    await add_account(world.runtime, PLAN, "forwarder")
    await add_line(world.runtime, "1002", account="forwarder", numbers=["0205550202"])
    changes = [new async for _, new, _ in rerate_cdrs(world.runtime, CdrFilter(status="unrated"), False)]
    assert [cdr.account for cdr in changes] == ["forwarder"]


@in_world
async def test_an_ended_line_of_one_switch_does_not_hide_a_line_of_all_switches(world):
    await add_account(world.runtime, PLAN, "gone")
    await add_line(world.runtime, "desk", account="gone", endpoints=["pbx/1001"])
    await lines.end_line(world.runtime, "gone", "desk")
    await add_account(world.runtime, PLAN)
    await add_line(world.runtime, "desk", endpoints=["1001"])
    daemon = await world.start()
    owners = daemon.runtime.directory.by_endpoint("pbx", "1001", now_us())
    assert [account.name for account, _ in owners] == ["acme"]


@in_world
async def test_a_trunk_that_the_settings_do_not_name_is_charged_and_told_once(world):
    await add_account(world.runtime, PLAN)
    daemon = await world.start()
    for name in ("first", "second"):
        finished(daemon, name, called_endpoint="carrier", trunk="", account_code="acme")
    finished(daemon, "third", trunk="192.0.2.9", unlisted=True, account_code="acme")
    await sleep(2)
    assert sorted((cdr.amount, cdr.trunk) for cdr in await world.cdrs()) == [
        ("0.15", "192.0.2.9"), ("0.15", "carrier"), ("0.15", "carrier"),
    ]  # fmt: skip
    alerts = await all_alerts(world.runtime, "unlisted-trunk")
    assert sorted(alert.details["trunk"] for alert in alerts) == ["192.0.2.9", "carrier"]


def finished(daemon, name, **parties):
    parties = Parties(**{"number": MOBILE, "trunk": "trunk"} | parties)
    daemon.charger.ended(
        Leg(id=name, switch="pbx", parties=parties, answered_us=now_us() - 60 * 10**6, ended_us=now_us())
    )


LINES = {
    "a": (["1001", "101@a.example"], ["0205551001"]),
    "b": (["101@b.example", "@b.example"], ["0205552001"]),
    "c": (["102"], []),
}


@pytest.mark.parametrize(
    ("given", "by_caller_id", "account", "why"),
    [
        ({"account_code": "b", "endpoint": "1001", "action": "dialled"}, True, "b", "the account code names"),
        ({"account_code": "gone", "endpoint": "1001", "action": "paged"}, True, "a", "Line desk paged"),
        ({"endpoint": "1001", "payer_caller_id": "0205552001"}, True, "a", "the endpoint belongs"),
        ({"endpoint": "9", "payer_caller_id": "0205552001"}, True, "b", "its caller id is a number"),
        ({"endpoint": "9", "payer_caller_id": "0205552001"}, False, "", ""),
        ({"endpoint": "9", "payer_caller_id": "1001"}, True, "", ""),
        ({"caller": "0205552001"}, True, "", ""),
        ({"payer_number": "+31205552001", "action": "called"}, False, "b", "was sent out again"),
        ({"endpoint": "101@a.example", "action": "transferred"}, True, "a", "Line desk transferred"),
        ({"endpoint": "101@b.example"}, True, "b", "the endpoint belongs"),
        ({"endpoint": "102@b.example"}, True, "b", "the endpoint belongs"),
        ({"endpoint": "102@a.example"}, True, "", ""),
        ({"endpoint": "1001@a.example"}, True, "a", "the endpoint belongs"),
        ({"endpoint": "102@192.0.2.1"}, True, "c", "the endpoint belongs"),
    ],
)
@in_world
async def test_one_rule_says_who_pays_and_the_cdr_says_why(world, given, by_caller_id, account, why):
    world.settings.charging.payer_by_caller_id = by_caller_id
    for name, (endpoints, numbers) in LINES.items():
        await add_account(world.runtime, PLAN, name)
        await add_line(world.runtime, "desk", account=name, endpoints=endpoints, numbers=numbers)
    finished(await world.start(), "leg", **given)
    await sleep(1)
    (cdr,) = await world.cdrs()
    assert (cdr.account, bool(cdr.payer_reason)) == (account, bool(why))
    assert why in cdr.payer_reason


ON_NET = '[[rate]]\nname = "Own"\non_net = "account"\nper_minute = "0.01"\n'
OUT = {"number": FIXED, "trunk": "trunk"}
DESK = {"number": "1002", "trunk": "", "called_endpoint": "1002"}


@pytest.mark.parametrize(
    ("first", "then", "price", "trunk"),
    [
        (DESK, OUT, "1.00", "trunk"),
        (OUT, DESK, "0.01", ""),
        (OUT, OUT | {"trunk": "spare"}, "1.00", "spare"),
        (OUT, OUT | {"emergency": True}, "0", "trunk"),
        (OUT | {"emergency": True}, OUT, "1.00", "trunk"),
        (OUT, OUT | {"trunk": "192.0.2.9", "unlisted": True}, "1.00", "192.0.2.9"),
    ],
)
@in_world
async def test_a_redirected_call_keeps_its_payer_and_is_priced_by_where_it_went(
    world, first, then, price, trunk
):
    await add_account(world.runtime, write_plan(world.folder, "1.00", more=ON_NET))
    for line in ("1001", "1002"):
        await add_line(world.runtime, line)
    await world.start()
    call = world.switch.dial("", parties=Parties(endpoint="1001", **first))
    await sleep(0.5)
    await lines.change_line(world.runtime, "acme", "1001", lines.LineChange(endpoints=["1009"]))
    await sleep(0.5)
    call.parties = Parties(endpoint="1001", **then)
    world.switch.answer(call)
    await sleep(1)
    world.switch.hang_up(call)
    await sleep(1)
    (cdr,) = await all_cdrs(world.runtime)
    assert (cdr.account, cdr.line, amount(cdr), cdr.trunk) == ("acme", "1001", Decimal(price), trunk)
    assert len(await all_alerts(world.runtime, "unlisted-trunk")) == ("unlisted" in then)


@in_world
async def test_over_http_each_call_keeps_the_account_and_line_of_its_first_request(world):
    for name, endpoint in (("acme", "1001"), ("globex", "2001")):
        await add_account(world.runtime, PLAN, name)
        await add_line(world.runtime, f"{name}-desk", account=name, endpoints=[endpoint])
    one, other = world.add_daemon(), await world.start()
    early, late = ({"id": name, "number": FIXED, "endpoint": "1001"} for name in ("early", "late"))
    await one.http.authorise(RemoteCall(**early))
    for name, endpoint in (("acme", "1009"), ("globex", "1001")):
        await lines.change_line(world.runtime, name, f"{name}-desk", lines.LineChange(endpoints=[endpoint]))
    await sleep(1)
    for call in (early, late):
        await other.http.end(RemoteEnd(**call, answer=format_time(now_us()), seconds=1))
    assert sorted((cdr.id[-4:], cdr.account, cdr.line) for cdr in await world.cdrs()) == [
        ("arly", "acme", "acme-desk"), ("late", "globex", "globex-desk"),
    ]  # fmt: skip


@in_world
async def test_an_extension_is_its_holders_until_the_moment_that_the_line_ends(world):
    at, runtime = "2026-02-01T12:00:00+01:00", world.runtime
    at_us = parse_time(at, "at")

    async def payers():
        await runtime.directory.sync()
        asked = Parties(endpoint="1001", **OUT)
        return [runtime.payers.find(asked, "pbx", at_us + late_us).account for late_us in (-1, 0, 1)]

    await add_account(runtime, PLAN, "old")
    await add_line(runtime, "1001", account="old")
    await lines.end_line(runtime, "old", "1001", at, override=True)
    assert await payers() == ["old", "", ""]
    await add_account(runtime, PLAN, "new")
    await add_line(runtime, "1001", account="new", start=at)
    assert await payers() == ["old", "new", "new"]
