"""The life of a call: its states, and all that moves it from one to the next. No I/O and no clock.

Each public method of `LiveCall` is an event. It is given the switch's time, and returns the commands
that `driver.py` then runs. The outcome of a command comes back as another event.

Three rules keep the money safe:

- Whatever happens leads to one ledger step for the call as it then stands: a grant while it lasts, the
  settlement once it has ended. Steps are idempotent, so one too many, or a second daemon, does no harm.
- The switch holds a timer for every call that needs credit. While the call rings, it is kept one grant
  ahead of now; from the answer it is the end of the paid time. So our death leaves no call unguarded.
- With the store down, `_decide_offline` decides. With the link down, the switch's timer does.
"""

from enum import StrEnum, auto

from msgspec.structs import replace

from rater.charging.fee_posting import post_due_fees
from rater.charging.granting import MIN_SLICE_SECONDS, Grant, grant, grant_offline
from rater.charging.reasons import LIMIT_REACHED, NO_CREDIT
from rater.charging.rules import PinnedPrice, Rules
from rater.charging.settling import Settled, settle
from rater.ledger.calls import Call, EndedCall
from rater.ledger.wallet import Wallet
from rater.rating.parties import Parties
from rater.switch.legs import Verdict
from rater.units.times import SECOND_US, started_seconds


class State(StrEnum):
    ASKED = auto()  # the dialplan asks before it dials; the leg will take over what is reserved
    RINGING = auto()
    TALKING = auto()
    ENDING = auto()  # we have told the switch to end it, and say so again until it has
    ENDED = auto()  # and is not yet charged
    SETTLED = auto()  # or safe on disk, or left to another daemon: we forget it


ASKED, RINGING, TALKING, ENDING, ENDED, SETTLED = State

# An event that a state does not list leaves it as it is.
TRANSITIONS = {
    ASKED: {"close": SETTLED},
    RINGING: {"answer": TALKING, "cut": ENDING, "hangup": ENDED, "close": SETTLED},
    TALKING: {"cut": ENDING, "hangup": ENDED, "close": SETTLED},
    ENDING: {"ask again": RINGING, "hangup": ENDED, "close": SETTLED},
    ENDED: {"close": SETTLED},
    SETTLED: {},
}


class Command(StrEnum):
    # These five are work. A call has one under way at most, until the event that is named.
    FIND_PAYER = auto()  # `payer_found`
    RUN_STEP = auto()  # run `step` in the ledger; `step_done`
    ASK_ARCHIVE = auto()  # was this id charged long ago? `archive_answered`
    SETTLE_LATE = auto()  # settle it with the archive's help; `step_done`
    SPOOL = auto()  # put it on disk, to be settled when the store is back; `close`

    SET_TIMER = auto()  # on the switch, to `deadline_us`
    CLEAR_TIMER = auto()
    HANG_UP = auto()
    REFUSE = auto()  # hang up a leg that still rings
    WAKE = auto()  # `woke` at `wake_us`, in place of any earlier one; 0 is never
    REPLY = auto()  # give `verdict` to those who asked
    RELEASE = auto()  # free the reservation
    END_RINGING = auto()  # `credit_ran_out` for the account's other calls
    AWAIT_STORE = auto()  # `changed` once the store is back
    COUNT_REFUSAL = auto()
    FORGET = auto()


(
    FIND_PAYER, RUN_STEP, ASK_ARCHIVE, SETTLE_LATE, SPOOL, SET_TIMER, CLEAR_TIMER, HANG_UP, REFUSE, WAKE,
    REPLY, RELEASE, END_RINGING, AWAIT_STORE, COUNT_REFUSAL, FORGET,
) = Command  # fmt: skip
Commands = tuple[Command, ...]


class Timer(StrEnum):
    """What the switch holds for the leg."""

    NONE = auto()
    SET = auto()
    CLEARED = auto()
    UNKNOWN = auto()  # the dialplan or an earlier run may have set one, or our command may be lost


NONE, SET, CLEARED, UNKNOWN = Timer

