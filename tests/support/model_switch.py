"""A switch at the level of legs, and daemons attached to it that can be crashed at any point.

Everything from the charger down is the real code, on a real store. Only the wire protocols are left out.
"""

import asyncio
import itertools
from collections import deque
from dataclasses import dataclass

from rater.charging.charger import Charger
from rater.daemon.periodic import PeriodicJobs
from rater.errors import StoreDownError
from rater.monitoring.metrics import Metrics
from rater.rating.parties import Parties
from rater.runtime.runtime import Runtime
from rater.switch.legs import CallRequest, Leg
from rater.units.times import SECOND_US, now_us
from rater.web.http_switch import HttpSwitch

NAME = "pbx"
TIMER_LATE_US = 3000
LISTING_SECONDS = 60
_commits = [0]


@dataclass
class TrueCall:
    id: str
    origin: str
    account: str
    number: str
    dialled_us: int
    parties: Parties | None = None  # if it is no plain call of phone 1001
    answered_us: int = 0
    ended_us: int = 0
    ended_by: str = ""
    timer: asyncio.TimerHandle | None = None

    @property
    def seconds(self):
        return (self.ended_us - self.answered_us) / SECOND_US


class ModelSwitch:
    def __init__(self):
        self.up = {}
        self.history = []
        self.links = []
        self.has_chosen_ids = False
        self._ids = itertools.count()

    def new_origin(self):
        return f"caller{next(self._ids)}"

    def dial(self, number, account="acme", origin=None, grant_seconds=None, parties=None):
        call = TrueCall(
            f"leg{next(self._ids)}", origin or self.new_origin(), account, number, now_us(), parties
        )
        self.up[call.id] = call
        self.history.append(call)
        if grant_seconds:
            self.set_timer(call.id, now_us() + grant_seconds * SECOND_US)
        self._tell("dialled", call)
        return call

    def answer(self, call):
        if not call.ended_us:
            call.answered_us = now_us()
            self._tell("answered", call)

    def hang_up(self, call, by="party", lose_event=False):
        if not call.ended_us:
            self.set_timer(call.id, 0)
            call.ended_us, call.ended_by = now_us(), by
            del self.up[call.id]
            if not lose_event:
                self._tell("ended", call)

    def set_timer(self, call_id, deadline_us):
        if call := self.up.get(call_id):
            if call.timer:
                call.timer.cancel()
            delay = (deadline_us + TIMER_LATE_US - now_us()) / SECOND_US
            loop = asyncio.get_running_loop()
            call.timer = loop.call_later(delay, self.hang_up, call, "timer") if deadline_us else None

    def restart(self):
        for link in list(self.links):
            link.drop()
        for call in list(self.up.values()):
            self.hang_up(call, "restart")

    def _tell(self, event, call):
        for link in self.links:
            link.carry(event, call)


