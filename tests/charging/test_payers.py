from asyncio import sleep

import pytest

from rater.accounts import lines
from rater.offline.rerate import rerate_cdrs
from rater.rating.parties import Parties
from rater.records.search import CdrFilter
from rater.switch.legs import Leg
from rater.units.times import now_us
from tests.support.model_world import in_world
from tests.support.runtimes import MOBILE, add_account, add_line, all_alerts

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
