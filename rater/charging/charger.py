"""Turns leg events into ledger steps, whose outcome the `Enforcer` acts on.

Every event, timer and account change leads to `_advance`, which runs one step for the call as it then
stands: a grant while it lasts, the settlement once it has ended. Steps are idempotent, so it does no
harm to advance too often, or for two daemons to do the same.
"""

import asyncio
import time
from collections.abc import Coroutine, Set
from functools import partial

from rater.charging.call import BY_OPERATOR, Call, call_id
from rater.charging.enforcer import Enforcer
from rater.charging.granting import Grant, grant
from rater.charging.late import TRUST_SECONDS, LateCalls
from rater.charging.payers import Payers
from rater.charging.recovery import Recovery
from rater.charging.rules import Rules
from rater.charging.session import UNKNOWN_DEADLINE, Session
from rater.charging.settling import Settled, settle
from rater.charging.tickets import Tickets
from rater.errors import ConflictError, StoreDownError
from rater.ledger.ledger import Ledger
from rater.ledger.wallet import Wallet
from rater.monitoring.metrics import Metrics
from rater.switch.legs import Leg, Switch
from rater.units.times import SECOND_US, now_us

_TRUST_US = int(TRUST_SECONDS * SECOND_US)


class Charger:
    """The `LegSink` of every switch."""

    def __init__(
        self, ledger: Ledger, payers: Payers, rules: Rules, late: LateCalls, metrics: Metrics
    ) -> None:
        self.switches: dict[str, Switch] = {}
        self.sessions: dict[str, Session] = {}
        self.tickets = Tickets(ledger, payers, rules, self.switches, metrics)
        self.recovery = Recovery(ledger, late, self.switches, self.sessions, self._lost, rules.settings)
        self._ledger = ledger
        self._payers = payers
        self._rules = rules
        self._late = late
        self._metrics = metrics
        self._enforcer = Enforcer(payers.directory, rules, metrics, self._advance)
        self._tasks: set[asyncio.Task[None]] = set()

    def dialled(self, leg: Leg) -> None:
        self._advance(self._session(leg))

    def answered(self, leg: Leg) -> None:
        session = self._session(leg)
        call = session.call
        if call.ended_us:
            return
        call.answered_us = call.answered_us or leg.answered_us
        if call.cut:
            session.end(call.cut)
        elif session.granted is not None and not leg.picked_up:
            session.guard()
        self._advance(session)

    def ended(self, leg: Leg) -> None:
        session = self._session(leg)
        session.call.answered_us = session.call.answered_us or leg.answered_us
        self._finish(session, leg.ended_us, leg.estimated)

    def timer_lost(self, leg: Leg) -> None:
        session = self.sessions.get(call_id(leg.switch, leg.id))
        if session and session.deadline_us and not session.call.ended_us:
            session.deadline_us = UNKNOWN_DEADLINE
            session.guard()

    def is_line(self, switch: str, endpoint: str) -> bool:
        return bool(self._payers.directory.by_endpoint(switch, endpoint, now_us()))

    def caller_gone(self, switch: str, channel_id: str) -> None:
        self.tickets.release(switch, channel_id)

    def listed(self, switch: str, channel_ids: Set[str], asked_us: int) -> None:
        if self.recovery.is_new_link(switch):
            # Commands were dropped while the link was down.
            for session in self.sessions.values():
                if session.leg.switch == switch and session.leg.id in channel_ids and session.deadline_us:
                    session.deadline_us = UNKNOWN_DEADLINE
                    self._advance(session)
        self._spawn(self.recovery.reconcile(switch, channel_ids, asked_us))

    def account_changed(self, name: str) -> None:
        for session in self._enforcer.by_account.get(name, ()):
            self._advance(session)

    def store_is_back(self) -> None:
        offline, self._enforcer.offline = self._enforcer.offline, set()
        for session in offline:
            self._advance(session)

    def hang_up(self, call_id: str) -> bool:
        session = self.sessions.get(call_id)
        if session is None or session.call.ended_us:
            return False
        if self._rules.is_emergency(self._payers.directory.accounts.get(session.call.account), session.call):
            raise ConflictError(f"{call_id!r} is an emergency call, which rater never ends.")
        session.end(BY_OPERATOR)
        return True

    async def stop(self) -> None:
        """Settle or spool the calls that have ended. The others stay with the switch's timers."""
        while any(session.call.ended_us for session in self.sessions.values()):
            await asyncio.sleep(0.01)
        self.abandon()
        await self._ledger.idle()

    def abandon(self) -> None:
        for session in self.sessions.values():
            session.stop_timer()
        self.sessions.clear()
        self.tickets.forget()
        for task in self._tasks:
            task.cancel()

    def _session(self, leg: Leg) -> Session:
        key = call_id(leg.switch, leg.id)
        session = self.sessions.get(key)
        if session is not None:
            session.leg = leg  # a new object after a reconnect
            return session
        call = Call(
            id=key,
            switch=leg.switch,
            trunk=leg.parties.trunk,
            number=leg.parties.number,
            caller=leg.parties.caller,
            origin=leg.origin,
            dialled_us=leg.dialled_us or leg.answered_us,
            answered_us=leg.answered_us,
            picked_up=leg.picked_up,
        )
        session = self.sessions[key] = Session(leg, self.switches[leg.switch], call, self._enforcer.wake)
        if abs(now_us() - call.dialled_us) < _TRUST_US:
            session.trusted_until = time.monotonic() + TRUST_SECONDS
        if not leg.picked_up and self._payers.assign(
            call, leg.parties.account_code, leg.parties.endpoint, leg.parties.payer_number
        ):
            self._enrol(session)
        else:
            session.busy = True
            self._spawn(self._find_payer(session))
        return session

    async def _find_payer(self, session: Session) -> None:
        call, leg = session.call, session.leg
        held = None
        try:
            if leg.picked_up:
                held = await self.recovery.find_hold(call.id)
            if held is None and not self._ledger.outage:
                await self._payers.directory.sync()  # the account may be brand new
        except StoreDownError:
            pass  # decide on what we know
        self._payers.assign(call, leg.parties.account_code, leg.parties.endpoint, leg.parties.payer_number)
        if held:
            # What we saw when it was dialled beats what a listing can tell.
            held.answered_us = held.answered_us or call.answered_us
            held.ended_us, held.estimated, held.cut = call.ended_us, call.estimated, call.cut
            session.call, session.admitted = held, True
        else:
            call.unchecked = leg.picked_up and bool(call.answered_us)
        self._enrol(session, bool(held))
        session.busy = False
        self._advance(session)

    def _enrol(self, session: Session, known: bool = False) -> None:
        if not known:
            self._payers.note_on_net(
                session.call, not session.leg.parties.trunk, session.leg.parties.called_endpoint
            )
        self._enforcer.add(session)

    def _lost(self, session: Session, alive_us: int) -> None:
        self._finish(session, max(alive_us, session.call.answered_us, session.call.dialled_us), True)

    def _finish(self, session: Session, ended_us: int, estimated: bool) -> None:
        if not session.call.ended_us:
            session.call.ended_us, session.call.estimated = ended_us, estimated
            session.stop_timer()
            self.recovery.unsettled.add(session)
            self._advance(session)

    def _advance(self, session: Session) -> None:
        if session.busy:
            session.again = True
        elif session.call.ended_us or not session.call.cut:
            session.busy, session.again = True, False
            self._ledger.submit(
                session.call.account, partial(self._step, session), partial(self._done, session)
            )

    def _step(self, session: Session, wallet: Wallet) -> Grant | Settled | None:
        """None if only the archive can tell whether the call was charged before."""
        call = session.call
        session.again = False
        if (
            call.id not in wallet.holds
            and (call.answered_us or not call.ended_us)
            and time.monotonic() > session.trusted_until
            and not wallet.seen(call.id)
        ):
            return None
        if not call.ended_us:
            now = session.switch.now_us()
            return grant(wallet, self._rules, call, now, beyond=session.beyond, pinned=session.pinned)
        began = time.perf_counter()
        outcome = settle(wallet, self._rules, call, now_us(), session.pinned)
        self._metrics.rating_seconds.observe(time.perf_counter() - began)
        return outcome

    def _done(self, session: Session, outcome: Grant | Settled | Exception | None) -> None:
        call = session.call
        if self.sessions.get(call.id) is not session:
            return
        if isinstance(outcome, Grant):
            if outcome.settled and not call.ended_us:
                self._forget(session)
                return
            if not call.ended_us and not call.cut:
                self._enforcer.apply(session, outcome)
        elif call.ended_us:
            if isinstance(outcome, Settled) and (outcome != Settled.BEFORE_BY_ESTIMATE or call.estimated):
                self._forget(session)
            else:
                self._late.add(call, partial(self._forget, session))
            return
        elif outcome is None:
            self._spawn(self._ask_archive(session))
            return
        elif not call.cut:
            self._enforcer.apply_offline(session)
        session.busy = False
        if session.again:
            self._advance(session)

    async def _ask_archive(self, session: Session) -> None:
        trusted_until = time.monotonic() + TRUST_SECONDS
        try:
            charged = await self._late.archived(session.call.id)
        except StoreDownError as error:
            self._done(session, error)
            return
        session.trusted_until, session.again = 0 if charged else trusted_until, True
        if charged:
            self._done(session, Grant(settled=True))
        else:
            session.busy = False
            self._advance(session)

    def _forget(self, session: Session) -> None:
        if self.sessions.get(session.call.id) is session:
            del self.sessions[session.call.id]
        self._enforcer.remove(session)
        self.recovery.unsettled.discard(session)

    def _spawn(self, work: Coroutine[object, object, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
