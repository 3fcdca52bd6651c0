"""Where a plan sells a destination for less than a carrier's tariff charges for it.

Both are asked for the price of real numbers, through the one pricing function. So each goes by its own
longest prefix, countries, bands, fees and rounding.
"""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

from rater.carriers.costs import included_vat_nanos
from rater.carriers.exchange import ExchangeRates
from rater.errors import NoPriceError
from rater.pricing.match import Match, match
from rater.pricing.price import price
from rater.pricing.samples import sample_callers, sample_numbers
from rater.pricing.usage import Usage
from rater.tariff import rules
from rater.tariff.compiled import Tariff
from rater.units.times import DAY_US, SECOND_US

# The long call shows a loss on each minute that a start fee hides in the short one.
_QUANTITIES = {"call": (60, 600), "sms": (1,), "mms": (1,)}


class Loss(NamedTuple):
    code: str  # the longer of the two prefixes, with the conditions of the two rates
    destination: str
    from_us: int
    service: str
    quantity: int
    sold_nanos: int  # both without tax, in the plan's currency
    cost_nanos: int
    until_us: int = rules.NEVER_US


def find_losses(
    plan: Tariff, carrier: Tariff, exchange: ExchangeRates, since_us: int, now_us: int
) -> list[Loss]:
    """Those that hold now, and those that begin at `since_us` or later. Each has its first amounts.

    Raises NoPriceError if the currencies cannot be compared.
    """
    exchange.rate(carrier.currency, plan.currency, now_us)
    losses: dict[tuple[str, str], Loss] = {}
    for number in sample_numbers(plan, carrier):
        bought = _rules_for(carrier, number)
        whens = {rule.when for rule in (*bought, *_rules_for(plan, number)) if rule.when}
        edges = {edge for when in whens for edge in (when.from_us, when.until_us)} | {plan.header.from_us}
        moments = sorted({now_us, *(edge for edge in edges if since_us <= edge < rules.NEVER_US)})
        ends = dict(pairwise([*moments, rules.NEVER_US]))
        services = {rule.service for rule in bought} & _QUANTITIES.keys()
        has_bands = any(when.band for when in whens)
        for from_us, service, caller in product(
            moments, services, sample_callers(carrier, plan, number, whens)
        ):
            for at_us in _in_each_band(plan, carrier, from_us) if has_bands else (from_us,):
                if at_us >= ends[from_us]:
                    break
                usage = Usage(at_us, number, 0, service, caller=caller)
                if loss := _loss(plan, carrier, exchange, usage, from_us, now_us):
                    key = loss.code, loss.destination
                    first = losses.get(key, loss._replace(until_us=0))
                    losses[key] = first._replace(until_us=max(first.until_us, ends[from_us]))
    return list(losses.values())


def _rules_for(tariff: Tariff, number: str) -> list[rules.Rule]:
    rows = [row for _, index in tariff.keys_along(number) for row in tariff.rows(index)] + tariff.catch_all
    if tariff.header.has_places and tariff.numbering:
        rows += tariff.place_rows(tariff.numbering.place(number)[0])
    return [tariff.rules[row.rule] for row in rows]


def _in_each_band(plan: Tariff, carrier: Tariff, from_us: int) -> Iterator[int]:
    """A moment of the following week for each set of bands."""
    second, seen = from_us // SECOND_US, set()
    while second * SECOND_US < from_us + 7 * DAY_US:
        (ours, left), (theirs, their_left) = (
            each.header.calendar.at(second, each.zone) for each in (plan, carrier)
        )
        if (ours, theirs) not in seen:
            seen.add((ours, theirs))
            yield max(from_us, second * SECOND_US)
        second += min(left, their_left)


def _loss(
    plan: Tariff, carrier: Tariff, exchange: ExchangeRates, usage: Usage, from_us: int, now_us: int
) -> Loss | None:
    try:
        sold, bought = match(plan, usage), match(carrier, usage)
    except NoPriceError:
        return None
    for quantity in () if sold.emergency else _QUANTITIES[usage.service]:
        sold_nanos, cost_nanos = _net_nanos(sold, quantity), _net_nanos(bought, quantity)
        cost_nanos = exchange.convert(cost_nanos, carrier.currency, plan.currency, max(from_us, now_us))
        if sold_nanos < cost_nanos:
            code = _code(sold, bought, usage)
            return Loss(code, bought.destination, from_us, usage.service, quantity, sold_nanos, cost_nanos)
    return None


def _net_nanos(found: Match, quantity: int) -> int:
    nanos, _ = price(found, quantity)
    return nanos - included_vat_nanos(found.tariff, nanos, found.start_us)


def _code(sold: Match, bought: Match, usage: Usage) -> str:
    prefix = bought.prefix or "any"
    if len(sold.prefix) > len(bought.prefix):
        is_own = any(key == sold.prefix for key, _ in sold.tariff.keys_along(sold.prefix))
        prefix = sold.prefix if is_own else f"{prefix} as {sold.rule_name}"
    parts = [prefix, usage.service * (usage.service != "call")]
    for when in (found.rule.when or rules.ALWAYS for found in (bought, sold)):
        parts += [when.band, when.jurisdiction, f"from {usage.caller}" * bool(when.callers)]
    return " ".join(dict.fromkeys(filter(None, parts)))
