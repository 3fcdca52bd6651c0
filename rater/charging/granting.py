"""The ledger step that lets a call start or go on, by reserving a slice of credit for it."""

from collections.abc import Collection
from typing import NamedTuple

from rater.charging import notices
from rater.charging.call import (
    BARRED,
    LIMIT_REACHED,
    NO_CREDIT,
    NO_PRICE,
    STORE_DOWN,
    SUSPENDED,
    TOO_MANY_CALLS,
    UNKNOWN_ACCOUNT,
    Call,
    ticket_id,
)
from rater.charging.meter import LONGEST_CALL_SECONDS, Cost, Meter
from rater.charging.rules import Pinned, Rules, usage_of
from rater.errors import NoPriceError
from rater.ledger.account import Account
from rater.ledger.wallet import Hold, Wallet
from rater.units.times import started_seconds

# Shorter slices could not be renewed in time.
MIN_SLICE_SECONDS = 3


class Grant(NamedTuple):
    seconds: int | None = None  # from the answer; None when nothing limits the call
    refusal: str = ""  # the call must end now
    short: str = ""  # why there was no more to give
    answered_us: int = 0
    settled: bool = False  # it has been charged already, by us or another daemon
    max_seconds: int | None = None
    had_timer: bool = False  # the dialplan or an earlier run gave the switch a deadline
    claims: Collection[str] = ()  # the counters that it has reserved from
    lacks: frozenset[str] = frozenset()  # those that ran short


def grant(
    wallet: Wallet,
    rules: Rules,
    call: Call,
    now_us: int,
    *,
    beyond: int = 0,
    pinned: Pinned | None = None,
    ticket: bool = False,
) -> Grant:
    """Make sure that more than `beyond` seconds are reserved. Asking twice reserves once."""
    if ticket:
        wallet.drop_hold(call.id)  # the channel asks anew, for its next Dial
    old = wallet.holds.get(call.id)
    if old is None and not ticket and wallet.seen(call.id):
        return Grant(settled=True)
    adopted = _take_ticket(wallet, call) if old is None and wallet.tickets and not ticket else None
    answered_us = (old and old.answered_us) or call.answered_us
    try:
        usage = usage_of(call, answered_us or now_us)
        meter = rules.meter(wallet, call.line, usage, old.claims if old else {}, pinned)
    except NoPriceError:
        meter = None
    emergency = meter.match.emergency if meter else call.number in rules.settings.emergency_numbers

    earlier = old or adopted
    if not emergency:
        if earlier is None and meter:
            rules.fraud.dialled(wallet, meter.match.tags, now_us)
        if refusal := _refusal(wallet, rules, meter, starting=old is None and not call.picked_up):
            return Grant(refusal=refusal)

    seconds, claims, short, max_seconds = None, {}, "", None
    if meter and not emergency and meter.guarded:
        elapsed = started_seconds(answered_us, now_us) if answered_us else 0
        calls = len(wallet.holds) + (old is None)
        seconds, cost = _slice(
            meter,
            (earlier and earlier.granted) or 0,
            max(beyond, elapsed),
            calls,
            rules.settings.slice_seconds,
        )
        claims = meter.claims(cost)
        if seconds <= max(beyond, elapsed):
            short = meter.shortage
        # A limit that comes during a call ends it. The hold stays as it is, so the time used is still owed.
        if not seconds or (seconds < elapsed and ran_unlimited(old)):
            if calls == 1:
                notices.ran_out(wallet, wallet.existing(), meter, now_us)
            return Grant(refusal=short)
        if ticket or call.source == "api":
            max_seconds = meter.longest(LONGEST_CALL_SECONDS)

    hold = Hold(
        id=call.id,
        switch=call.switch,
        line=call.line,
        payer=call.payer,
        payer_number=call.payer_number,
        trunk=call.trunk,
        number=call.number,
        caller=call.caller,
        on_net=call.on_net,
        origin=call.origin,
        dialled_us=old.dialled_us if old else call.dialled_us,
        answered_us=answered_us,
        alive_us=now_us if call.source == "api" else 0,
        ticket=ticket,
        granted=seconds,
        claims=claims,
        short=short,
    )
    if hold != old:
        wallet.put_hold(hold)
    had_timer = earlier is not None and earlier.granted is not None
    return Grant(
        seconds,
        "",
        short,
        answered_us,
        False,
        max_seconds,
        had_timer,
        claims,
        meter.lacks if meter and short else frozenset(),
    )


