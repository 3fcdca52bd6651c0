"""Decides which rate prices a usage. The quantity plays no part, so a live call is matched once."""

from fractions import Fraction

import msgspec
from msgspec.structs import replace

from rater.errors import NoPriceError
from rater.pricing.dial_string import bare
from rater.pricing.dialling import MAX_EXTENSION_DIGITS, normalise, read_number
from rater.pricing.search import Bands, Found, Rate, search
from rater.pricing.usage import Usage
from rater.tariff import rules
from rater.tariff.compiled import Tariff
from rater.tariff.rules import Row, Rule
from rater.units.times import format_time

__all__ = ["Match", "emergency_code", "match", "normalise"]

_EMERGENCY = Row("Emergency", 0), Rule(destination_class="emergency", tags=frozenset({"emergency"})), ""
_CRISIS = Row("Crisis line", 0), _EMERGENCY[1], ""
_INTERNAL = Row("Internal call", 0), Rule(destination_class="on-net", tags=frozenset({"on-net"})), ""
_ON_NET_TAGS = {"": (), "network": ("own-network",)}


class Match(msgspec.Struct, gc=False):
    tariff: Tariff
    number: str
    destination: str
    destination_class: str
    tags: frozenset[str]
    emergency: bool
    free: bool  # it costs nothing, however long
    increment: tuple[int, int]  # later tiers may have their own
    row: Row
    rule: Rule
    prefix: str
    start_us: int
    service_price: Rate | None = None  # the service's own, on top of the traffic price
    by_bands: dict[frozenset[str], Rate] | None = None  # if the price changes at a band's boundary
    timeless: bool = False  # an ordinary call to this number has this rate whenever it starts

    @property
    def rule_name(self) -> str:
        return self.rule.name or self.row.name

    @property
    def band(self) -> str:
        return self.rule.when.band if self.rule.when else ""


def emergency_code(tariff: Tariff, number: str) -> str:
    """The emergency number or free crisis line that a call to `number` reaches, or nothing."""
    code = tariff.emergency_forms.get(read_number(tariff, number), "")
    return code if code in tariff.emergency or code in tariff.crisis else ""


def match(
    tariff: Tariff, usage: Usage, addons: frozenset[str] = frozenset(), earlier: Match | None = None
) -> Match:
    """Raises NoPriceError, with the reason, if the tariff has no price. `earlier` may save the search."""
    number, header = usage.number, tariff.header
    if tariff.is_plain_e164(number):
        pass
    elif tariff.is_plain_national(number):
        number = tariff.home_code + number[1:]
    else:
        number = read_number(tariff, number, usage.caller)
        if number[:1] != "+" or number in tariff.emergency_forms or ";" in usage.number:
            return _match_fully(tariff, usage, addons, number)
    # Nearly every call is an ordinary one to a whole number, and needs none of the steps of `_match_fully`.
    if (
        addons or usage.on_net or usage.roaming or header.marks or header.split_bands
        or usage.start_us < header.from_us or usage.direction != "out" or usage.emergency
    ):  # fmt: skip
        return _match_fully(tariff, usage, addons, number)

    rule = None
    # In a carrier's deck, the longest prefix's first row nearly always has no conditions.
    by_deck = not header.has_places and usage.service == "call"
    if by_deck and earlier and earlier.timeless and earlier.tariff is tariff and earlier.number == number:
        return replace(earlier, start_us=usage.start_us)
    if by_deck and (keys := [*tariff.keys_along(number)]):
        prefix, index = keys[-1]
        row = tariff.rows(index)[0]
        rule = None if row.length else tariff.plain_rules[row.rule]
    timeless = rule is not None
    if rule is None:
        found = search(tariff, rules.USUAL_BOOK, number, usage)
        if not found:
            return _match_fully(tariff, usage, addons, number)
        row, rule, prefix = found
        if rule.service_price or rule.unpriced or (header.has_places and _premium(tariff, number)):
            return _match_fully(tariff, usage, addons, number)
    return Match(
        tariff, number, row.name, rule.destination_class, rule.tags, False,
        not row.price and _is_free(row, rule), rule.increment, row, rule, prefix, usage.start_us, None, None,
        timeless,
    )  # fmt: skip


