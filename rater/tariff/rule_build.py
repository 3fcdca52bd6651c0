"""Checks one rate as it was written, and makes its `Rule`."""

import re
from datetime import tzinfo
from decimal import Decimal
from typing import NamedTuple

import msgspec

from rater.errors import FieldError, RaterError
from rater.readers.tomlfile import suggest
from rater.tariff import rules
from rater.tariff.destinations import BY_COUNTRY, NATIONAL_ANYWHERE, Destinations
from rater.tariff.language import RateSpec, listed
from rater.tariff.markup import Markups, fee_nanos, marked_up
from rater.tariff.rules import Rule, Tier, When
from rater.tariff.sources import Sources
from rater.tariff.values import KB, MB, moment_us, parse_increment, scaled

UNIT_PRICE_KEYS = ("per_minute", "per_increment", "per_message", "per_mb")

_SERVICES_OF_KEY = {"per_minute": ["call"], "per_message": ["sms", "mms"], "per_mb": ["data"]}
_ON_NET = {
    "": [],
    "fixed": ["fixed"],
    "mobile": ["mobile"],
    "account": ["fixed", "mobile"],
    "network": ["fixed", "mobile", "network"],
}


class Layer(NamedTuple):
    """A file, or a dated version in it. A later layer's rates go before an earlier one's."""

    number: int
    from_us: int
    until_us: int
    markups: Markups


def unit_price(spec: RateSpec) -> tuple[str, Decimal]:
    """The key that gives the price of a unit, if any, and that price."""
    if spec.unpriced:
        return "", Decimal(0)
    given = [key for key in UNIT_PRICE_KEYS if getattr(spec, key) is not None]
    if len(given) > 1:
        raise RaterError(f"it has both {given[0]} and {given[1]}. Keep one.")
    if spec.setup is not None and spec.per_call is not None:
        raise RaterError("it has both setup and per_call. Keep one.")
    if not given and spec.per_call is None:
        raise RaterError(
            'it has no price. Give per_minute, per_call, per_message or per_mb, as "0" if it is free.'
        )
    return (given[0], getattr(spec, given[0])) if given else ("", Decimal(0))


def checked_tag(tag: str, key: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,39}", tag):
        raise FieldError(key, f"{tag[:40]!r} must be one word of letters, digits and dashes.")
    return tag


def service_increment(service: str, text: str) -> tuple[int, int]:
    """An increment of data is written in KB."""
    first, following = parse_increment(text)
    return (first * KB, following * KB) if service == "data" else (first, following)


