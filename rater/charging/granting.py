"""The ledger step that lets a call start or go on, by reserving a slice of credit for it."""

from collections.abc import Collection

import msgspec
from msgspec.structs import replace

from rater.carriers.routes import Router
from rater.charging import notices
from rater.charging.meter import LONGEST_CALL_SECONDS, Cost, Meter
from rater.charging.reasons import (
    BARRED,
    LIMIT_REACHED,
    LOW_MARGIN,
    NO_CREDIT,
    NO_PRICE,
    STORE_DOWN,
    SUSPENDED,
    TOO_MANY_CALLS,
    UNKNOWN_ACCOUNT,
)
from rater.charging.rules import PinnedPrice, Rules
from rater.errors import NoPriceError
from rater.ledger.account import Account
from rater.ledger.calls import Call, Reservation, authorisation_id, call_id
from rater.ledger.wallet import Wallet
from rater.pricing.usage import Usage
from rater.switch.legs import Route
from rater.units.times import started_seconds

# Shorter slices could not be renewed in time.
MIN_SLICE_SECONDS = 3


class Grant(msgspec.Struct, frozen=True, gc=False):
    seconds: int | None = None  # from the answer; None when nothing limits the call
    refusal: str = ""  # the call must end now
    shortage: str = ""  # why there was no more to give
    answered_us: int = 0
    settled: bool = False  # it has been charged already, by us or another daemon
    max_seconds: int | None = None
    had_timer: bool = False  # the dialplan or an earlier run gave the switch a deadline
    reserved: Collection[str] = ()  # the counters that it has reserved from
    lacks: frozenset[str] = frozenset()  # those that ran short
    routes: tuple[Route, ...] | None = None


def grant(
    wallet: Wallet,
    rules: Rules,
    call: Call,
    now_us: int,
    more_than: int = 0,
    pinned: PinnedPrice | None = None,
    *,
    picked_up: bool = False,
    undialled: bool = False,
) -> Grant:
    """Make sure that `more_than` so many seconds are reserved. Asking twice reserves once."""
    if undialled:
        wallet.release(call.id)  # the channel asks anew, for its next Dial
        if call.parties.direction == "in" and (
            leg := wallet.reservations.get(call_id(call.switch, call.origin))
        ):
            # An incoming channel is the leg itself, which we may have heard of first.
            call, undialled = leg.call, False
    old = earlier = wallet.reservations.get(call.id)
    if old:
        if old.call.follows(call):
            return Grant(settled=True)
        if old.call.dialled_us != call.dialled_us or old.call.answered_us not in (0, call.answered_us):
            answered_us = old.call.answered_us or call.answered_us
            call = replace(call, dialled_us=old.call.dialled_us, answered_us=answered_us)
        if old.call.own_id:
            call = replace(call, own_id=old.call.own_id)
    elif not undialled:
        if wallet.seen(call.cdr_id):
            return Grant(settled=True)
        earlier = _take_authorisation(wallet, call) if wallet.authorisations else None
    usage = call.parties.usage(call.answered_us or now_us)
    try:
        meter = rules.meter(wallet, call.parties.line, usage, old.amounts if old else {}, pinned)
    except NoPriceError:
        meter = None
    incoming = usage.direction == "in"
    if incoming:
        always_passes = meter is None or meter.free
    else:
        always_passes = meter.match.emergency if meter else rules.is_unpriced_emergency(usage)
    counts = not ((usage.on_net and not call.parties.trunk) or (incoming and always_passes))

    if not always_passes:
        if earlier is None and meter and not incoming:
            rules.fraud.dialled(wallet, meter.match.tags, now_us)
        if refusal := _refusal(wallet, rules, meter, incoming, old is None and not picked_up, counts, now_us):
            return Grant(refusal=refusal)

    routes = None
    if rules.router and not (incoming or call.parties.called_endpoint):
        asks = undialled or (call.source == "api" and not call.answered_us)
        if asks or (rules.router.guards_margin and not earlier and not picked_up):
            routes = _routes(rules.router, call, usage, meter, always_passes)
            if routes is None:
                return Grant(refusal=LOW_MARGIN)

    seconds, amounts, shortage, max_seconds = None, {}, "", None
    if meter and not always_passes and meter.guarded:
        elapsed = started_seconds(call.answered_us, now_us) if call.answered_us else 0
        calls, needed = len(wallet.reservations) + (old is None), max(more_than, elapsed)
        have = (earlier and earlier.granted) or 0
        seconds, cost = _slice(meter, have, needed, calls, rules.settings.slice_seconds)
        amounts = meter.to_reserve(cost)
        if seconds <= needed:
            shortage = meter.shortage
        # A limit that comes during a call ends it. The reservation stays, so the time used is still owed.
        if not seconds or (seconds < elapsed and ran_unlimited(old)):
            if calls == 1:
                notices.ran_out(wallet, wallet.existing(), meter, now_us)
            return Grant(refusal=shortage, routes=routes)
        if undialled or incoming or call.source == "api":
            max_seconds = meter.longest(LONGEST_CALL_SECONDS)

    alive_us = now_us if call.source == "api" else 0
    new = Reservation(
        call=call,
        alive_us=alive_us,
        undialled=undialled,
        granted=seconds,
        amounts=amounts,
        shortage=shortage,
        counts=counts,
    )
    if new != old:
        wallet.reserve(new)
    had_timer = earlier is not None and earlier.granted is not None
    lacks = meter.lacks if meter and shortage else frozenset()
    return Grant(
        seconds, "", shortage, call.answered_us, False, max_seconds, had_timer, amounts, lacks, routes
    )


