"""The ledger step at hangup: charge the leg once, and give back the rest of its reservation."""

from enum import Enum, auto

from rater.charging import notices
from rater.charging.booking import enter, priced_cdr, unpriced_cdr
from rater.charging.call import NOT_RENEWED, Call, estimate_mark, ticket_id
from rater.charging.granting import ran_unlimited
from rater.charging.meter import Meter
from rater.charging.rules import Pinned, Rules, usage_of
from rater.errors import NoPriceError
from rater.ledger.wallet import Wallet
from rater.units.times import SECOND_US, started_seconds

# The switch's timer and our hangup take a moment. Without this, a 60/60 call that we cut would start a
# new minute.
CUT_DELAY_SECONDS = 2


class Settled(Enum):
    NOW = auto()
    BEFORE = auto()
    BEFORE_BY_ESTIMATE = auto()
    NOT_ANSWERED = auto()


def settle(wallet: Wallet, rules: Rules, call: Call, now_us: int, pinned: Pinned | None = None) -> Settled:
    hold = wallet.holds.get(call.id)
    answered_us = (hold and hold.answered_us) or call.answered_us
    if not answered_us:
        wallet.drop_hold(call.id)
        return Settled.NOT_ANSWERED
    if hold is None and wallet.seen(call.id):
        return Settled.BEFORE_BY_ESTIMATE if wallet.seen(estimate_mark(call.id)) else Settled.BEFORE

    # A leg that ended before its first step still has what the dialplan was granted for it.
    hold = hold or (None if call.refused else wallet.tickets.get(ticket_id(call.switch, call.origin)))
    granted = hold.granted if hold else 0 if call.refused else None
    ended_us = max(call.ended_us, answered_us)
    if call.estimated and granted is not None and not call.unchecked:
        ended_us = min(ended_us, answered_us + granted * SECOND_US)
    elapsed = started_seconds(answered_us, ended_us)
    # Nothing remembers that an outage let an API call pass its reservation, but it can have.
    unchecked = call.unchecked or (call.source == "api" and rules.settings.store_down == "allow")
    in_full = ran_unlimited(hold) or (
        unchecked and (granted is None or elapsed > granted + CUT_DELAY_SECONDS)
    )
    usage = usage_of(call, answered_us, elapsed)
    try:
        meter = rules.meter(wallet, call.line, usage, hold.claims if hold else {}, pinned)
        usage.quantity = elapsed if in_full else chargeable(meter, elapsed, granted)
        cdr = priced_cdr(call.id, usage, meter, meter.cost(usage.quantity))
    except NoPriceError as error:
        meter, cdr = None, unpriced_cdr(wallet, rules, call.id, usage, str(error))

    cdr.account, cdr.line, cdr.caller = wallet.name or call.payer, call.line, usage.caller
    cdr.trunk, cdr.switch, cdr.origin, cdr.source = call.trunk, call.switch, call.origin, call.source
    cdr.end_us, cdr.estimated, cdr.granted = ended_us, call.estimated, None if in_full else granted
    cdr.payer_number = call.payer_number
    short = hold.short if hold else ""
    if call.cut:
        cdr.cut = call.cut
    elif cdr.quantity < elapsed or (short and elapsed == granted):
        cdr.cut = short or NOT_RENEWED

    enter(wallet, rules, cdr, meter, now_us)
    if hold:
        wallet.drop_hold(hold.id)
    if call.estimated:
        wallet.mark(estimate_mark(call.id))
    if cdr.cut and not call.refused:
        notices.tell_cut(wallet, cdr)
    if meter and cdr.cut and short and not wallet.reserved_nanos:
        notices.ran_out(wallet, wallet.existing(), meter, now_us)
    if cdr.amount_nanos:
        rules.fraud.spent(wallet, cdr.amount_nanos, min(ended_us, now_us))
    return Settled.NOW


def chargeable(meter: Meter, elapsed: int, granted: int | None) -> int:
    """The seconds to charge: not those that our cut took, and none that the account has no credit for."""
    if granted is not None and granted < elapsed <= granted + CUT_DELAY_SECONDS:
        elapsed = granted
    return meter.longest(elapsed) if meter.guarded else elapsed
