"""Turns leg events into ledger steps, and their outcome into commands for the switch.

Every event, timer and account change leads to `_advance`, which runs one step for the call as it then
stands: a grant while it lasts, the settlement once it has ended. Steps are idempotent, so it does no
harm to advance too often, or for two daemons to do the same.
"""

import asyncio
import logging
import time
from collections.abc import Coroutine, Set
from functools import partial

from rater.charging.call import BY_OPERATOR, LIMIT_REACHED, NO_CREDIT, NOT_RENEWED, Call, call_id
from rater.charging.granting import Grant, grant, grant_offline
from rater.charging.late import TRUST_SECONDS, LateCalls
from rater.charging.payers import Payers
from rater.charging.recovery import Recovery
from rater.charging.rules import Rules
from rater.charging.session import UNKNOWN_DEADLINE, Session
from rater.charging.settling import Settled, settle
from rater.charging.tickets import Tickets
from rater.errors import StoreDownError
from rater.ledger.book import Book
from rater.ledger.ledger import Ledger
from rater.metrics import Metrics
from rater.switch.legs import Leg, Switch
from rater.times import SECOND_US, now_us, started_seconds

log = logging.getLogger(__name__)

_TRUST_US = int(TRUST_SECONDS * SECOND_US)
_YIELD_US = 2 * SECOND_US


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
        self._by_account: dict[str, set[Session]] = {}
        self._offline: set[Session] = set()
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
        for session in self._by_account.get(name, ()):
            self._advance(session)

    def store_is_back(self) -> None:
        offline, self._offline = self._offline, set()
        for session in offline:
            self._advance(session)

    def hang_up(self, call_id: str) -> bool:
        session = self.sessions.get(call_id)
        if session is None or session.call.ended_us:
            return False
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
            trunk=leg.trunk,
            number=leg.number,
            caller=leg.caller,
            origin=leg.origin,
            dialled_us=leg.dialled_us or leg.answered_us,
            answered_us=leg.answered_us,
            picked_up=leg.picked_up,
        )
        session = self.sessions[key] = Session(leg, self.switches[leg.switch], call, self._wake)
        if abs(now_us() - call.dialled_us) < _TRUST_US:
            session.trusted_until = time.monotonic() + TRUST_SECONDS
        if not leg.picked_up and self._payers.assign(call, leg.account_code, leg.endpoint, leg.payer_number):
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
        self._payers.assign(call, leg.account_code, leg.endpoint, leg.payer_number)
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
            self._payers.note_on_net(session.call, not session.leg.trunk, session.leg.called_endpoint)
        self._by_account.setdefault(session.call.account, set()).add(session)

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

    def _step(self, session: Session, book: Book) -> Grant | Settled | None:
        """None if only the archive can tell whether the call was charged before."""
        call = session.call
        session.again = False
        if (
            call.id not in book.holds
            and (call.answered_us or not call.ended_us)
            and time.monotonic() > session.trusted_until
            and not book.seen(call.id)
        ):
            return None
        if not call.ended_us:
            now = session.switch.now_us()
            return grant(book, self._rules, call, now, beyond=session.beyond, pinned=session.pinned)
        began = time.perf_counter()
        outcome = settle(book, self._rules, call, now_us(), session.pinned)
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
                self._apply(session, outcome)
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
            self._go_offline(session)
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

    def _apply(self, session: Session, given: Grant) -> None:
        call = session.call
        if given.refusal:
            self._refuse(session, given.refusal)
            return
        session.admitted, session.granted, session.short = True, given.seconds, given.short
        call.answered_us = given.answered_us or call.answered_us
        if given.had_timer and not session.deadline_us:
            session.deadline_us = UNKNOWN_DEADLINE
        now = session.switch.now_us()
        if given.seconds is not None and call.answered_us:
            left_us = call.answered_us + given.seconds * SECOND_US - now
            if given.short and left_us <= 0:
                session.end(given.short)
                return
            if given.short in (NO_CREDIT, LIMIT_REACHED) and left_us < _YIELD_US:
                self._end_ringing(call.account, given.short)
        if call.unchecked and (
            given.seconds is None or given.seconds >= started_seconds(call.answered_us, now)
        ):
            call.unchecked = False
        session.guard()

    def _refuse(self, session: Session, reason: str) -> None:
        self._metrics.refusals.labels(reason).inc()
        log.info(
            "call refused", extra={"call": session.call.id, "account": session.call.account, "reason": reason}
        )
        session.end(reason)

    def _end_ringing(self, account: str, reason: str) -> None:
        """The last credit goes to a conversation in progress, not to a phone that rings."""
        for other in self._by_account.get(account, ()):
            if other.granted and not (other.call.answered_us or other.call.ended_us or other.call.cut):
                self._refuse(other, reason)

    def _go_offline(self, session: Session) -> None:
        call = session.call
        self._offline.add(session)
        now = session.switch.now_us()
        given = grant_offline(self._rules, self._payers.directory.accounts.get(call.account), call, now)
        if given.short and session.admitted:
            session.short = given.short
            # It keeps the time it has. A call that nothing limited so far is not cut by our outage.
            if session.granted is None or given.refusal or now < session.renew_us:
                if session.deadline_us == UNKNOWN_DEADLINE:
                    session.guard()
                return
        if given.refusal:
            self._refuse(session, given.refusal)
            return
        session.admitted, session.granted = True, given.seconds
        call.unchecked = call.unchecked or bool(given.short)
        session.guard()

    def _wake(self, session: Session) -> None:
        session.timer = None
        if not session.switch.connected:
            if session.call.cut:
                session.end(session.call.cut)
            return  # `listed` takes it up again
        now = session.switch.now_us()
        if session.call.cut:
            session.end(session.call.cut)
        elif not session.call.answered_us:
            session.guard()
        elif now > session.deadline_us > 0:
            session.end(session.short or NOT_RENEWED)
        else:
            # Time that was let run unreserved is not in the hold.
            session.beyond = 0 if session.call.unchecked else session.granted or 0
            session.wait_for_credit(now)
            self._advance(session)

    def _forget(self, session: Session) -> None:
        session.stop_timer()
        if self.sessions.get(session.call.id) is session:
            del self.sessions[session.call.id]
        self._offline.discard(session)
        self.recovery.unsettled.discard(session)
        peers = self._by_account.get(session.call.account)
        if peers is not None:
            peers.discard(session)
            if not peers:
                del self._by_account[session.call.account]

    def _spawn(self, work: Coroutine[object, object, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
