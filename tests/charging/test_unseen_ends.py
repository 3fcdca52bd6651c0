"""When a call that nobody reports on is closed, and up to when it is charged. A second costs a cent."""

from asyncio import sleep

import pytest

from rater.charging.charger import Charger
from rater.charging.recovery import open_reservations
from rater.ledger.calls import Call, Reservation
from rater.ledger.keys import shared_key
from rater.monitoring.metrics import Metrics
from rater.rating.parties import Parties
from rater.switch.legs import Leg
from rater.units.times import SECOND_US, now_us
from tests.support.model_switch import Link
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, add_account, all_cdrs, write_plan

OUT = Parties(number=FIXED, trunk="trunk", account_code="acme", account="acme")


class Site:
    """A charger with no periodic jobs, on a switch that says only what a test tells. Times are in seconds."""

    def __init__(self, world):
        self.world, self.runtime, self.began_us = world, world.runtime, now_us()
        self.restart()

    @classmethod
    async def open(cls, world):
        await add_account(world.runtime, write_plan(world.folder, "0.60", "1/1"), credit="1000")
        await world.runtime.directory.sync()
        return cls(world)

    def restart(self):
        runtime = self.runtime
        self.charger = Charger(runtime.ledger, runtime.payers, runtime.rules, runtime.late, Metrics())
        self.recovery = self.charger.recovery
        self.link = self.charger.switches["pbx"] = Link(self.world.switch, self.charger)
        self.link.connected = True

    def at(self, seconds):
        return 0 if seconds is None else self.began_us + round(seconds * SECOND_US)

    async def until(self, seconds):
        await sleep((self.at(seconds) - now_us()) / SECOND_US)

    async def talks(self, name, switch="pbx"):
        leg = Leg(id=name, switch=switch, parties=OUT, dialled_us=self.at(0), answered_us=self.at(0))
        self.charger.answered(leg)
        await sleep(0.1)
        return leg

    async def lists(self, seconds, *names):
        await self.until(seconds)
        self.charger.listed("pbx", set(names), self.at(seconds))
        await sleep(0.9)

    async def hears(self, seconds):
        await self.until(seconds)
        self.link.heard_us = self.at(seconds)
        await self.recovery.note_heard()

    async def reserves(self, name, dialled=0, answered=0, alive=None, switch="pbx", **facts):
        """As another daemon did."""
        times = {"dialled_us": self.at(dialled), "answered_us": self.at(answered)}
        call = Call(id=f"{switch}:{name}", switch=switch, parties=OUT, **times)
        held = Reservation(call=call, alive_us=self.at(alive), **{"granted": 300} | facts)
        await self.runtime.ledger.do("acme", lambda wallet: wallet.reserve(held))

    async def was_heard(self, seconds):
        await self.world.store.run([("HSET", shared_key("heard"), "pbx", self.at(seconds))])

    async def still_open(self):
        return sorted(name.partition(":")[2] for name in await open_reservations(self.runtime.ledger))

    async def estimates(self):
        cdrs = await all_cdrs(self.runtime)
        return {cdr.id.partition(":")[2]: cdr.quantity for cdr in cdrs if cdr.estimated}


@in_world
async def test_a_listing_closes_what_it_lacks_as_of_the_last_listing_that_had_it(world):
    site = await Site.open(world)
    await site.lists(0)
    for name in ("ours", "stays", "never-listed"):
        await site.talks(name)
    await site.reserves("theirs")
    await site.lists(10, "ours", "stays", "theirs", "never-listed")
    await site.reserves("brief", dialled=20, answered=20)
    await site.reserves("just-dialled", dialled=40, answered=40)
    await site.reserves("elsewhere", switch="far")
    await site.reserves("asked", answered=None, undialled=True)
    await site.hears(30)
    await site.lists(40, "stays")
    assert await site.estimates() == {"ours": 10, "theirs": 10, "never-listed": 10, "brief": 1}
    assert await site.still_open() == ["asked", "elsewhere", "just-dialled", "stays"]


@in_world
async def test_a_hangup_that_comes_just_after_the_listing_is_charged_by_its_own_time(world):
    site = await Site.open(world)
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
    site = await Site.open(world)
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
    site = await Site.open(world)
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


@in_world
async def test_a_listing_in_an_outage_closes_the_lost_calls_once_the_store_is_back(world):
    site = await Site.open(world)
    await site.reserves("a")
    await site.was_heard(30)
    site.runtime.ledger.store.down = True
    await site.lists(60)
    await site.lists(62)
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
    site = await Site.open(world)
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
    site = await Site.open(world)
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
    site = await Site.open(world)
    await site.lists(0)
    await site.reserves("a", answered=None, undialled=True)
    for seconds, left in ((30, ["a"]), (30.5, [])):
        await (site.hears if heard_by == "us" else site.was_heard)(seconds)
        await site.recovery.sweep(site.at(100))
        assert await site.still_open() == left


@in_world
async def test_only_a_new_connection_has_the_timers_of_its_listed_calls_set_again(world):
    site, timers = await Site.open(world), []
    far = site.charger.switches["far"] = Link(world.switch, site.charger)
    for name, switch in (("listed", "pbx"), ("gone", "pbx"), ("listed", "far")):
        await site.talks(name, switch)
    site.link.set_deadline = far.set_deadline = lambda leg, at_us: timers.append((leg.switch, leg.id, at_us))
    await site.lists(10, "listed")
    await site.lists(20, "listed")
    assert timers == [("pbx", "listed", site.at(300))]
