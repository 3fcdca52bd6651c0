"""Finds what is wrong in a price list that compiles: each finding is likely a slip, but may be meant."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from itertools import product
from typing import NamedTuple

from rater.tariff import rules
from rater.tariff.bands import Calendar
from rater.tariff.destinations import Target
from rater.tariff.price_list import PriceLine, PriceList
from rater.tariff.unmatchable import never_matching
from rater.tariff.wording import some, target_text


class Finding(NamedTuple):
    kind: str
    message: str


def check_lines(prices: PriceList, emergency: frozenset[str]) -> list[Finding]:
    lines = list(prices.lines())
    rivals: dict[tuple[str, int], list[PriceLine]] = defaultdict(list)
    for line in lines:
        for target in line.targets:
            rivals[target.key, target.length].append(line)
    return [
        *_priced_twice(prices, rivals),
        *(
            Finding("never matches", f"{_called(line)}: {why}")
            for line, why in never_matching(prices, lines, emergency)
        ),
        *_band_faults(prices, rivals),
        *_vat_slips(prices, lines),
    ]


def _called(line: PriceLine) -> str:
    return f"{line.origin} ({line.name})"


def _priced_twice(prices: PriceList, rivals: dict[tuple[str, int], list[PriceLine]]) -> Iterator[Finding]:
    """Rows of which only their order decides. One that is narrower, or in a later file, is meant to win."""
    clashes: dict[tuple[int, int], tuple[PriceLine, PriceLine, dict[str, None]]] = {}
    for (key, length), lines in rivals.items():
        claims: dict[object, PriceLine] = {}
        for line in lines if len(lines) > 1 else ():
            rule = prices.rules[line.rule]
            when = rule.when or rules.ALWAYS
            rank = (
                rules.precedence(rule, length),
                rule.book,
                rule.service,
                rule.direction,
                when.band,
                when.on_net,
                when.jurisdiction,
            )
            for claim in product([rank], rule.visited, when.callers or [""]):
                first = claims.setdefault(claim, line)
                if first is not line:
                    clash = clashes.setdefault((id(first), id(line)), (first, line, {}))
                    clash[2][target_text(Target(key, length))] = None
    for first, second, places in clashes.values():
        yield Finding(
            "priced twice",
            f"{some(list(places), 5)} costs {prices.price(first)} by {_called(first)}, which wins, "
            f"and {prices.price(second)} by {_called(second)}",
        )


def _band_faults(prices: PriceList, rivals: dict[tuple[str, int], list[PriceLine]]) -> Iterator[Finding]:
    if not prices.settings.band:
        return
    users: dict[frozenset[str], dict[str, None]] = defaultdict(dict)  # of each set of bands
    for lines in rivals.values():
        alike: dict[object, list[PriceLine]] = defaultdict(list)
        for line in lines:
            rule = prices.rules[line.rule]
            when = rule.when or rules.ALWAYS
            conditions = (
                when.callers,
                when.same_area,
                when.on_net,
                when.from_us,
                when.until_us,
                when.jurisdiction,
            )
            alike[rule.layer, rule.book, rule.service, rule.direction, rule.visited, conditions].append(line)
        for group in alike.values():
            bands = frozenset((prices.rules[line.rule].when or rules.ALWAYS).band for line in group)
            if bands != {""}:
                users[bands][_called(group[0])] = None
    for bands, lines_called in users.items():
        names, where = " and ".join(sorted(bands - {""})), some(list(lines_called), 3)
        if "" not in bands and (times := _times(prices.calendar, bands, range(1))):
            yield Finding("hole in time bands", f"{where} has prices for {names}, but none for {times}")
        if times := _times(prices.calendar, bands, range(2, len(bands) + 1)):
            yield Finding("time bands overlap", f"{where} has prices for {names}, which overlap on {times}")


def _times(calendar: Calendar, bands: frozenset[str], counts: range) -> str:
    """When the number of these bands that are in force is in `counts`."""
    spans: list[tuple[str, int, int]] = []
    for day, start, end, in_force in calendar.periods():
        if len(bands & in_force) in counts:
            joins = bool(spans) and spans[-1][0] == day and spans[-1][2] == start
            spans.append((day, spans.pop()[1] if joins else start, end))
    days: dict[str, list[str]] = defaultdict(list)
    for day, *edges in spans:
        days["-".join(f"{edge // 3600:02}:{edge // 60 % 60:02}" for edge in edges)].append(day)
    return "; ".join(f"{', '.join(names)} {hours}" for hours, names in days.items())


def _vat_slips(prices: PriceList, lines: list[PriceLine]) -> Iterator[Finding]:
    settings = prices.settings
    for line in lines:
        if line.printed is None:
            continue
        own = line.price or line.setup
        net, gross = (line.printed, own) if settings.prices_include_vat else (own, line.printed)
        expected = net * (100 + settings.vat_percent) / 100
        last_digit = Decimal(1).scaleb(
            -max(2, *(len(f"{price:f}".partition(".")[2]) for price in (net, gross)))
        )
        if abs(gross - expected) > last_digit:
            yield Finding(
                "net and gross disagree",
                f"{_called(line)}: {net} with {settings.vat_percent}% VAT is "
                f"{expected.quantize(last_digit)}, not {gross}",
            )
