"""Ledger steps for usage that is reported afterwards, and for charging a CDR anew.

A correction is a new revision of the CDR and a journal entry for the difference. Callers take the CDR
from the archive just before; if another process corrected it meanwhile, the step does nothing.
"""

from collections.abc import Callable

import msgspec

from rater.charging import notices
from rater.charging.allowance import BUNDLE, allowance_of
from rater.charging.booking import (
    count,
    enter,
    record,
    reported_cdr,
    unpriced_cdr,
    was_pruned_by_release_1,
)
from rater.charging.fee_posting import post_due_fees
from rater.charging.meter import Meter
from rater.charging.reasons import LIMIT_REACHED
from rater.charging.rules import Rules
from rater.charging.settling import CUT_DELAY_SECONDS, as_reported, within_credit
from rater.errors import NoPriceError
from rater.ledger.entries import ON_USAGE
from rater.ledger.wallet import BALANCE, Wallet
from rater.pricing.match import match
from rater.pricing.price import price
from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr
from rater.rating.rate import rated_cdr
from rater.tariff.compiled import Tariff
from rater.units.times import started_seconds

BACK_BILL = "back-bill"


def charge_reported(wallet: Wallet, rules: Rules, draft: Cdr, now_us: int) -> Cdr | None:
    """Charge what `draft` describes, unless its id is charged or being charged already."""
    if draft.id in wallet.reservations or wallet.seen(draft.id):
        return None
    post_due_fees(wallet, rules, now_us)
    usage = usage_in(draft)
    meter: Meter | None
    try:
        meter = rules.meter(wallet, draft.line, usage, {})
        cdr = reported_cdr(draft.id, usage, meter)
    except NoPriceError as error:
        meter, cdr = None, unpriced_cdr(wallet, rules, draft.id, usage, error)
    _carry_over(draft, cdr)
    enter(wallet, rules, cdr, meter, now_us)
    return cdr


def rerate(wallet: Wallet, rules: Rules, old: Cdr, now_us: int) -> Cdr | None:
    """Price a CDR by today's tariff and account. Raises NoPriceError, changing nothing, if there is none."""
    return _correct(wallet, rules, old, old, lambda usage, meter: reported_cdr(old.id, usage, meter), now_us)


def recost(wallet: Wallet, rules: Rules, old: Cdr, now_us: int) -> Cdr | None:
    """Give a CDR the cost that today's cost plan and exchange rates give it. Its price stays."""
    new = msgspec.structs.replace(old)
    if not rules.costs.redo(old, new) or _taken(wallet, old):
        return None
    _post_difference(wallet, old, new, now_us)
    wallet.cdrs.append(new)
    return new


def correct_times(
    wallet: Wallet, rules: Rules, old: Cdr, answer_us: int, end_us: int, now_us: int
) -> Cdr | None:
    """Replace an estimate by what really happened, within what the live charge would have been."""
    elapsed = started_seconds(answer_us, end_us)
    true = msgspec.structs.replace(
        old, answer_us=answer_us, end_us=end_us, quantity=elapsed, waived=0, estimated=False
    )

    def priced(usage: Usage, meter: Meter) -> Cdr:
        if old.source == "api":
            return as_reported(old.id, usage, meter, old.granted)
        usage.quantity = elapsed if old.granted is None else min(elapsed, old.granted)
        cdr = within_credit(old.id, usage, meter, None)
        if (unpaid := elapsed - cdr.quantity) > CUT_DELAY_SECONDS:
            cdr.quantity, cdr.waived = elapsed, cdr.waived + unpaid
        return cdr

    try:
        return _correct(wallet, rules, old, true, priced, now_us)
    except NoPriceError:
        # Without a price only the times can be put right, and only if no amount rests on the old ones.
        return None if old.amount_nanos or _taken(wallet, old) else _revise(wallet, rules, old, true, now_us)


def back_bill(
    wallet: Wallet, rules: Rules, old: Cdr, tariff: Tariff, free_units: int, now_us: int
) -> Cdr | None:
    """Price a call of an unlimited plan by another tariff, except for its first `free_units`."""
    usage = usage_in(old)
    found = match(tariff, usage)
    new = rated_cdr(old.id, usage, found, *price(found, usage.quantity, free_units))
    _carry_over(old, new)
    new.bundles, new.source = old.bundles, BACK_BILL
    taxing = allowance_of(
        wallet, wallet.existing(), old.line, old.answer_us, rules.catalog, rules.billing
    ).taxing
    new.tax_nanos = taxing.tax_on(new.amount_nanos or 0) if taxing else 0
    return None if _taken(wallet, old) else _revise(wallet, rules, old, new, now_us)