class Link:
    """The `Switch` that one daemon sees. Events keep their order, but may come late or twice."""

    problem, skipped_events, name = "", 0, NAME

    def __init__(self, switch, sink, chance=None):
        self.connected, self.reconnects, self.heard_us = False, 0, 0
        self._switch, self._sink, self._chance = switch, sink, chance
        self._known = set()
        self._wire = deque()
        self._woken = asyncio.Event()

    async def run(self):
        listed_us = 0
        try:
            while True:
                if not self.connected:
                    await asyncio.sleep(
                        self._chance.choice([0.1, 0.1, 2, 15]) if self._chance and self.reconnects else 0.1
                    )
                    self.connected, listed_us, self._connected_us = True, 0, now_us()
                    self._switch.links.append(self)
                if now_us() - listed_us >= LISTING_SECONDS * SECOND_US:
                    listed_us = now_us()
                    self._list()
                self._wire.append((now_us(), lambda: None))
                while self._wire:
                    if self._chance and self._chance.random() < 0.02:
                        await asyncio.sleep(self._chance.uniform(0, 1.2))
                    if self._wire:
                        at_us, deliver = self._wire.popleft()
                        deliver()
                        self.heard_us = at_us
                self._woken.clear()
                timer = asyncio.get_running_loop().call_later(1, self._woken.set)
                await self._woken.wait()
                timer.cancel()
        finally:
            self.drop()

    def drop(self):
        if self.connected:
            self._switch.links.remove(self)
            self._wire.clear()
            self.connected = False
            self.reconnects += 1

    def carry(self, event, call, picked_up=False):
        leg = Leg(
            id=call.id,
            switch=NAME,
            origin=call.origin,
            dialled_us=call.dialled_us,
            answered_us=call.answered_us,
            ended_us=call.ended_us,
            picked_up=picked_up,
            chosen_id=self._switch.has_chosen_ids,
            parties=call.parties
            or Parties(
                trunk="trunk", number=call.number, caller="1001", account_code=call.account, endpoint="1001"
            ),
        )

        def deliver():
            self._known.add(leg.id)
            getattr(self._sink, event)(leg)
            if event == "ended":
                self._known.discard(leg.id)
                self._sink.caller_gone(NAME, leg.origin)

        self._wire.append((now_us(), deliver))
        if self._chance and self._chance.random() < 0.05:
            self._wire.append((now_us(), deliver))
        if self._chance and event == "ended" and self._chance.random() < 0.02:
            asyncio.get_running_loop().call_later(self._chance.uniform(1, 300), self._repeat, deliver)
        self._woken.set()

    def _repeat(self, deliver):
        if self.connected:
            deliver()

    def _list(self):
        for call in self._switch.up.values():
            if call.id not in self._known and call.dialled_us <= self._connected_us:
                self.carry("dialled", call, picked_up=True)
            if 0 < call.answered_us <= self._connected_us == now_us():
                self.carry("answered", call, picked_up=True)
        ids, asked_us = set(self._switch.up), now_us()
        self._wire.append((asked_us, lambda: self._sink.listed(NAME, ids, asked_us)))

    def now_us(self):
        return now_us()

    def set_deadline(self, leg, deadline_us):
        if self.connected:
            self._switch.set_timer(leg.id, deadline_us)

    def clear_deadline(self, leg):
        self.set_deadline(leg, 0)

    def hang_up(self, leg):
        if self.connected and leg.id in self._switch.up:
            asyncio.get_running_loop().call_later(
                0.002, self._switch.hang_up, self._switch.up[leg.id], "command"
            )

    refuse = hang_up


class FaultyStore:
    """The real store, behind a wire that can be cut before or after any round trip."""

    failed_nodes = ()

    def __init__(self, store, at_each_edge=lambda: None, chance=None):
        self.redis, self.down, self.dead = store.redis, False, False
        self._store, self._at_each_edge, self._chance = store, at_each_edge, chance
        self._last_poll = (None, None)

    async def _edge(self):
        await asyncio.sleep(self._chance.uniform(0, 0.004) if self._chance else 0.0005)
        self._at_each_edge()
        if self.dead:
            raise asyncio.CancelledError
        if self.down:
            raise StoreDownError("the store is cut off")

    async def _through(self, action, *arguments):
        await self._edge()
        result = await action(*arguments)
        await self._edge()
        return result

    async def run(self, commands):
        if commands[0][0] != "XRANGE":
            return await self._through(self._store.run, commands)
        # Hours of polling an unchanged store would take most of the tests' real time.
        poll = (commands, _commits[0])
        if self._last_poll[0] != poll or self.down or self.dead:
            self._last_poll = (poll, await self._through(self._store.run, commands))
        return self._last_poll[1]

    async def commit(self, calls):
        return await self._through(self._counted_commit, calls)

    async def _counted_commit(self, calls):
        replies = await self._store.commit(calls)
        _commits[0] += 1
        return replies

    async def revive(self):
        await self._through(self._store.revive)


class ModelDaemon:
    def __init__(self, settings, store, catalog, switch, chance=None, at_each_edge=lambda daemon: None):
        self.store = FaultyStore(store, lambda: at_each_edge(self), chance)
        self.runtime = runtime = Runtime(settings, self.store, catalog)
        self.charger = Charger(runtime.ledger, runtime.payers, runtime.rules, runtime.late, Metrics())
        self.http = HttpSwitch(self.charger, settings.charging.slice_seconds)
        self.link = self.charger.switches[NAME] = Link(switch, self.charger, chance)
        runtime.directory.on_change = self.charger.account_changed
        self._tasks = [asyncio.create_task(self._run())]

    async def _run(self):
        self._tasks += map(asyncio.create_task, PeriodicJobs(self.runtime, self.charger).for_calls())
        while not self.runtime.directory.accounts:
            await asyncio.sleep(0.05)
        await self.link.run()

    def authorise(self, origin, number, account="acme"):
        request = CallRequest(
            switch=NAME, origin=origin, parties=Parties(number=number, account_code=account, endpoint="1001")
        )
        return self.charger.authorise(request)

    def kill(self):
        self.store.dead = True
        self.link.drop()
        self.charger.abandon()
        self.runtime.late._unwritten.clear()
        for task in self._tasks:
            task.cancel()
