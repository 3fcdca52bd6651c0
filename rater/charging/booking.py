"""Entering priced usage in a wallet: the debit, the bundles and caps, the CDR and the alerts."""

from msgspec.structs import replace

from rater.charging import notices
from rater.charging.allowance import BUNDLE, first_of_month
from rater.charging.meter import Cost, Meter
from rater.charging.reasons import LIMIT_REACHED
from rater.charging.rules import Rules, UnusablePlanError
from rater.errors import NoPriceError, RaterError
from rater.ledger.entries import ON_USAGE
from rater.ledger.wallet import Wallet
from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr
from rater.rating.rate import rated_cdr, unrated_cdr
from rater.units.times import DAY_US, to_datetime

KEEP_MONTHS = 14
BLOCKED = "blocked"


def priced_cdr(cdr_id: str, usage: Usage, meter: Meter, cost: Cost) -> Cdr:
    cdr = rated_cdr(cdr_id, usage, meter.match, cost.amount_nanos, cost.billed)
    cdr.tax_nanos = meter.tax_on(cost.amount_nanos)
    if meter.buckets and sum(cost.takes.values()) < cost.billed:
        cdr.withheld = tuple(counter.removeprefix(BUNDLE) for counter in meter.withheld)
    if cost.takes:
        cdr.bundles = {counter.removeprefix(BUNDLE): units for counter, units in cost.takes.items()}
    return cdr


def reported_cdr(cdr_id: str, usage: Usage, meter: Meter) -> Cdr:
    """Price usage that we hear of only afterwards, when it is too late to refuse it.

    It is owed whatever the balance. But what the price list says would be stopped is not charged.
    """
    cost, cut = meter.cost(usage.quantity), ""
    if cost.blocked:
        if not cost.takes:
            raise NoPriceError("its bundle is empty, and the line has not chosen to pay beyond it")
        cost, cut = Cost(0, sum(cost.takes.values()), cost.takes, False), BLOCKED
    for limit, room_nanos in meter.limits:
        if limit.promised and cost.amount_nanos > room_nanos:
            cost, cut = replace(cost, amount_nanos=room_nanos), LIMIT_REACHED
    cdr = priced_cdr(cdr_id, usage, meter, cost)
    cdr.cut = cut
    return cdr


def unpriced_cdr(wallet: Wallet, rules: Rules, cdr_id: str, usage: Usage, error: NoPriceError) -> Cdr:
    tariff = None
    if wallet.account:
        try:
            tariff = rules.catalog.get(wallet.account.plan_at(usage.start_us))
        except RaterError:
            tariff = None  # the reason says so already
    cdr = unrated_cdr(cdr_id, usage, str(error), tariff)
    if rules.is_unpriced_emergency(usage):
        cdr.amount_nanos, cdr.reason = 0, ""
        cdr.destination, cdr.rule, cdr.destination_class = "Emergency", "Emergency", "emergency"
    elif _is_received_at_home(cdr) and wallet.account and not isinstance(error, UnusablePlanError):
        cdr.amount_nanos, cdr.reason = 0, ""
        cdr.destination, cdr.rule, cdr.destination_class = "Incoming call", "No rate prices it", "incoming"
    return cdr


def is_unwanted(rules: Rules, cdr: Cdr, meter: Meter | None) -> bool:
    """A free incoming call gives a CDR only if the settings ask for one."""
    if cdr.direction != "in" or rules.settings.free_incoming_cdrs:
        return False
    return meter.match.free if meter else cdr.amount_nanos == 0


def _is_received_at_home(cdr: Cdr) -> bool:
    return cdr.direction == "in" and cdr.service == "call" and not cdr.roaming


def enter(wallet: Wallet, rules: Rules, cdr: Cdr, meter: Meter | None, now_us: int) -> None:
    """Book a new CDR."""
    wallet.post("usage", -(cdr.amount_nanos or 0), cdr.id, now_us)
    if cdr.tax_nanos:
        wallet.post("tax", -cdr.tax_nanos, cdr.id, now_us, ON_USAGE)
    wallet.mark(cdr.id)
    rules.costs.write_to(cdr)
    record(wallet, rules, cdr, meter, now_us)
    if meter and now_us // DAY_US > wallet.counters.get("tidied-day", 0):
        _prune(wallet, rules, now_us)


def record(wallet: Wallet, rules: Rules, cdr: Cdr, meter: Meter | None, now_us: int) -> None:
    """Append a CDR, count its use and raise the alerts that follow."""
    wallet.pending.cdrs.append(cdr)
    if cdr.cost and cdr.sold_at_a_loss and rules.losses.is_news(cdr, now_us):
        notices.tell_loss(wallet, cdr, cdr.cost, now_us)
    if cdr.amount_nanos is None:
        notices.tell_unrated(wallet, cdr, now_us)
    elif meter and wallet.account:
        takes = count(wallet, cdr, meter, 1)
        if cdr.amount_nanos:
            notices.check_balance(wallet, wallet.account, rules.low_balance_nanos, now_us)
        if takes or meter.limits:
            notices.check_use(wallet, wallet.account, meter, takes, now_us)


def count(wallet: Wallet, cdr: Cdr, meter: Meter, sign: int) -> dict[str, int]:
    """Add a rated CDR to the counters, or with a sign of -1 take it out. Gives what it took from bundles."""
    allowance = meter.allowance
    changes = {BUNDLE + name: units for name, units in cdr.bundles.items()}
    takes = dict(changes)
    changes[f"used|{cdr.service}||{allowance.month}"] = cdr.quantity
    if cdr.amount_nanos:
        for counter in allowance.spent_counters:
            changes[counter] = cdr.amount_nanos
        for limit, _ in meter.limits:
            changes[limit.counter] = cdr.amount_nanos
    for counter, change in changes.items():
        # A counter of long ago may be gone.
        wallet.set_counter(counter, max(0, wallet.counters.get(counter, 0) + sign * change))
    return takes


def was_pruned_by_release_1(wallet: Wallet, counter: str) -> bool:
    """It dropped the old counters of bundles and caps too, which therefore look unused."""
    pruned_day = wallet.counters.get("pruned-day", 0)
    return bool(pruned_day) and _is_old(counter, pruned_day * DAY_US)


def _is_old(counter: str, now_us: int) -> bool:
    today, period = to_datetime(now_us).date(), counter.rpartition("|")[2]
    oldest_day = str(first_of_month(today, -1))
    return period < (
        oldest_day if len(period) == len(oldest_day) else f"{first_of_month(today, -KEEP_MONTHS):%Y-%m}"
    )


def _prune(wallet: Wallet, rules: Rules, now_us: int) -> None:
    """Drop old counters, but none that a price rests on: a re-rate may need those at any age."""
    try:
        tariffs = [rules.catalog.get(period.plan) for period in wallet.existing().plans]
        tariffs += [
            rules.catalog.get(each.terms.before_start_plan)
            for each in tariffs
            if each.terms.before_start_plan
        ]
        caps = {f"spent|{cap.tag}|" for tariff in tariffs for cap in tariff.terms.caps}
    except RaterError:
        caps = {"spent|"}
    kept = (BUNDLE, "unpaid|", *caps)
    for counter in [each for each in wallet.counters if "|" in each and not each.startswith(kept)]:
        # A period with a dot is that of a bought bundle, which can last for years.
        if _is_old(counter, now_us) and "." not in counter.rpartition("|")[2]:
            wallet.set_counter(counter, 0)
    wallet.set_counter("tidied-day", now_us // DAY_US)
