"""Knows all live calls, and tells the `LiveCall` of each what the switches and the operator do."""

import asyncio
import time
from collections.abc import Coroutine, Set

from msgspec.structs import replace

from rater.charging.driver import Driver
from rater.charging.late import TRUST_SECONDS, LateCalls
from rater.charging.lifecycle import ASKED, FIND_PAYER, RINGING, SETTLED, TALKING, LiveCall
from rater.charging.payers import Payers
from rater.charging.reasons import BY_OPERATOR
from rater.charging.recovery import Recovery
from rater.charging.rules import Rules
from rater.charging.used_ids import UsedIds
from rater.errors import ConflictError
from rater.ledger.calls import Call, authorisation_id, call_id, second_id
from rater.ledger.ledger import Ledger
from rater.machine.alarms import Alarms
from rater.monitoring.metrics import Metrics
from rater.switch.legs import CallRequest, Leg, Switch, Verdict
from rater.units.times import SECOND_US, now_us

_TRUST_US = int(TRUST_SECONDS * SECOND_US)


class Charger:
    """The `LegSink` of every switch."""

    def __init__(
        self, ledger: Ledger, payers: Payers, rules: Rules, late: LateCalls, metrics: Metrics
    ) -> None:
        self.switches: dict[str, Switch] = {}  # those that we watch
        self.calls: dict[str, LiveCall] = {}
        self.recovery = Recovery(ledger, late, self.switches, self.calls, self._lost, rules.settings)
        self.ledger, self.payers, self.rules, self.late, self.metrics = ledger, payers, rules, late, metrics
        self.used_ids = UsedIds(ledger, late.archived)
        self.alarms = Alarms(Driver.woke)
        self.awaiting_store: dict[Driver, None] = {}
        self._ended_ids = late.ended_ids
        self._drivers: dict[str, Driver] = {}
        self._by_account: dict[str, dict[Driver, None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def dialled(self, leg: Leg) -> None:
        it = self._meet(leg)
        it.run(it.life.changed(it.now_us()))

    def answered(self, leg: Leg) -> None:
        it = self._meet(leg)
        it.run(it.life.answered(it.now_us(), leg.answered_us, leg.picked_up))

    def ended(self, leg: Leg) -> None:
        it = self._meet(leg)
        if leg.answered_us and not (leg.estimated or it.life.end):
            self._ended_ids.add(it.life.call.id, leg.ended_us)
        self._end(it, leg.answered_us, leg.ended_us, leg.estimated)

    def timer_lost(self, leg: Leg) -> None:
        if it := self._drivers.get(call_id(leg.switch, leg.id)):
            it.leg = leg
            it.run(it.life.timer_lost(it.now_us()))

    def is_line(self, switch: str, endpoint: str) -> bool:
        return bool(self.payers.directory.by_endpoint(switch, endpoint, now_us()))

    def caller_gone(self, switch: str, channel_id: str) -> None:
        self._lost(authorisation_id(switch, channel_id), 0)

    def listed(self, switch: str, channel_ids: Set[str], asked_us: int) -> None:
        if self.recovery.is_new_link(switch):
            for it in list(self._drivers.values()):
                if it.leg.switch == switch and it.leg.id in channel_ids:
                    it.run(it.life.link_restored(it.now_us()))
        self.spawn(self.recovery.reconcile(switch, channel_ids, asked_us))

    async def authorise(self, request: CallRequest) -> Verdict:
        """For the dialplan, just before it dials."""
        began, switch = time.perf_counter(), self.switches[request.switch]
        key = authorisation_id(request.switch, request.origin, request.parties.direction)
        self._lost(key, 0)  # the channel asks anew, for its next Dial
        leg = Leg(
            id="",
            switch=request.switch,
            origin=request.origin,
            parties=request.parties,
            dialled_us=switch.now_us(),
        )
        it = self._begin(key, leg, switch)
        reply = it.verdict()
        it.run(it.life.asked(it.now_us(), it.link))
        verdict = await reply
        self.metrics.authorise_seconds.observe(time.perf_counter() - began)
        return replace(verdict, reason="") if verdict.allowed else verdict

    async def report(self, leg: Leg) -> Verdict:
        """For a switch that we do not watch: all that it knows of a leg, and then what it may do.

        A refusal with no reason says that the leg has ended, and is settled or safe on disk.
        """
        parties = self.payers.find(leg.parties, leg.switch, leg.dialled_us)
        call = Call(id="", switch=leg.switch, parties=parties, dialled_us=leg.dialled_us)
        urgent = not leg.ended_us and self.rules.is_emergency(call)
        hung_up = not urgent and await self.used_ids.note(leg)
        if hung_up and not leg.ended_us:
            return Verdict(False, BY_OPERATOR)
        it = self._meet(leg)
        verdict = it.verdict()
        if hung_up:
            it.run(it.life.cut(it.now_us(), BY_OPERATOR))
        if leg.ended_us:
            self._end(it, leg.answered_us, leg.ended_us, False)
        elif leg.answered_us:
            it.run(it.life.answered(it.now_us(), leg.answered_us, False))
        it.run(it.life.asked(it.now_us(), None))
        return await verdict

    def account_changed(self, name: str) -> None:
        for it in self.calls_of(name):
            it.run(it.life.changed(it.now_us()))

    def store_is_back(self) -> None:
        waiting, self.awaiting_store = self.awaiting_store, {}
        for it in waiting:
            it.run(it.life.changed(it.now_us()))

    def payer_of(self, call_id: str) -> str:
        it = self._drivers.get(call_id)
        return it.life.call.parties.account if it else ""

    def hang_up(self, call_id: str) -> bool:
        it = self._drivers.get(call_id)
        if it is None or it.life.end or it.life.state is ASKED or not it.life.watched:
            return False
        if self.rules.is_emergency(it.life.call):
            raise ConflictError(f"{call_id!r} is an emergency call, which rater never ends.")
        it.run(it.life.cut(it.now_us(), BY_OPERATOR))
        return True

    async def stop(self) -> None:
        """Settle or spool the calls that have ended. The others stay with the switch's timers."""
        while self.recovery.unsettled:
            await asyncio.sleep(0.01)
        self.abandon()
        await self.ledger.idle()

    def abandon(self) -> None:
        for it in list(self._drivers.values()):
            for asker in it.askers:
                asker.cancel()
            it.next_leg = None
            self.forget(it)
        for task in self._tasks:
            task.cancel()

    def _meet(self, leg: Leg) -> Driver:
        key = call_id(leg.switch, leg.id)
        it = self._drivers.get(key)
        if it is None:
            return self._begin(key, leg, self.switches.get(leg.switch))
        if it.life.end and self._ended_ids.is_used(key, leg):
            it.next_leg = leg
            return it  # which takes no more events
        it.leg = leg  # a new object after a reconnect
        if leg.parties != it.reported and not leg.picked_up and it.life.work is not FIND_PAYER:
            if it.life.state is RINGING and leg.parties.endpoint != it.reported.endpoint:
                it.run(it.life.sent_on())
                return self._begin(key, leg, it.switch, it.life)
            it.reported = leg.parties
            it.life.redirected(self.payers.keep(it.life.call, leg.parties))
            self.count_on_trunk(it.life.call)
        return it

    def _begin(self, key: str, leg: Leg, switch: Switch | None, before: LiveCall | None = None) -> Driver:
        dialled_us = leg.dialled_us or leg.answered_us
        call = Call(
            id=key,
            switch=leg.switch,
            parties=self.payers.find(leg.parties, leg.switch, leg.answered_us or dialled_us),
            origin=(leg.parties.direction == "in" and leg.id) or leg.origin,
            source="live" if switch else "api",
            dialled_us=dialled_us,
            answered_us=leg.answered_us,
            own_id=second_id(key, dialled_us) if self._ended_ids.is_used(key, leg) else "",
        )
        state = TALKING if leg.answered_us else RINGING if leg.id else ASKED
        # The store still knows the id of so young a call. A client over HTTP may give any time.
        is_new = switch is not None and abs(now_us() - dialled_us) < _TRUST_US
        life = LiveCall(
            self.rules, call, state, time.monotonic() + TRUST_SECONDS if is_new else 0, leg.picked_up
        )
        it = self._drivers[key] = Driver(self, life, leg, switch)
        self.calls[key] = life
        self.count_on_trunk(life.call)
        it.run(life.begin(before, leg.chosen_id))
        if not life.work:
            self.enrol(it)
        return it

    def count_on_trunk(self, call: Call) -> None:
        router = self.rules.router
        if router and router.limited and call.parties.direction == "out":
            router.occupy(authorisation_id(call.switch, call.origin), "")
            router.occupy(call.id, call.parties.trunk)

    def _lost(self, key: str, alive_us: int) -> None:
        if it := self._drivers.get(key):
            self._end(it, 0, alive_us, True)

    def _end(self, it: Driver, answered_us: int, ended_us: int, estimated: bool) -> None:
        commands = it.life.ended(it.now_us(), answered_us, ended_us, estimated)
        if it.life.end and it.life.state is not SETTLED:
            self.recovery.unsettled[it.life.call.id] = it.life.end.ended_us
        it.run(commands)

    # For the drivers.

    def calls_of(self, account: str) -> list[Driver]:
        return list(self._by_account.get(account, ()))

    def enrol(self, it: Driver) -> None:
        """Once its payer is known."""
        if it.life.watched and it.life.state is not ASKED:
            self._by_account.setdefault(it.life.call.parties.account, {})[it] = None

    def spawn(self, work: Coroutine[object, object, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def forget(self, it: Driver) -> None:
        call, it.is_live = it.life.call, False
        del self._drivers[call.id], self.calls[call.id]
        self.recovery.unsettled.pop(call.id, None)
        self.awaiting_store.pop(it, None)
        self.alarms.cancel(it)
        if self.rules.router:
            self.rules.router.occupy(call.id, "")
        peers = self._by_account.get(call.parties.account)
        if peers is not None:
            peers.pop(it, None)
            if not peers:
                del self._by_account[call.parties.account]
        if leg := it.next_leg:
            (self.ended if leg.ended_us else self.dialled)(leg)
