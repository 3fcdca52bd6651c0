"""Acts on what the ledger decided for a call: keeps its timer, asks for more in time, or ends it."""

import logging
from collections.abc import Callable

from rater.charging.call import LIMIT_REACHED, NO_CREDIT
from rater.charging.granting import Grant, grant_offline
from rater.charging.rules import Rules
from rater.charging.session import UNKNOWN_DEADLINE, Session
from rater.ledger.directory import Directory
from rater.monitoring.metrics import Metrics
from rater.units.times import SECOND_US, started_seconds

log = logging.getLogger(__name__)

_YIELD_US = 2 * SECOND_US


class Enforcer:
    def __init__(
        self, directory: Directory, rules: Rules, metrics: Metrics, advance: Callable[[Session], None]
    ) -> None:
        self.by_account: dict[str, set[Session]] = {}
        self.offline: set[Session] = set()  # decided without the store
        self._directory = directory
        self._rules = rules
        self._metrics = metrics
        self._advance = advance

    def add(self, session: Session) -> None:
        self.by_account.setdefault(session.call.account, set()).add(session)

    def remove(self, session: Session) -> None:
        session.stop_timer()
        self.offline.discard(session)
        peers = self.by_account.get(session.call.account)
        if peers is not None:
            peers.discard(session)
            if not peers:
                del self.by_account[session.call.account]

    def apply(self, session: Session, given: Grant) -> None:
        call = session.call
        if given.refusal:
            self._refuse(session, given.refusal)
            return
        session.admitted, session.granted, session.short = True, given.seconds, given.short
        session.claims = given.claims
        call.answered_us = given.answered_us or call.answered_us
        if given.had_timer and not session.deadline_us:
            session.deadline_us = UNKNOWN_DEADLINE
        if given.short or call.unchecked:
            now_us = session.switch.now_us()
            if given.seconds is None or given.seconds >= started_seconds(call.answered_us, now_us):
                call.unchecked = False
            if given.short and given.seconds is not None and call.answered_us:
                left_us = call.answered_us + given.seconds * SECOND_US - now_us
                if left_us <= 0:
                    session.end(given.short)
                    return
                if left_us < _YIELD_US:
                    self._end_ringing(call.account, given)
        session.guard()

    def apply_offline(self, session: Session) -> None:
        call = session.call
        self.offline.add(session)
        now_us = session.switch.now_us()
        given = grant_offline(self._rules, self._directory.accounts.get(call.account), call, now_us)
        if given.short and session.admitted:
            session.short = given.short
            # It keeps the time it has. A call that nothing limited so far is not cut by our outage.
            if session.granted is None or given.refusal or now_us < session.renew_us:
                if session.deadline_us == UNKNOWN_DEADLINE:
                    session.guard()
                return
        if given.refusal:
            self._refuse(session, given.refusal)
            return
        session.admitted, session.granted = True, given.seconds
        call.unchecked = call.unchecked or bool(given.short)
        session.guard()

    def wake(self, session: Session) -> None:
        session.timer = None
        call = session.call
        if call.cut:
            session.end(call.cut)
        elif not session.switch.connected:
            return  # the next listing takes it up again
        elif not call.answered_us:
            session.guard()
        elif session.switch.now_us() > session.deadline_us > 0 and session.short in (
            NO_CREDIT,
            LIMIT_REACHED,
        ):
            session.end(session.short)
        else:
            # Without the store's word we leave the end to the switch: another daemon may have renewed it.
            session.beyond = 0 if call.unchecked else session.granted or 0
            session.wait_for_credit(session.switch.now_us())
            self._advance(session)

    def _refuse(self, session: Session, reason: str) -> None:
        self._metrics.refusals.labels(reason).inc()
        log.info(
            "call refused", extra={"call": session.call.id, "account": session.call.account, "reason": reason}
        )
        session.end(reason)

    def _end_ringing(self, account: str, given: Grant) -> None:
        """The last credit goes to a conversation in progress, not to a phone that rings."""
        for other in self.by_account.get(account, ()):
            call = other.call
            if not (call.answered_us or call.ended_us or call.cut or given.lacks.isdisjoint(other.claims)):
                self._refuse(other, given.short)