def usage_in(cdr: Cdr) -> Usage:
    return Usage(
        start_us=cdr.answer_us,
        number=cdr.dialled or cdr.number,
        quantity=cdr.quantity - cdr.waived,
        service=cdr.service,
        direction=cdr.direction,
        caller=cdr.caller,
        roaming=cdr.roaming,
        on_net=cdr.on_net,
        emergency=cdr.destination_class == "emergency" and cdr.rule == "Emergency",
    )


def _correct(
    wallet: Wallet, rules: Rules, old: Cdr, facts: Cdr, priced: Callable[[Usage, Meter], Cdr], now_us: int
) -> Cdr | None:
    post_due_fees(wallet, rules, now_us)
    usage = usage_in(facts)
    own = {BUNDLE + name: units for name, units in old.bundles.items()} if old.bundles else {}
    if old.amount_nanos:
        own[BALANCE] = old.amount_nanos + old.tax_nanos
    meter = rules.meter(wallet, facts.line, usage, own)
    if old.amount_nanos and meter.limits:
        own |= dict.fromkeys([limit.counter for limit, _ in meter.limits], old.amount_nanos)
        meter = rules.meter(wallet, facts.line, usage, own)
    if old.amount_nanos is not None and (meter.buckets or meter.limits):
        _keep_to_what_it_had(wallet, meter, old, own)
    new = priced(usage, meter)
    same_price = new.amount_nanos == old.amount_nanos and new.bundles == old.bundles
    if (same_price and facts.estimated == old.estimated) or _taken(wallet, old):
        return None
    new.withheld = tuple(sorted({*old.withheld, *new.withheld}))
    _carry_over(facts, new)
    rules.costs.redo(old, new)
    _post_difference(wallet, old, new, now_us)
    if old.amount_nanos is not None:
        count(wallet, old, meter, -1)
    notices.rearm_balance(wallet, wallet.existing(), rules.low_balance_nanos)
    record(wallet, rules, new, meter, now_us)
    return new


def _keep_to_what_it_had(wallet: Wallet, meter: Meter, old: Cdr, own: dict[str, int]) -> None:
    """Where a bundle or cap only looks as if it had had more room, a re-rate takes no more of it."""
    buckets = []
    for bucket, left in meter.buckets:
        had, withheld = own.get(bucket.counter, 0), bucket.counter.removeprefix(BUNDLE) in old.withheld
        if withheld or (bucket.size is not None and was_pruned_by_release_1(wallet, bucket.counter)):
            left = had if bucket.size is None else min(had, bucket.size)
        buckets.append((bucket, left))
    meter.buckets = buckets
    if old.cut == LIMIT_REACHED:
        meter.limits = [
            (limit, old.amount_nanos or 0 if was_pruned_by_release_1(wallet, limit.counter) else room_nanos)
            for limit, room_nanos in meter.limits
        ]


def _revise(wallet: Wallet, rules: Rules, old: Cdr, new: Cdr, now_us: int) -> Cdr:
    rules.costs.redo(old, new)
    _post_difference(wallet, old, new, now_us)
    wallet.cdrs.append(new)
    return new


def _post_difference(wallet: Wallet, old: Cdr, new: Cdr, now_us: int) -> None:
    new.revision = old.revision + 1
    wallet.post("correction", (old.amount_nanos or 0) - (new.amount_nanos or 0), old.id, now_us)
    wallet.post("tax", old.tax_nanos - new.tax_nanos, old.id, now_us, ON_USAGE)
    wallet.mark(_next_revision_id(old))


def _taken(wallet: Wallet, old: Cdr) -> bool:
    return wallet.seen(_next_revision_id(old))


def _next_revision_id(old: Cdr) -> str:
    return f"{old.id}#revision{old.revision + 1}"


def _carry_over(facts: Cdr, priced: Cdr) -> None:
    priced.account, priced.line, priced.trunk = facts.account, facts.line, facts.trunk
    priced.payer_number, priced.payer_caller_id = facts.payer_number, facts.payer_caller_id
    priced.found_by, priced.action = facts.found_by, facts.action
    if facts.waived:
        priced.quantity, priced.waived = facts.quantity, facts.waived
    priced.switch, priced.source, priced.granted = facts.switch, facts.source, facts.granted
    priced.origin, priced.end_us, priced.estimated = facts.origin, facts.end_us, facts.estimated
    if facts.service == "call":
        priced.cut = priced.cut or facts.cut
