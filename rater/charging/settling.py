"""The ledger step at hangup: charge the leg once, and give back the rest of its reservation."""

from enum import Enum, auto

from rater.charging import notices
from rater.charging.booking import enter, is_unwanted, priced_cdr, reported_cdr, unpriced_cdr
from rater.charging.granting import ran_unlimited
from rater.charging.meter import Meter
from rater.charging.reasons import NOT_RENEWED
from rater.charging.rules import PinnedPrice, Rules
from rater.errors import NoPriceError
from rater.ledger.calls import EndedCall, authorisation_id
from rater.ledger.wallet import Wallet
from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr
from rater.units.times import SECOND_US, started_seconds

# The switch's timer and our hangup take a moment. Without this, a 60/60 call that we cut would start a
# new minute.
CUT_DELAY_SECONDS = 2


class Settled(Enum):
    NOW = auto()
    BEFORE = auto()
    BEFORE_BY_ESTIMATE = auto()
    UNCHARGED = auto()  # it was not answered, or is incoming and free


def settle(
    wallet: Wallet, rules: Rules, ended: EndedCall, now_us: int, pinned: PinnedPrice | None = None
) -> Settled:
    call = ended.call
    held = wallet.reservations.get(call.id)
    if held and held.call.follows(call):
        return Settled.BEFORE
    reported = call.source == "api" and not ended.estimated
    answered_us = call.answered_us if reported else (held and held.call.answered_us) or call.answered_us
    if not answered_us:
        wallet.release(call.id)
        return Settled.UNCHARGED
    cdr_id = (held and held.call.own_id) or call.cdr_id
    if held is None and wallet.seen(cdr_id):
        return Settled.BEFORE_BY_ESTIMATE if wallet.seen(_estimate_mark(cdr_id)) else Settled.BEFORE

    # A leg that ended before its first step still has what the dialplan was granted for it.
    if held is None and not ended.refused:
        held = wallet.authorisations.get(authorisation_id(call.switch, call.origin, call.parties.direction))
    granted = held.granted if held else 0 if ended.refused else None
    ended_us = max(ended.ended_us, answered_us + (SECOND_US if ended.estimated else 0))
    if ended.estimated and granted is not None and not ended.unchecked:
        ended_us = min(ended_us, answered_us + granted * SECOND_US)
    elapsed = started_seconds(answered_us, ended_us)
    in_full = ran_unlimited(held) or (
        (ended.unchecked or reported) and (granted is None or elapsed > granted + CUT_DELAY_SECONDS)
    )
    usage = call.parties.usage(answered_us, elapsed)
    try:
        meter = rules.meter(wallet, call.parties.line, usage, held.amounts if held else {}, pinned)
        if reported and not ran_unlimited(held):
            cdr = as_reported(cdr_id, usage, meter, granted)
        elif in_full:
            cdr = priced_cdr(cdr_id, usage, meter, meter.cost(elapsed))
        else:
            cdr = within_credit(cdr_id, usage, meter, granted)
    except NoPriceError as error:
        meter, cdr = None, unpriced_cdr(wallet, rules, cdr_id, usage, error)
    if (
        not ended.cut
        and is_unwanted(rules, cdr, meter)
        and not rules.carrier_charges(call.parties, answered_us, call.switch)
    ):
        wallet.release(call.id)
        return Settled.UNCHARGED

    call.parties.write_to(cdr)
    cdr.switch, cdr.origin, cdr.source = call.switch, call.origin, call.source
    cdr.end_us, cdr.estimated, cdr.granted = ended_us, ended.estimated, None if in_full else granted
    shortage = held.shortage if held else ""
    if ended.cut:
        cdr.cut = ended.cut
    elif cdr.quantity - cdr.waived < elapsed or (shortage and elapsed == granted):
        cdr.cut = shortage or NOT_RENEWED

    enter(wallet, rules, cdr, meter, now_us)
    if held:
        wallet.release(held.call.id)
    if cdr_id != call.id:
        wallet.mark(call.id)  # for a daemon that did not see the earlier call
    if call.parties.unlisted:
        notices.tell_unlisted(wallet, cdr, now_us)
    if ended.estimated:
        wallet.mark(_estimate_mark(cdr_id))
    if cdr.cut and not ended.refused:
        notices.tell_cut(wallet, cdr)
    if meter and cdr.cut and shortage and not wallet.reserved_nanos:
        notices.ran_out(wallet, wallet.existing(), meter, now_us)
    if cdr.amount_nanos:
        rules.fraud.spent(wallet, cdr.amount_nanos, min(ended_us, now_us))
    return Settled.NOW


def within_credit(cdr_id: str, usage: Usage, meter: Meter, granted: int | None) -> Cdr:
    """The moment that our cut takes is not talk. Seconds that there was no credit for are, but are waived."""
    if granted is not None and granted < usage.quantity <= granted + CUT_DELAY_SECONDS:
        usage.quantity = granted
    charged, cost = usage.quantity, meter.cost(usage.quantity)
    if not meter.affords(cost) and meter.guarded:
        charged = meter.longest(usage.quantity)
        cost = meter.cost(charged)
    cdr = priced_cdr(cdr_id, usage, meter, cost)
    cdr.waived = usage.quantity - charged
    return cdr


def as_reported(cdr_id: str, usage: Usage, meter: Meter, granted: int | None) -> Cdr:
    """A switch that holds its own timer has let it happen, so it is owed, but for the moment of a cut."""
    seconds = usage.quantity
    if granted is not None and granted < seconds <= granted + CUT_DELAY_SECONDS:
        usage.quantity = granted
    cdr = reported_cdr(cdr_id, usage, meter)
    cdr.quantity, cdr.waived = seconds, seconds - usage.quantity
    return cdr


def _estimate_mark(cdr_id: str) -> str:
    """Marked beside the id of a call whose end was guessed, so that the true end can still correct it."""
    return f"{cdr_id}#estimated"