def grant_offline(
    rules: Rules, call: Call, now_us: int, picked_up: bool, undialled: bool, pinned: PinnedPrice | None = None
) -> Grant:
    """Decide with the store down, on the account as last seen. `shortage` marks a call that needs credit."""
    wallet = Wallet(call.parties.account)
    wallet.account = rules.accounts.get(wallet.name)
    found = grant(wallet, rules, call, now_us, pinned=pinned, picked_up=picked_up, undialled=undialled)
    if found.seconds is None and found.refusal not in (NO_CREDIT, LIMIT_REACHED):
        return found
    if rules.settings.store_down == "refuse":
        return Grant(refusal=STORE_DOWN, shortage=STORE_DOWN)
    elapsed = started_seconds(call.answered_us, now_us) if call.answered_us else 0
    return Grant(elapsed + rules.settings.slice_seconds, shortage=STORE_DOWN, routes=found.routes)


def ran_unlimited(reservation: Reservation | None) -> bool:
    return reservation is not None and reservation.granted is None and bool(reservation.call.answered_us)


def _routes(
    router: Router, call: Call, usage: Usage, meter: Meter | None, emergency: bool
) -> tuple[Route, ...] | None:
    """None if the call would earn less than the least margin."""
    if emergency:
        return router.emergency_routes(call.switch, usage.number)
    in_bundle = meter is not None and any(left != 0 for _, left in meter.buckets)
    routing = router.routes(
        call.switch, usage, meter.match if meter else None, guard_margin=not in_bundle, call_id=call.id
    )
    return None if router.loses_money(routing, call.parties.trunk) else routing.routes


def _take_authorisation(wallet: Wallet, call: Call) -> Reservation | None:
    """Free what was reserved when the dialplan asked, for this leg to take over."""
    found = wallet.authorisations.get(authorisation_id(call.switch, call.origin, call.parties.direction))
    # Through a Local or loopback channel, the channel that dials is not the one that asked.
    found = found or next((each for each in wallet.authorisations.values() if _alike(each.call, call)), None)
    return wallet.release(found.call.id) if found else None


def _alike(asked: Call, dialled: Call) -> bool:
    """The dialplan may have rewritten the number's start in between."""
    outgoing = asked.parties.direction == dialled.parties.direction == "out"
    return (
        outgoing
        and asked.switch == dialled.switch
        and asked.parties.number[-7:] == dialled.parties.number[-7:]
    )


def _refusal(
    wallet: Wallet,
    rules: Rules,
    meter: Meter | None,
    incoming: bool,
    starting: bool,
    counts: bool,
    now_us: int,
) -> str:
    account = wallet.account
    if account is None:
        return UNKNOWN_ACCOUNT if starting and rules.settings.unknown_account == "refuse" else ""
    if account.suspended or (account.end_us is not None and account.end_us <= now_us):
        return SUSPENDED
    if meter is None:
        if "all" in account.bars:
            return BARRED
        if _needs_price(account, rules):
            return NO_PRICE
    elif meter.allowance.bars and (
        ("all" in meter.allowance.bars and not incoming)
        or not meter.allowance.bars.isdisjoint(meter.match.tags)
    ):
        return BARRED
    if starting and counts and account.max_calls is not None:
        calls = sum(each.counts for each in wallet.reservations.values())
        return TOO_MANY_CALLS if calls >= account.max_calls else ""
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
        seconds = needed + min(left, max(left // share, MIN_SLICE_SECONDS))
        cost = meter.cost(seconds)
    if cost.billed > seconds:
        # The rest of a started increment is paid for.
        whole = meter.cost(cost.billed)
        if (whole.amount_nanos, whole.takes, whole.blocked) == (cost.amount_nanos, cost.takes, False):
            return cost.billed, whole
    return seconds, cost