def grant_offline(rules: Rules, account: Account | None, call: Call, now_us: int) -> Grant:
    """Decide with the store down, on the account as last seen. `short` marks a call that needs credit."""
    wallet = Wallet(call.account)
    wallet.account = account
    found = grant(wallet, rules, call, now_us)
    if found.seconds is None and found.refusal not in (NO_CREDIT, LIMIT_REACHED):
        return found
    if rules.settings.store_down == "refuse":
        return Grant(refusal=STORE_DOWN, short=STORE_DOWN)
    elapsed = started_seconds(call.answered_us, now_us) if call.answered_us else 0
    return Grant(elapsed + rules.settings.slice_seconds, short=STORE_DOWN)


def ran_unlimited(hold: Hold | None) -> bool:
    return hold is not None and hold.granted is None and bool(hold.answered_us)


def _take_ticket(wallet: Wallet, call: Call) -> Hold | None:
    """Free what was reserved when the dialplan asked, for this leg to take over."""
    ticket = wallet.tickets.get(ticket_id(call.switch, call.origin))
    if ticket is None:
        # Through a Local or loopback channel, the channel that dials is not the one that asked.
        alike = (
            t for t in wallet.tickets.values() if t.switch == call.switch and _same(t.number, call.number)
        )
        ticket = next(alike, None)
    return wallet.drop_hold(ticket.id) if ticket else None


def _same(asked: str, dialled: str) -> bool:
    """The dialplan may have rewritten the number's start in between."""
    return asked[-7:] == dialled[-7:]


def _refusal(wallet: Wallet, rules: Rules, meter: Meter | None, starting: bool) -> str:
    account = wallet.account
    if account is None:
        return UNKNOWN_ACCOUNT if starting and rules.settings.unknown_account == "refuse" else ""
    if account.suspended:
        return SUSPENDED
    if meter is None:
        if "all" in account.bars:
            return BARRED
        if _needs_price(account, rules):
            return NO_PRICE
    elif meter.allowance.bars and (
        "all" in meter.allowance.bars or not meter.allowance.bars.isdisjoint(meter.match.tags)
    ):
        return BARRED
    if starting and account.max_calls is not None and len(wallet.holds) >= account.max_calls:
        return TOO_MANY_CALLS
    return ""


def _needs_price(account: Account, rules: Rules) -> bool:
    if rules.settings.no_price == "refuse-limited":
        return account.floor_nanos is not None or bool(account.caps)
    return rules.settings.no_price == "refuse"


def _slice(meter: Meter, have: int, needed: int, calls: int, slice_seconds: int) -> tuple[int, Cost]:
    """The seconds to grant in all: more than `needed`, if the credit allows."""
    if have > needed:
        cost = meter.cost(have)
        if meter.affords(cost):
            return have, cost
    # A slice takes only part of what is left, so that parallel calls, and new ones, get their turn.
    share = 2 * (calls + 1)
    seconds = needed + slice_seconds
    cost = meter.cost(seconds)
    room_nanos = meter.room_nanos
    if (
        meter.buckets
        or room_nanos is None
        or (cost.amount_nanos - meter.own_nanos) * share > room_nanos - meter.own_nanos
    ):
        left = meter.longest(needed + min(slice_seconds * share, LONGEST_CALL_SECONDS)) - needed
        if bundled := max(0, meter.bundled - needed):
            # Or parallel calls would pay for what one of them has reserved, and will not use.
            left = min(left, max(bundled, MIN_SLICE_SECONDS))
        seconds = needed + min(left, slice_seconds, max(left // share, MIN_SLICE_SECONDS))
        cost = meter.cost(seconds)
    if cost.billed > seconds:
        # The rest of a started increment is paid for.
        whole = meter.cost(cost.billed)
        if (whole.amount_nanos, whole.takes, whole.blocked) == (cost.amount_nanos, cost.takes, False):
            return cost.billed, whole
    return seconds, cost