def _match_fully(tariff: Tariff, usage: Usage, addons: frozenset[str], number: str) -> Match:
    header = tariff.header
    if usage.roaming:
        visited = usage.roaming.upper()
        usage = replace(usage, roaming="" if visited == tariff.country else visited)
    if usage.service == "data":  # what is sent and what is received cost the same
        usage = replace(usage, direction="out")
    outgoing = usage.direction == "out" and usage.service != "data"
    if usage.emergency:
        return _described(tariff, usage, number, _EMERGENCY)
    # The extension 1911 and the SMS code 31112 are no emergency number behind a prefix.
    by_trunk = usage.service == "call" and not usage.on_net
    code = tariff.emergency_forms.get(number, number) if by_trunk else number
    if outgoing and code in tariff.emergency:
        return _described(tariff, usage, number, _EMERGENCY)
    if outgoing and (visited_code := _emergency_abroad(tariff, usage)):
        return _described(tariff, usage, visited_code, _EMERGENCY)
    if outgoing and by_trunk and code in header.crisis and not usage.roaming:
        if not _is_priced_by_name(tariff, usage, code):
            return _described(tariff, usage, number, _CRISIS)
        number = code
    if usage.start_us < header.from_us:
        raise NoPriceError(f"{tariff.name} is only in force from {format_time(header.from_us)}")

    if usage.on_net and _is_extension(usage.number, number):
        found = search(tariff, rules.ON_NET_BOOK, "", usage)
        found = found if found and not found[1].unpriced else _INTERNAL
        return _described(tariff, usage, bare(usage.number) if number else "", found)

    if outgoing and not number:
        raise NoPriceError(f"{usage.number[:40]!r} is not a telephone number")
    if (
        header.marks
        and outgoing
        and not usage.on_net
        and tariff.marked(rules.OWN_NETWORK, number) is not None
    ):
        usage = replace(usage, on_net="network")
    books = [rules.ON_NET_BOOK] if usage.on_net else []
    if addons:
        books += sorted(header.books.intersection(rules.ADDON_BOOK + addon for addon in addons))
    books.append(rules.USUAL_BOOK)

    found = _search_books(tariff, books, number, usage, None)
    if not found:
        raise NoPriceError(f"{tariff.name} has no price for {_in_words(usage, number)}")
    result = _described(tariff, usage, number, found)
    if result.rule.service_price:
        result.service_price = _service_price(tariff, usage, number, result.rule)
        result.free = result.free and (not result.service_price or _is_free(*result.service_price))
    if header.split_bands and usage.service == "call":
        states = {bands for *_, bands in header.calendar.periods()}
        # A time that no rate covers goes on at the price of the answer.
        rates = {bands: (_search_books(tariff, books, number, usage, bands) or found)[:2] for bands in states}
        if any(rate != found[:2] for rate in rates.values()):
            result.by_bands = rates
            result.free = result.free and all(_is_free(*rate) for rate in rates.values())
    return result


def _search_books(tariff: Tariff, books: list[str], number: str, usage: Usage, bands: Bands) -> Found | None:
    for book in books:
        if found := search(tariff, book, number, usage, bands):
            return None if found[1].unpriced else found
    return None


def _described(tariff: Tariff, usage: Usage, number: str, found: Found) -> Match:
    row, rule, prefix = found
    tags = {*rule.tags, usage.service, *_ON_NET_TAGS.get(usage.on_net, ("on-net", "own-network"))}
    if usage.roaming:
        tags.add("roaming")
    if usage.direction == "out" and tariff.header.has_places and _premium(tariff, number):
        tags.add("premium")
    compounds = tariff.header.compound_tags
    carried = (rules.incoming_tags if usage.direction == "in" else rules.with_compounds)(
        frozenset(tags), compounds
    )
    return Match(
        tariff, number or usage.number, row.name, rule.destination_class, carried, rule is _EMERGENCY[1],
        _is_free(row, rule), rule.increment, row, rule, prefix, usage.start_us,
    )  # fmt: skip


def _is_free(row: Row, rule: Rule) -> bool:
    if row.price or row.setup_nanos or rule.surcharge_nanos:
        return False
    return not any(tier.per_minute for tier in rule.tiers)


def _premium(tariff: Tariff, number: str) -> bool:
    numbering = tariff.numbering
    return numbering is not None and number[:1] == "+" and numbering.place(number)[0][1] == "premium"


def _emergency_abroad(tariff: Tariff, usage: Usage) -> str:
    visited = tariff.numbering.countries.get(usage.roaming) if tariff.numbering else None
    return bare(usage.number) if visited and bare(usage.number) in visited.emergency else ""


def _is_priced_by_name(tariff: Tariff, usage: Usage, code: str) -> bool:
    """The catch-all does not count, nor does a rate that waits for a service price."""
    found = _search_books(tariff, [rules.USUAL_BOOK], code, usage, None)
    if not (found and found[2]) or usage.start_us < tariff.header.from_us:
        return False
    return found[1].service_price != "required" or bool(search(tariff, rules.SERVICE_BOOK, code, usage))


def _is_extension(dialled: str, number: str) -> bool:
    return number[:1] != "+" or len(bare(dialled)) <= MAX_EXTENSION_DIGITS


def _service_price(tariff: Tariff, usage: Usage, number: str, traffic: Rule) -> Rate | None:
    found = _search_books(tariff, [rules.SERVICE_BOOK], number, replace(usage, roaming=""), None)
    if not found:
        if traffic.service_price == "required":
            raise NoPriceError(f"{tariff.name} has no service price for {number}; add a [[service_price]]")
        return None
    row, rule, _ = found
    cap = tariff.header.service_cap
    if cap and number.startswith(cap.prefixes):
        per_minute = Fraction(int(row.price) * 60, rule.per * 10**row.price_places)
        if per_minute > cap.above_per_minute:
            own = cap.maximum_nanos if rule.maximum_nanos is None else rule.maximum_nanos
            rule = replace(rule, maximum_nanos=min(own, cap.maximum_nanos))
    return row, rule


def _in_words(usage: Usage, number: str) -> str:
    what = {"call": "a call", "sms": "an SMS", "mms": "an MMS"}.get(usage.service, usage.service[:40])
    if usage.service != "data":
        what += f" to {number}" if usage.direction == "out" else " that is received"
    return f"{what} while roaming in {usage.roaming[:40]}" if usage.roaming else what