class RuleBuilder:
    def __init__(self, sources: Sources, destinations: Destinations, zone: tzinfo) -> None:
        self._settings = sources.settings
        self._minimum_markups = sources.markups_on("minimum")
        self._destinations = destinations
        self._zone = zone
        self._ids: dict[Rule, int] = {}
        self.rules: list[Rule] = []
        self.roaming_names: dict[frozenset[str], str] = {}

    def add(self, rule: Rule, name: str) -> int:
        """The index of the rule, with the class that its destination gives it."""
        if not rule.destination_class:
            name = "on-net" if rule.book == rules.ON_NET_BOOK else name
            name = "data" if rule.service == "data" else "received" if rule.direction == "in" else name
        if name == BY_COUNTRY:
            rule = msgspec.structs.replace(rule, if_foreign=self.add(rule, "international"))
            name = "national"
        may_be_foreign = name not in ("national", "international", "on-net", "service", "data")
        may_be_foreign |= rule.destination_class == "service"
        name = "national" if name == NATIONAL_ANYWHERE else name
        if name != rule.destination_class:
            tags = rule.tags - {rule.destination_class} | {name}
            rule = msgspec.structs.replace(rule, destination_class=name, tags=tags)
        is_outgoing = rule.direction == "out" and rule.book not in (rules.ON_NET_BOOK, rules.SERVICE_BOOK)
        if may_be_foreign and is_outgoing and self._destinations.home and "international" not in rule.tags:
            # Whatever its class, a bar or cap on `international` must see the call.
            foreign = msgspec.structs.replace(rule, tags=rule.tags | {"international"})
            rule = msgspec.structs.replace(rule, if_foreign=self._index(foreign))
        return self._index(rule)

    def _index(self, rule: Rule) -> int:
        index = self._ids.setdefault(rule, len(self.rules))
        if index == len(self.rules):
            self.rules.append(rule)
        return index

    def build(self, spec: RateSpec, layer: Layer, book: str) -> Rule:
        key, _ = unit_price(spec)
        service = spec.service or _SERVICES_OF_KEY.get(key, ["call"])[0]
        if service not in _SERVICES_OF_KEY.get(key, [service]):
            raise FieldError(key, f"does not price {service}. Use per_minute, per_message or per_mb to suit.")
        timed = service == "call" and bool(key or spec.tiers)
        increment = service_increment(service, spec.increment or (self._settings.increment if timed else "1"))
        if key == "per_increment" and increment[0] != increment[1]:
            raise FieldError(key, 'needs equal increments, like "180/180".')
        if spec.tiers and (service != "call" or key == "per_increment"):
            raise FieldError("tiers", "can only follow a price per_minute.")
        if spec.addon and spec.addon not in self._settings.addon:
            raise FieldError(
                "addon", f"there is no {spec.addon!r}. {suggest(spec.addon, self._settings.addon)}"
            )
        if book == rules.USUAL_BOOK:
            book = rules.ADDON_BOOK + spec.addon if spec.addon else rules.ON_NET_BOOK if spec.on_net else book
        usual_minimum = self._settings.minimum if service == "call" and book != rules.SERVICE_BOOK else None
        minimum_nanos = (
            fee_nanos(usual_minimum, "minimum", self._minimum_markups)
            if spec.minimum is None
            else fee_nanos(spec.minimum, "minimum", layer.markups)
        )
        maximum_nanos = None if spec.maximum is None else fee_nanos(spec.maximum, "maximum", layer.markups)
        if maximum_nanos is not None and maximum_nanos < minimum_nanos:
            raise FieldError("maximum", "is below the minimum. Raise it, or lower the minimum.")
        tags = {service, *(checked_tag(tag, "tags") for tag in listed(spec.tags))}
        if spec.destination_class:
            tags.add(checked_tag(spec.destination_class, "class"))
        visited = self._destinations.visited(listed(spec.roaming))
        self.roaming_names.setdefault(visited, " or ".join(listed(spec.roaming)))
        return Rule(
            name=spec.name,
            destination_class=spec.destination_class,
            tags=frozenset(tags),
            book=book,
            service=service,
            direction=spec.direction,
            visited=visited,
            when=self._when(spec, layer),
            layer=layer.number,
            per={"per_increment": increment[1], "per_message": 1, "per_mb": MB}.get(key, 60),
            increment=increment,
            tiers=_tiers(spec, increment, layer.markups),
            grace=spec.grace,
            minimum_nanos=minimum_nanos,
            maximum_nanos=maximum_nanos,
            surcharge_nanos=fee_nanos(spec.surcharge, "surcharge", layer.markups),
            markups=layer.markups,
            service_price=spec.service_price,
            unpriced=spec.unpriced,
        )

    def _when(self, spec: RateSpec, layer: Layer) -> When | None:
        bands = {band.name for band in self._settings.band}
        if spec.band and spec.band not in bands:
            raise FieldError("band", f"there is no [[band]] named {spec.band!r}. {suggest(spec.band, bands)}")
        if spec.same_area and not self._destinations.home:
            raise FieldError("same_area", "needs the tariff's country. Set it.")
        from_us, until_us = layer.from_us, layer.until_us
        if spec.valid_from is not None:
            from_us = max(from_us, moment_us(spec.valid_from, "valid_from", self._zone))
        if spec.valid_until is not None:
            until_us = min(until_us, moment_us(spec.valid_until, "valid_until", self._zone))
        callers = frozenset(key for text in listed(spec.caller) for key in self._destinations.callers(text))
        if spec.caller and not callers:
            raise FieldError("caller", "holds no numbers or countries. Fill the zone, or leave the rate out.")
        self._destinations.reads_callers |= bool(spec.jurisdiction)
        on_net = frozenset(_ON_NET[spec.on_net])
        when = When(from_us, until_us, spec.band, callers, spec.same_area, on_net, spec.jurisdiction)
        return None if when == rules.ALWAYS else when


def _tiers(spec: RateSpec, increment: tuple[int, int], markups: Markups) -> tuple[Tier, ...]:
    edge, step = increment
    tiers: list[Tier] = []
    for tier in spec.tiers:
        scaled(tier.per_minute, "tiers")
        # Otherwise an increment would reach into the next tier, and a longer call could be billed shorter.
        if tier.after_seconds < edge + bool(tiers) or (tier.after_seconds - edge) % step:
            raise FieldError(
                "tiers",
                f"a tier must begin where an increment ends ({edge} s, then every {step} s), "
                f"and after the tier before it. Change after_seconds = {tier.after_seconds}.",
            )
        edge, step = tier.after_seconds, tier.step_seconds or step
        tiers.append(Tier(edge, marked_up(tier.per_minute, markups), step))
    return tuple(tiers)
