"""When a call that nobody reports on is closed, and up to when it is charged. A second costs a cent."""

from asyncio import sleep

import pytest

from rater.units.times import now_us
from tests.support.model_switch import Link
from tests.support.model_world import in_world
from tests.support.quiet_charger import QuietCharger


@in_world
async def test_a_listing_closes_what_it_lacks_as_of_the_last_listing_that_had_it(world):
    site = await QuietCharger.open(world)
    await site.lists(0)
    for name in ("ours", "stays"):
        await site.talks(name)
    await site.reserves("theirs")
    await site.tell("dialled", "rang")
    await site.lists(10, "ours", "stays", "theirs", "rang")
    await site.reserves("brief", dialled=20, answered=20)
    await site.reserves("just-dialled", dialled=40, answered=40)
    await site.reserves("elsewhere", switch="far")
    await site.reserves("asked", answered=None, undialled=True)
    await site.hears(30)
    await site.lists(40, "stays")
    assert await site.estimates() == {"ours": 10, "theirs": 10, "brief": 1}
    assert await site.still_open() == ["asked", "elsewhere", "just-dialled", "stays"]


@in_world
async def test_a_hangup_that_comes_just_after_the_listing_is_charged_by_its_own_time(world):
    site = await QuietCharger.open(world)
    leg = await site.talks("a")
    await site.until(30)
    site.charger.listed("pbx", set(), now_us())
    await sleep(0.4)
    leg.ended_us = site.at(30)
    site.charger.ended(leg)
    await sleep(1)
    assert [(cdr.quantity, cdr.estimated) for cdr in await world.cdrs()] == [(30, False)]


@pytest.mark.parametrize("gap", ["link", "daemon"])
@in_world
async def test_after_a_gap_a_lost_call_is_charged_until_its_switch_was_last_heard(world, gap):
    site = await QuietCharger.open(world)
    await site.talks("a")
    await site.lists(1, "a")
    await site.hears(30)
    assert site.recovery.reconciled_link("pbx") == 0
    site.link.connected = False
    assert site.recovery.reconciled_link("pbx") is None
    if gap == "daemon":
        site.charger.abandon()
        site.restart()
        await site.talks("new")
    site.link.connected, site.link.reconnects = True, 1
    await site.hears(50)  # the new connection says nothing of the gap
    assert site.recovery.reconciled_link("pbx") is None
    await site.lists(60, "new")
    assert (await site.estimates(), site.recovery.reconciled_link("pbx")) == ({"a": 30}, 1)


@in_world
async def test_a_call_whose_end_was_lost_in_a_crash_is_not_charged_past_that_end(world):
    site = await QuietCharger.open(world)
    leg = await site.talks("a")
    await site.lists(1, "a")
    await site.until(20)
    site.runtime.ledger.submit = lambda *arguments: None  # it dies before this step is committed
    leg.ended_us = site.at(20)
    site.charger.ended(leg)
    await site.hears(30)
    del site.runtime.ledger.submit
    site.restart()
    await site.lists(60)
    assert await site.estimates() == {"a": 20}


@pytest.mark.parametrize("after_gap", [True, False])
@in_world
async def test_a_listing_in_an_outage_closes_the_lost_calls_once_the_store_is_back(world, after_gap):
    site = await QuietCharger.open(world)
    await site.reserves("a")
    await (site.was_heard(30) if after_gap else site.lists(30, "a"))
    site.runtime.ledger.store.down = True
    for seconds in (60, 62) if after_gap else (60,):
        await site.lists(seconds)
    site.runtime.ledger.store.down = False
    await site.runtime.ledger.revive()
    await sleep(2)
    assert await site.estimates() == {"a": 30}


# The reservation, how long after its start it is surely over, and the seconds that are then charged.
SILENT = {
    "asked": ({"answered": None, "undialled": True, "granted": 60}, 300 + 60, None),
    "ringing": ({"answered": None, "granted": 70, "switch": "far"}, 300 + 70, None),
    "ringing-free": ({"answered": None, "granted": None, "switch": "far"}, 300, None),
    "granted": ({"granted": 200}, 200 + 120, 20),
    "unlimited": ({"granted": None}, 20 + 86_400, 20),
    "never-heard": ({"granted": None, "switch": "far"}, 86_400, 1),
    "http-ringing": ({"answered": None, "alive": 40, "granted": 80, "switch": "api"}, 40 + 300 + 80, None),
    "http": ({"alive": 40, "granted": 100, "switch": "api"}, 100 + 120, 40),
    "http-overdue": ({"alive": 150, "granted": 100, "switch": "api"}, 150 + 120, 100),
    "http-unlimited": ({"alive": 40, "granted": None, "switch": "api"}, 40 + 3 * 300, 40),
}


@in_world
async def test_a_silent_call_is_closed_once_it_is_surely_over_and_charged_until_it_was_last_alive(world):
    site = await QuietCharger.open(world)
    site.link.connected = False
    await site.was_heard(20)
    for name, (facts, _, _) in SILENT.items():
        await site.reserves(name, **facts)
    for now in sorted(over + late for _, over, _ in SILENT.values() for late in (0, 0.5)):
        await site.recovery.sweep(site.at(now))
        assert await site.still_open() == sorted(name for name, (_, over, _) in SILENT.items() if now <= over)
    assert await site.estimates() == {name: seconds for name, (_, _, seconds) in SILENT.items() if seconds}


@in_world
async def test_the_sweep_leaves_the_calls_of_a_connected_switch_to_its_listing(world):
    site = await QuietCharger.open(world)
    await site.talks("a")
    await site.lists(1, "a")
    await site.hears(30)
    await site.recovery.sweep(site.at(1000))
    assert await site.still_open() == ["a"]
    site.link.connected = False
    await site.recovery.sweep(site.at(1000))
    await sleep(0.1)
    assert (await site.estimates(), site.charger.calls) == ({"a": 30}, {})


@pytest.mark.parametrize("heard_by", ["us", "another daemon"])
@in_world
async def test_an_unused_authorisation_is_freed_once_its_switch_was_heard_for_30_seconds_more(
    world, heard_by
):
    site = await QuietCharger.open(world)
    await site.lists(0)
    await site.reserves("a", answered=None, undialled=True)
    for seconds, left in ((30, ["a"]), (30.5, [])):
        await (site.hears if heard_by == "us" else site.was_heard)(seconds)
        await site.recovery.sweep(site.at(100))
        assert await site.still_open() == left


@in_world
async def test_only_a_new_connection_has_the_timers_of_its_listed_calls_set_again(world):
    site, timers = await QuietCharger.open(world), []
    far = site.charger.switches["far"] = Link(world.switch, site.charger)
    for name, switch in (("listed", "pbx"), ("gone", "pbx"), ("listed", "far")):
        await site.talks(name, switch)
    site.link.set_deadline = far.set_deadline = lambda leg, at_us: timers.append((leg.switch, leg.id, at_us))
    for seconds in (10, 20):
        await site.lists(seconds, "listed")
        assert timers == [("pbx", "listed", site.at(300))]