# The dialplan asks just before it dials.
AUTHORISATION_SECONDS = 15
# A switch that asks over HTTP does so shortly before its time is up, and may repeat itself.
_AHEAD_SECONDS = 15
# FreeSWITCH's timer can fire 0.75 s early.
_MIN_LEAD_US = 2_500_000
# Long enough to restart the daemon or the store in.
_MAX_LEAD_US = 60 * SECOND_US
# A top-up, or the end of another call, may yet extend a call that was given no more.
_RETRY_US = 400_000
# Our own hangup is only the backstop for the switch's timer.
_BACKSTOP_US = 50_000
_REPEAT_HANGUP_US = 2 * SECOND_US
_LAST_CREDIT_US = 2 * SECOND_US


class LiveCall:
    __slots__ = (
        "_asking", "_link", "_outdated", "_picked_up", "_price", "_renew_us", "_rules", "_running_out",
        "_timer", "_trusted_until", "_unchecked", "call", "deadline_us", "end", "grant", "reason", "state",
        "wake_us", "watched", "work",
    )  # fmt: skip

    def __init__(self, rules: Rules, call: Call, state: State, trusted_until: float, picked_up: bool) -> None:
        self.call, self.state = call, state
        self.watched = call.source == "live"  # else it asks over HTTP, and moves its timer by itself
        self.work: Command | None = None
        self.grant: Grant | None = None  # the latest; None until the call is let through
        self.reason = ""  # why it is refused or cut
        self.end: EndedCall | None = None
        self.deadline_us = self.wake_us = self._renew_us = 0
        self._rules, self._price, self._timer, self._picked_up = rules, PinnedPrice(), NONE, picked_up
        self._trusted_until = trusted_until  # until then, the store alone knows if it was charged before
        self._outdated = False  # something happened after the work under way had begun
        self._running_out = 0  # the grant that the next step must pass
        self._unchecked = False  # it runs on no reservation
        self._asking = False
        self._link: int | None = None  # the connection on which the dialplan asked

    @property
    def verdict(self) -> Verdict:
        if self.end or self.reason or self.grant is None:
            return Verdict(False, "" if self.end else self.reason)
        return Verdict(
            True, self.grant.shortage, self.grant.seconds, self.grant.max_seconds, self.grant.routes
        )

    # What the switch says.

    def begin(self, before: "LiveCall | None", chosen_id: bool) -> Commands:
        """Only a lookup finds a brand-new account, who paid before a restart, or an id of long ago."""
        if before and before.deadline_us:
            self._timer = UNKNOWN
        if self.call.parties.account and self.watched and not (self._picked_up or chosen_id):
            return ()
        return self._start(FIND_PAYER)

    def asked(self, now_us: int, link: int | None) -> Commands:
        """The switch waits for a verdict. `link` numbers its connection, and is None while that is down."""
        self._asking, self._link = True, link
        if not self.watched and self._move("ask again"):
            self.reason = ""  # a refusal over HTTP holds for one request, or two daemons would disagree
            self._note_answer(0)
        if self.state is not ENDED and self._rules.is_emergency(self.call):
            router, call = self._rules.router, self.call
            self.grant = Grant(
                routes=router.emergency_routes(call.switch, call.parties.number) if router else None
            )
            return self.close()  # it waits for nothing, not even the store
        if self.state is ASKED:
            patience_us = int(self._rules.settings.authorise_deadline_seconds * SECOND_US)
            return (*self._wake(now_us + patience_us), *self.changed(now_us))
        return self.changed(now_us)

    def changed(self, now_us: int) -> Commands:
        """It was dialled, its account was changed, or the store is back."""
        if self.work:
            self._outdated = True
            return ()
        incoming = self.call.parties.direction == "in"
        if (
            incoming
            and not self.grant
            and self._rules.is_ignored(self.call.parties, self.call.answered_us or now_us, self.call.switch)
        ):
            self.grant = Grant()
            return self.close()  # and it begins anew at its next event, when a band may have a price
        if self.state is ASKED and self._link is None:
            # We would not see the call, and so could not charge it.
            return self._decide_offline(now_us) if self._asking else ()
        return self._reply(now_us) if self.state in (ENDING, SETTLED) else self._start(RUN_STEP)

    def redirected(self, parties: Parties) -> None:
        """Its answer, which follows, prices it anew."""
        if not self.call.answered_us:
            self.call = replace(self.call, parties=parties)

    def sent_on(self) -> Commands:
        """By another party, who pays from here. It begins anew, with this call as its `before`."""
        return (RELEASE, *self.close())

    def answered(self, now_us: int, answered_us: int, picked_up: bool) -> Commands:
        """After a gap (`picked_up`) our grant may be stale, so the timer then waits for the step."""
        if self.end:
            return ()
        self._note_answer(answered_us)
        if self.state is ENDING:
            return self.cut(now_us, self.reason)
        return (*(self._guard(now_us) if self._timer is SET and not picked_up else ()), *self.changed(now_us))

    def ended(self, now_us: int, answered_us: int, ended_us: int, estimated: bool) -> Commands:
        if self.state is ASKED:
            return (RELEASE, *self.close())
        if not self._move("hangup"):
            return ()
        if not (self.watched or estimated):
            self.call = replace(self.call, answered_us=answered_us)  # its end goes by what it says now
        self._note_answer(answered_us)
        if estimated:
            ended_us = max(ended_us, self.call.answered_us, self.call.dialled_us)
        self.end = EndedCall(call=self.call, ended_us=ended_us, estimated=estimated)
        return (*self._wake(0), *self.changed(now_us))

    def timer_lost(self, now_us: int) -> Commands:
        """The switch may have erased it, so it is set again before the store is asked."""
        at_once = self._timer is SET and self.state in (RINGING, TALKING) and now_us < self.deadline_us
        return (*((SET_TIMER,) if at_once else ()), *self.link_restored(now_us))

    def link_restored(self, now_us: int) -> Commands:
        """Our commands were dropped while it was down."""
        if self._timer is NONE or self.state not in (RINGING, TALKING):
            return ()
        self._timer = UNKNOWN
        return self.changed(now_us)

    # What we decide.

    def cut(self, now_us: int, reason: str) -> Commands:
        if self._move("cut"):
            self.reason = reason
        if self.state is not ENDING or not self.watched:
            return ()
        return (HANG_UP if self.call.answered_us else REFUSE, *self._wake(now_us + _REPEAT_HANGUP_US))

    def credit_ran_out(self, now_us: int, theirs: Grant) -> Commands:
        """For another call. The last credit goes to a conversation, not to a phone that rings."""
        if self.state is RINGING and self.grant and not theirs.lacks.isdisjoint(self.grant.reserved):
            return self._refuse(now_us, theirs.shortage)
        return ()

    def woke(self, now_us: int, link: int | None) -> Commands:
        self.wake_us = 0
        if self.state is ASKED and self._asking:
            return self._decide_offline(now_us)  # the store is too slow
        if self.state is ASKED:
            # After a gap it may have been dialled unseen: the leg takes it over, or the sweep frees it.
            return (RELEASE, *self.close()) if link is not None and link == self._link else self.close()
        if not self.watched:
            return self.close()  # it asks another daemon now, or the sweep will find it silent
        if self.state is ENDING:
            return self.cut(now_us, self.reason)
        if link is None or self.grant is None:
            return ()  # the next listing takes it up again
        if self.state is RINGING:
            return self._guard(now_us)
        overdue = self._timer is SET and now_us > self.deadline_us
        if overdue and self.grant.shortage in (NO_CREDIT, LIMIT_REACHED):
            return self.cut(now_us, self.grant.shortage)
        # Without the store's word we leave the end to the switch: another daemon may have renewed it.
        self._running_out = 0 if self._unchecked else self.grant.seconds or 0
        return (*self._wait_for_credit(now_us), *self.changed(now_us))

    def close(self) -> Commands:
        return (REPLY, FORGET) if self._move("close") else ()

    # Work, and its outcome.

    def payer_found(self, now_us: int, call: Call, reserved: bool) -> Commands:
        """If it was `reserved` for, `call` is as it was stored when it was dialled."""
        answered_us, self.call, self.work = self.call.answered_us, call, None
        self._note_answer(answered_us)
        if reserved:
            self.grant = Grant()
        else:
            self._unchecked = self._picked_up and bool(answered_us)
        return self.changed(now_us)

    def step(self, wallet: Wallet, now_us: int, wall_us: int, steady: float) -> Grant | Settled | None:
        """None if only the archive can tell whether the call was charged before."""
        call, rules, self._outdated = self.call, self._rules, False
        post_due_fees(wallet, rules, wall_us)
        if self.state is ASKED:
            return grant(wallet, rules, call, call.dialled_us, undialled=True)
        stored = wallet.reservations.get(call.id)
        doubtful = stored is None and steady > self._trusted_until
        if self.state is SETTLED or (
            doubtful and (call.answered_us or not self.end) and not wallet.seen(call.cdr_id)
        ):
            return None
        if self.end:
            return settle(wallet, rules, self.as_ended(), wall_us, self._price)
        more_than = self._running_out
        if stored and stored.granted and not self.watched:
            answered_us = stored.call.answered_us or call.answered_us
            if answered_us and stored.granted <= started_seconds(answered_us, now_us) + _AHEAD_SECONDS:
                more_than = stored.granted
        return grant(wallet, rules, call, now_us, more_than, self._price, picked_up=self._picked_up)

    def step_done(self, now_us: int, outcome: Grant | Settled | Exception | None) -> Commands:
        work, self.work = self.work, None
        if self.state is SETTLED:
            return ()
        if self.end and not isinstance(outcome, Grant):
            corrects = outcome is Settled.BEFORE_BY_ESTIMATE and not self.end.estimated
            if isinstance(outcome, Settled) and not corrects:
                return self.close()
            return self._start(
                SPOOL if isinstance(outcome, Exception) or work is SETTLE_LATE else SETTLE_LATE
            )
        if outcome is None:
            return self._start(ASK_ARCHIVE)
        commands: Commands = ()
        if isinstance(outcome, Grant) and outcome.settled and not self.end:
            return self._charged_before()
        if self.state in (RINGING, TALKING) or (self.state is ASKED and self._asking):
            commands = (
                self._apply(now_us, outcome) if isinstance(outcome, Grant) else self._decide_offline(now_us)
            )
        return (*commands, *(self.changed(now_us) if self._outdated else self._reply(now_us)))

    def archive_answered(self, now_us: int, outcome: bool | Exception, trusted_until: float) -> Commands:
        """`outcome` says if the id is there. With the archive down, a call not yet made counts as new."""
        if outcome is True and not self.end:
            return self._charged_before()
        if isinstance(outcome, Exception) and (self.watched or self.call.answered_us):
            return self.step_done(now_us, outcome)
        self.work, self._trusted_until = None, 0 if outcome is True else trusted_until
        return self.changed(now_us)

    def _charged_before(self) -> Commands:
        self.grant, self.reason = None, ""
        return self.close()

    def as_ended(self) -> EndedCall:
        assert self.end is not None
        refused = bool(self.reason) and self.grant is None and not self._unchecked
        return replace(self.end, call=self.call, unchecked=self._unchecked, refused=refused, cut=self.reason)

    def _apply(self, now_us: int, given: Grant) -> Commands:
        if given.refusal:
            return self._refuse(now_us, given.refusal)
        self.grant = given
        if given.answered_us != self.call.answered_us and given.answered_us:
            self.call = replace(self.call, answered_us=given.answered_us)  # as the first daemon saw it
            self._move("answer")
        if given.had_timer and self._timer is NONE:
            self._timer = UNKNOWN
        answered_us = self.call.answered_us
        if self._unchecked and (
            given.seconds is None or given.seconds >= started_seconds(answered_us, now_us)
        ):
            self._unchecked = False
        if given.shortage and given.seconds is not None and answered_us and self.watched:
            left_us = answered_us + given.seconds * SECOND_US - now_us
            if left_us <= 0:
                return self.cut(now_us, given.shortage)
            if left_us < _LAST_CREDIT_US:
                return (END_RINGING, *self._guard(now_us))
        return self._guard(now_us)

    def _decide_offline(self, now_us: int) -> Commands:
        """The store is down, so decide on the account as it was last seen.

        Bars and suspensions hold, and a call that needs no credit goes on. For one that does, `[charging]
        store_down` decides:

        - "refuse" refuses a call that has no grant yet. One that has keeps it: it may ring on, and from its
          answer it may talk until the switch's timer ends it, as no more can be granted.
        - "allow" grants a slice at a time with no reservation, and the call is owed in full.

        It asks again when the store is back. If it ends before that, it goes to disk (SPOOL).
        """
        is_under_way = self._picked_up or self.grant is not None  # so what stops only new calls spares it
        given = grant_offline(self._rules, self.call, now_us, is_under_way, self.state is ASKED, self._price)
        await_store: Commands = (AWAIT_STORE,) if self.watched and self.state is not ASKED else ()
        needs_credit = bool(given.shortage)
        if needs_credit and self.grant and (self.watched or not self._is_past_its_grant(now_us)):
            self.grant = replace(self.grant, shortage=given.shortage)
            # It stays as it is if nothing limited it so far, no more may be given, or no renewal is due.
            if self.grant.seconds is None or given.refusal or now_us < self._renew_us:
                return (*await_store, *(self._guard(now_us) if self._timer is UNKNOWN else ()))
        if given.refusal:
            commands = self._refuse(now_us, given.refusal)
        else:
            self.grant, self._unchecked = given, self._unchecked or needs_credit
            commands = self._guard(now_us)
        return (*await_store, *commands, *(self._reply(now_us) if self.state is ASKED else ()))

    def _is_past_its_grant(self, now_us: int) -> bool:
        """As far as we know: over HTTP, another daemon may have renewed it."""
        seconds, answered_us = self.grant and self.grant.seconds, self.call.answered_us
        return bool(seconds and answered_us and now_us >= answered_us + seconds * SECOND_US)

    def _refuse(self, now_us: int, reason: str) -> Commands:
        if self.state is ASKED:
            self.reason = reason
        return (COUNT_REFUSAL, *self.cut(now_us, reason))

    def _reply(self, now_us: int) -> Commands:
        if not self._asking or self.state in (ENDED, SETTLED):
            return ()
        self._asking = False
        if self.state is ASKED:
            return (REPLY, *self._wake(self.call.dialled_us + AUTHORISATION_SECONDS * SECOND_US))
        if self.grant is None:
            return self.close()  # nothing is reserved, and it may ask again
        silent_seconds = (self.grant.seconds or 0) + 3 * self._rules.settings.slice_seconds
        return (REPLY, *self._wake(now_us + silent_seconds * SECOND_US))

    def _guard(self, now_us: int) -> Commands:
        """Bring the switch's timer and our own in line with the grant."""
        if self.grant is None or self.state is ASKED or not self.watched:
            return ()
        if (seconds := self.grant.seconds) is None:
            if self._timer in (NONE, CLEARED):
                return self._wake(0)
            self._timer = CLEARED
            return (CLEAR_TIMER, *self._wake(0))
        if self.call.answered_us:
            deadline_us = self.call.answered_us + seconds * SECOND_US
            lead_us = min(_MAX_LEAD_US, max(_MIN_LEAD_US, (deadline_us - now_us) // 5))
        else:
            deadline_us = now_us + max(seconds, MIN_SLICE_SECONDS) * SECOND_US
            lead_us = max(_MIN_LEAD_US, (deadline_us - now_us) // 2)
        if self._timer is SET and deadline_us == self.deadline_us:
            return () if self.wake_us else self._wait_for_credit(now_us)
        self._timer, self.deadline_us, self._renew_us = SET, deadline_us, deadline_us - lead_us
        return (SET_TIMER, *self._wake(self._renew_us))

    def _wait_for_credit(self, now_us: int) -> Commands:
        left_us = self.deadline_us - now_us
        retry_us = max(_RETRY_US, abs(left_us) // 4)
        if left_us >= 0:
            retry_us = min(retry_us, left_us + _BACKSTOP_US)
        return self._wake(max(self._renew_us, now_us + min(retry_us, _MAX_LEAD_US // 4)))

    def _wake(self, at_us: int) -> Commands:
        was_us, self.wake_us = self.wake_us, at_us
        return () if was_us == at_us else (WAKE,)

    def _start(self, work: Command) -> Commands:
        self.work, self._outdated = work, False
        return (work,)

    def _note_answer(self, answered_us: int) -> None:
        if answered_us and not self.call.answered_us:
            self.call = replace(self.call, answered_us=answered_us)
        if self.call.answered_us:
            self._move("answer")

    def _move(self, event: str) -> bool:
        state = TRANSITIONS[self.state].get(event)
        if state:
            self.state = state
        return state is not None
