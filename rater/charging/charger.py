"""Drives the calls: tells each `LiveCall` what happens, and runs the commands that it gives back."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Set
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from rater.charging.granting import Grant
from rater.charging.late import TRUST_SECONDS, LateCalls
from rater.charging.lifecycle import ASKED, FIND_PAYER, RINGING, SETTLED, TALKING, Command, Commands, LiveCall
from rater.charging.payers import Payers
from rater.charging.reasons import BY_OPERATOR
from rater.charging.recovery import Recovery
from rater.charging.rules import Rules
from rater.charging.settling import Settled
from rater.charging.used_ids import UsedIds
from rater.errors import ConflictError, StoreDownError
from rater.ledger.calls import Call, authorisation_id, call_id, second_id
from rater.ledger.ledger import Ledger
from rater.ledger.wallet import Wallet
from rater.monitoring.metrics import Metrics
from rater.switch.legs import CallRequest, Leg, Switch, Verdict
from rater.units.times import SECOND_US, now_us

log = logging.getLogger(__name__)

_TRUST_US = int(TRUST_SECONDS * SECOND_US)


class _Driven:
    """A call, and the things of the outside world that its commands need."""

    __slots__ = ("alarm", "alarm_us", "askers", "leg", "life", "next_leg", "now_us", "reported", "switch")

    def __init__(self, life: LiveCall, leg: Leg, switch: Switch | None) -> None:
        self.life, self.leg, self.reported, self.switch = life, leg, leg.parties, switch
        self.now_us: Callable[[], int] = switch.now_us if switch else now_us
        self.alarm: asyncio.TimerHandle | None = None
        self.alarm_us = 0
        self.next_leg: Leg | None = None  # has the same id, and waits until this one is settled
        self.askers: list[asyncio.Future[Verdict]] = []

    @property
    def link(self) -> int | None:
        return self.switch.reconnects if self.switch and self.switch.connected else None


class Charger:
    """The `LegSink` of every switch."""

    def __init__(
        self, ledger: Ledger, payers: Payers, rules: Rules, late: LateCalls, metrics: Metrics
    ) -> None:
        self.switches: dict[str, Switch] = {}  # those that we watch
        self.calls: dict[str, LiveCall] = {}
        self.recovery = Recovery(ledger, late, self.switches, self.calls, self._lost, rules.settings)
        self._ledger, self._payers, self._rules, self._late, self._metrics = (
            ledger,
            payers,
            rules,
            late,
            metrics,
        )
        self.used_ids = UsedIds(ledger, late.archived)
        self._ended_ids = late.ended_ids
        self._driven: dict[str, _Driven] = {}
        self._by_account: dict[str, dict[_Driven, None]] = {}
        self._awaiting_store: dict[_Driven, None] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._commands: dict[Command, Callable[[_Driven], object]] = {
            command: getattr(self, f"_{command}") for command in Command
        }

    def dialled(self, leg: Leg) -> None:
        it = self._meet(leg)
        self._run(it, it.life.changed(it.now_us()))

    def answered(self, leg: Leg) -> None:
        it = self._meet(leg)
        self._run(it, it.life.answered(it.now_us(), leg.answered_us, leg.picked_up))

    def ended(self, leg: Leg) -> None:
        it = self._meet(leg)
        if leg.answered_us and not (leg.estimated or it.life.end):
            self._ended_ids.add(it.life.call.id, leg.ended_us)
        self._end(it, leg.answered_us, leg.ended_us, leg.estimated)

    def timer_lost(self, leg: Leg) -> None:
        if it := self._driven.get(call_id(leg.switch, leg.id)):
            it.leg = leg
            self._run(it, it.life.timer_lost(it.now_us()))

    def is_line(self, switch: str, endpoint: str) -> bool:
        return bool(self._payers.directory.by_endpoint(switch, endpoint, now_us()))

    def caller_gone(self, switch: str, channel_id: str) -> None:
        self._lost(authorisation_id(switch, channel_id), 0)

    def listed(self, switch: str, channel_ids: Set[str], asked_us: int) -> None:
        if self.recovery.is_new_link(switch):
            for it in list(self._driven.values()):
                if it.leg.switch == switch and it.leg.id in channel_ids:
                    self._run(it, it.life.link_restored(it.now_us()))
        self._spawn(self.recovery.reconcile(switch, channel_ids, asked_us))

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
        reply = self._listen(it)
        self._run(it, it.life.asked(it.now_us(), it.link))
        verdict = await reply
        self._metrics.authorise_seconds.observe(time.perf_counter() - began)
        return replace(verdict, reason="") if verdict.allowed else verdict

    async def report(self, leg: Leg) -> Verdict:
        """For a switch that we do not watch: all that it knows of a leg, and then what it may do.

        A refusal with no reason says that the leg has ended, and is settled or safe on disk.
        """
        parties = self._payers.find(leg.parties, leg.switch, leg.dialled_us)
        call = Call(id="", switch=leg.switch, parties=parties, dialled_us=leg.dialled_us)
        urgent = not leg.ended_us and self._rules.is_emergency(call)
        hung_up = not urgent and await self.used_ids.note(leg)
        if hung_up and not leg.ended_us:
            return Verdict(False, BY_OPERATOR)
        it = self._meet(leg)
        verdict = self._listen(it)
        if hung_up:
            self._run(it, it.life.cut(it.now_us(), BY_OPERATOR))
        if leg.ended_us:
            self._end(it, leg.answered_us, leg.ended_us, False)
        elif leg.answered_us:
            self._run(it, it.life.answered(it.now_us(), leg.answered_us, False))
        self._run(it, it.life.asked(it.now_us(), None))
        return await verdict

    def account_changed(self, name: str) -> None:
        for it in list(self._by_account.get(name, ())):
            self._run(it, it.life.changed(it.now_us()))

    def store_is_back(self) -> None:
        waiting, self._awaiting_store = self._awaiting_store, {}
        for it in waiting:
            self._run(it, it.life.changed(it.now_us()))

    def payer_of(self, call_id: str) -> str:
        it = self._driven.get(call_id)
        return it.life.call.parties.account if it else ""

    def hang_up(self, call_id: str) -> bool:
        it = self._driven.get(call_id)
        if it is None or it.life.end or it.life.state is ASKED or not it.life.watched:
            return False
        if self._rules.is_emergency(it.life.call):
            raise ConflictError(f"{call_id!r} is an emergency call, which rater never ends.")
        self._run(it, it.life.cut(it.now_us(), BY_OPERATOR))
        return True

    async def stop(self) -> None:
        """Settle or spool the calls that have ended. The others stay with the switch's timers."""
        while self.recovery.unsettled:
            await asyncio.sleep(0.01)
        self.abandon()
        await self._ledger.idle()

    def abandon(self) -> None:
        for it in list(self._driven.values()):
            for asker in it.askers:
                asker.cancel()
            it.next_leg = None
            self._forget(it)
        for task in self._tasks:
            task.cancel()

    def _meet(self, leg: Leg) -> _Driven:
        key = call_id(leg.switch, leg.id)
        it = self._driven.get(key)
        if it is None:
            return self._begin(key, leg, self.switches.get(leg.switch))
        if it.life.end and self._ended_ids.is_used(key, leg):
            it.next_leg = leg
            return it  # which takes no more events
        it.leg = leg  # a new object after a reconnect
        if leg.parties != it.reported and not leg.picked_up and it.life.work is not FIND_PAYER:
            if it.life.state is RINGING and leg.parties.endpoint != it.reported.endpoint:
                self._run(it, it.life.sent_on())
                return self._begin(key, leg, it.switch, it.life)
            it.reported = leg.parties
            it.life.redirected(self._payers.keep(it.life.call, leg.parties))
            self._count_on_trunk(it.life.call)
        return it

    def _begin(self, key: str, leg: Leg, switch: Switch | None, before: LiveCall | None = None) -> _Driven:
        dialled_us = leg.dialled_us or leg.answered_us
        call = Call(
            id=key,
            switch=leg.switch,
            parties=self._payers.find(leg.parties, leg.switch, leg.answered_us or dialled_us),
            origin=(leg.parties.direction == "in" and leg.id) or leg.origin,
            source="live" if switch else "api",
            dialled_us=dialled_us,
            answered_us=leg.answered_us,
            own_id=second_id(key, dialled_us) if self._ended_ids.is_used(key, leg) else "",
        )
        state = TALKING if leg.answered_us else RINGING if leg.id else ASKED
        # A switch's own ids are unique, so the store would still know this one. A client's may not be.
        is_new = switch is not None and abs(now_us() - dialled_us) < _TRUST_US
        life = LiveCall(
            self._rules, call, state, time.monotonic() + TRUST_SECONDS if is_new else 0, leg.picked_up
        )
        it = self._driven[key] = _Driven(life, leg, switch)
        self.calls[key] = life
        self._count_on_trunk(life.call)
        self._run(it, life.begin(before))
        if not life.work:
            self._enrol(it)
        return it

    def _count_on_trunk(self, call: Call) -> None:
        router = self._rules.router
        if router and router.limited and call.parties.direction == "out":
            router.occupy(authorisation_id(call.switch, call.origin), "")
            router.occupy(call.id, call.parties.trunk)

    def _enrol(self, it: _Driven) -> None:
        if it.life.watched and it.life.state is not ASKED:
            self._by_account.setdefault(it.life.call.parties.account, {})[it] = None

    def _listen(self, it: _Driven) -> asyncio.Future[Verdict]:
        asker: asyncio.Future[Verdict] = asyncio.get_running_loop().create_future()
        it.askers.append(asker)
        return asker

    def _lost(self, key: str, alive_us: int) -> None:
        if it := self._driven.get(key):
            self._end(it, 0, alive_us, True)

    def _end(self, it: _Driven, answered_us: int, ended_us: int, estimated: bool) -> None:
        commands = it.life.ended(it.now_us(), answered_us, ended_us, estimated)
        if it.life.end and it.life.state is not SETTLED:
            self.recovery.unsettled[it.life.call.id] = it.life.end.ended_us
        self._run(it, commands)

    def _run(self, it: _Driven, commands: Commands) -> None:
        if commands and self._driven.get(it.life.call.id) is it:
            for command in commands:
                self._commands[command](it)

    def _spawn(self, work: Coroutine[object, object, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    # One method for each `Command`.

    def _find_payer(self, it: _Driven) -> None:
        async def find() -> None:
            call, stored = it.life.call, None
            if it.life.state is SETTLED:
                return
            with suppress(StoreDownError):  # then we decide on what we know
                if it.leg.picked_up:
                    stored = await self.recovery.find_reserved(call.id)
                if not (stored or call.parties.account or self._ledger.outage):
                    await self._payers.directory.sync()
            it.reported = it.leg.parties
            parties = self._payers.find(it.reported, call.switch, call.answered_us or call.dialled_us)
            if not it.life.watched:
                parties = await self.used_ids.first_payer(call.id, parties)
                if it.reported is not it.leg.parties:  # another request came meanwhile
                    it.reported = it.leg.parties
                    parties = self._payers.keep(replace(call, parties=parties), it.reported)
            # What we saw when it was dialled beats what a listing can tell.
            commands = it.life.payer_found(
                it.now_us(), stored or replace(call, parties=parties), bool(stored)
            )
            if self._driven.get(call.id) is it:
                self._enrol(it)
            self._run(it, commands)

        self._spawn(find())

    def _run_step(self, it: _Driven) -> None:
        self._ledger.submit(
            it.life.call.parties.account, partial(self._step, it), partial(self._step_done, it)
        )

    def _step(self, it: _Driven, wallet: Wallet) -> Grant | Settled | None:
        began = time.monotonic()
        outcome = it.life.step(wallet, it.now_us(), now_us(), began)
        if it.life.end and outcome is not None:
            self._metrics.rating_seconds.observe(time.monotonic() - began)
        return outcome

    def _step_done(self, it: _Driven, outcome: Grant | Settled | Exception | None) -> None:
        self._run(it, it.life.step_done(it.now_us(), outcome))

    def _ask_archive(self, it: _Driven) -> None:
        async def ask() -> None:
            trusted_until = time.monotonic() + TRUST_SECONDS
            try:
                outcome: bool | Exception = await self._late.archived(it.life.call.cdr_id) is not None
            except StoreDownError as error:
                outcome = error
            self._run(it, it.life.archive_answered(it.now_us(), outcome, trusted_until))

        self._spawn(ask())

    def _settle_late(self, it: _Driven) -> None:
        async def settle() -> None:
            try:
                self._step_done(it, Settled.NOW if await self._late.settle(it.life.as_ended()) else None)
            except Exception as error:
                self._step_done(it, error)

        self._spawn(settle())

    def _spool(self, it: _Driven) -> None:
        self._late.add(it.life.as_ended(), lambda: self._run(it, it.life.close()))

    def _set_timer(self, it: _Driven) -> None:
        self.switches[it.leg.switch].set_deadline(it.leg, it.life.deadline_us)

    def _clear_timer(self, it: _Driven) -> None:
        self.switches[it.leg.switch].clear_deadline(it.leg)

    def _hang_up(self, it: _Driven) -> None:
        self.switches[it.leg.switch].hang_up(it.leg)

    def _refuse(self, it: _Driven) -> None:
        self.switches[it.leg.switch].refuse(it.leg)

    def _wake(self, it: _Driven) -> None:
        # An alarm costs more to move than to let ring early, and most calls end before either.
        wake_us = it.life.wake_us
        if wake_us and not (it.alarm and it.alarm_us <= wake_us):
            if it.alarm:
                it.alarm.cancel()
            delay = max(0, wake_us - it.now_us()) / SECOND_US
            it.alarm, it.alarm_us = asyncio.get_running_loop().call_later(delay, self._woke, it), wake_us

    def _woke(self, it: _Driven) -> None:
        it.alarm = None
        if it.life.wake_us == it.alarm_us:
            self._run(it, it.life.woke(it.now_us(), it.link))
        else:
            self._wake(it)

    def _reply(self, it: _Driven) -> None:
        router, life = self._rules.router, it.life
        if router and router.limited and not life.call.parties.trunk and life.verdict.routes:
            router.occupy(life.call.id, life.verdict.routes[0].trunk)  # until its leg says where it went
        while it.askers:
            if not (asker := it.askers.pop()).done():
                asker.set_result(it.life.verdict)

    def _release(self, it: _Driven) -> None:
        # If this fails, the sweep frees it.
        call = it.life.call
        self._ledger.submit_unhurried(call.parties.account, lambda wallet: wallet.release(call.id))

    def _end_ringing(self, it: _Driven) -> None:
        for other in list(self._by_account[it.life.call.parties.account]):
            self._run(other, other.life.credit_ran_out(other.now_us(), it.life.grant or Grant()))

    def _await_store(self, it: _Driven) -> None:
        self._awaiting_store[it] = None

    def _count_refusal(self, it: _Driven) -> None:
        life = it.life
        self._metrics.refusals.labels(life.reason).inc()
        if life.state is not ASKED:
            details = {"call": life.call.id, "account": life.call.parties.account, "reason": life.reason}
            log.info("call refused", extra=details)

    def _forget(self, it: _Driven) -> None:
        call = it.life.call
        del self._driven[call.id], self.calls[call.id]
        self.recovery.unsettled.pop(call.id, None)
        self._awaiting_store.pop(it, None)
        if self._rules.router:
            self._rules.router.occupy(call.id, "")
        if it.alarm:
            it.alarm.cancel()
        peers = self._by_account.get(call.parties.account)
        if peers is not None:
            peers.pop(it, None)
            if not peers:
                del self._by_account[call.parties.account]
        if leg := it.next_leg:
            (self.ended if leg.ended_us else self.answered if leg.answered_us else self.dialled)(leg)
