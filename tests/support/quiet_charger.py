"""A charger whose every event comes from the test. A second costs a cent, and a slice is 300 s."""

from asyncio import sleep

from rater.charging.charger import Charger
from rater.charging.recovery import open_reservations
from rater.ledger.calls import Call, Reservation
from rater.ledger.keys import shared_key
from rater.monitoring.metrics import Metrics
from rater.rating.parties import Parties
from rater.switch.legs import Leg
from rater.units.times import SECOND_US, now_us
from tests.support.model_switch import Link
from tests.support.runtimes import FIXED, add_account, all_cdrs, write_plan

OUT = Parties(number=FIXED, trunk="trunk", account_code="acme", account="acme")


class QuietCharger:
    """It has no periodic jobs. Times are seconds since it was opened."""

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

    def leg(self, name, dialled=0, answered=None, ended=None, **facts):
        times = {"dialled_us": self.at(dialled), "answered_us": self.at(answered), "ended_us": self.at(ended)}
        return Leg(id=name, **{"switch": "pbx", "parties": OUT} | times | facts)

    async def tell(self, event, *leg, **facts):
        getattr(self.charger, event)(told := self.leg(*leg, **facts))
        await sleep(0.1)
        return told

    def talks(self, name, switch="pbx"):
        return self.tell("answered", name, answered=0, switch=switch)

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
