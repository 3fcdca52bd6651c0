"""A rate in words, for quotes, price lists and the findings of `check`."""

from datetime import tzinfo
from decimal import Decimal
from typing import TYPE_CHECKING

from rater.tariff import rules
from rater.tariff.markup import markup_text
from rater.tariff.rules import Row, Rule
from rater.tariff.values import KB
from rater.units.money import PLACES
from rater.units.times import to_datetime

if TYPE_CHECKING:
    from rater.tariff.destinations import Target

_UNITS = {"call": "a minute", "sms": "a part", "mms": "a message", "data": "a MB"}
_ON_NET = {1: "to the account's own {} lines", 2: "to the account's own lines", 3: "to the own network"}


def increment_text(rule: Rule) -> str:
    first, following = rule.increment
    return f"{first // KB}/{following // KB} KB" if rule.service == "data" else f"{first}/{following}"


def row_price_text(row: Row, rule: Rule, tell_markup: bool = True) -> str:
    setup = _from_nanos(row.setup_nanos)
    return price_text(Decimal(f"{row.price}E-{row.price_places}"), setup, rule, tell_markup)


def price_text(price: Decimal, setup: Decimal, rule: Rule, tell_markup: bool = True) -> str:
    """Equal prices give equal text, however they were written."""
    if rule.unpriced:
        return "no price"
    parts = []
    by_units = bool(price or rule.tiers)
    if setup:
        parts.append(f"{_amount(setup)} {'to start' if by_units else 'a call'}")
    if by_units:
        unit = _UNITS[rule.service] if rule.service != "call" or rule.per == 60 else f"for {rule.per} s"
        steps = f" at {increment_text(rule)}" if rule.service in ("call", "data") else ""
        parts.append(f"{_amount(price)} {unit}{steps}")
    text = " + ".join(parts) or "free"
    for tier in rule.tiers:
        text += (
            f", after {tier.after_seconds} s {_amount(tier.per_minute)} a minute per {tier.step_seconds} s"
        )
    if parts and rule.minimum_nanos:
        text += f", at least {_amount(_from_nanos(rule.minimum_nanos))}"
    if rule.maximum_nanos is not None:
        text += f", at most {_amount(_from_nanos(rule.maximum_nanos))}"
    if parts and rule.grace:
        text += f", free up to {rule.grace} s"
    if rule.surcharge_nanos:
        text += f", plus {_amount(_from_nanos(rule.surcharge_nanos))} a call"
    if tell_markup and rule.markups and text != "free":
        text += f", with a markup of {markup_text(rule.markups)}"
    return text + (", plus the service's own price" if rule.service_price else "")


def conditions_text(rule: Rule, zone_names: dict[frozenset[str], str]) -> str:
    """All but the dates. `zone_names` has the names of some sets of visited countries."""
    when = rule.when or rules.ALWAYS
    parts = [] if rule.service == "call" else [rule.service]
    if rule.direction == "in":
        parts.append("received")
    if rule.book == rules.SERVICE_BOOK:
        parts.append("service price")
    if rule.book.startswith(rules.ADDON_BOOK):
        parts.append(f"with {rule.book.removeprefix(rules.ADDON_BOOK)}")
    if rule.visited != rules.AT_HOME:
        countries = ", ".join(sorted(country or "home" for country in rule.visited))
        parts.append(f"roaming: {zone_names.get(rule.visited, countries)}")
    if when.on_net:
        parts.append(_ON_NET[len(when.on_net)].format(min(when.on_net)))
    if when.callers:
        parts.append(f"from {some(sorted(key.lstrip(rules.PLACE_MARKS) for key in when.callers), 3)}")
    if when.same_area:
        parts.append("in the caller's area")
    if when.jurisdiction:
        parts.append(when.jurisdiction)
    if when.band:
        parts.append(when.band)
    return "; ".join(parts)


def target_text(target: "Target") -> str:
    if target.key[0] in rules.PLACE_MARKS:
        return target.key[1:]
    if not target.length:
        return target.key if target.key[0] == "+" else f"{target.key}*"
    exact = "=" if target.key[0] == "+" and target.length == len(target.key) else ""
    return exact + target.key.ljust(target.length, "x")


def moment_text(moment_us: int, zone: tzinfo) -> str:
    return f"{to_datetime(moment_us, zone):%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def some(names: list[str], most: int) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _from_nanos(nanos: int | Decimal) -> Decimal:
    return Decimal(f"{Decimal(nanos):f}E-{PLACES}")


def _amount(amount: Decimal) -> str:
    whole, _, decimals = format(amount, "f").partition(".")
    return f"{whole}.{decimals.rstrip('0').ljust(2, '0')}"
