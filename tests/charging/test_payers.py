from asyncio import sleep

from rater.accounts import lines
from rater.offline.rerate import rerate_cdrs
from rater.rating.parties import Parties
from rater.records.search import CdrFilter
from rater.switch.legs import Leg
from rater.units.times import now_us
from tests.support.model_world import in_world
from tests.support.runtimes import MOBILE, add_account, add_line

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
async def test_a_trunk_that_the_settings_do_not_name_is_charged_and_told_once(world, caplog):
    await add_account(world.runtime, PLAN)
    daemon = await world.start()
    for name in ("first", "second"):
        leg = Leg(
            id=name,
            switch="pbx",
            parties=Parties(number=MOBILE, called_endpoint="carrier", account_code="acme"),
        )
        leg.answered_us, leg.ended_us = now_us() - 60 * 10**6, now_us()
        daemon.charger.ended(leg)
    await sleep(2)
    assert [cdr.amount for cdr in await world.cdrs()] == ["0.15"] * 2
    assert [record.endpoint for record in caplog.records if "no trunk" in record.msg] == ["carrier"]
