"""A plan as a readable price list, and what differs between two."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import msgspec

from rater.tariff import rules
from rater.tariff.fee_versions import fee_changes_us, settings_at
from rater.tariff.language import AddonSpec, BundleSpec, FeeSpec, TariffSpec, listed
from rater.tariff.markup import markup_text
from rater.tariff.price_list import PriceLine, PriceList
from rater.tariff.tax_names import usual_tax_name
from rater.tariff.wording import moment_text, some, target_text

_WIDTH = 110
_MAX_NAME_WIDTH = 44


class Slot(NamedTuple):
    """What one price is for."""

    destination: str
    conditions: str
    callers: frozenset[str]  # which the conditions may cut short


def in_force(prices: PriceList, at_us: int) -> dict[Slot, PriceLine]:
    """The line that wins each slot, in the order written."""
    best: dict[Slot, tuple[tuple[int, ...], PriceLine]] = {}
    conditions: dict[int, str] = {}
    for line in prices.lines():
        rule = prices.rules[line.rule]
        when = rule.when or rules.ALWAYS
        if not when.from_us <= at_us < when.until_us:
            continue
        if line.rule not in conditions:
            conditions[line.rule] = prices.conditions(line)
        for target in line.targets:
            slot = Slot(target_text(target), conditions[line.rule], when.callers)
            rank = -rule.layer, rules.PLACE_MARKS.find(target.key[0]), *rules.precedence(rule, target.length)
            if slot not in best or rank < best[slot][0]:
                best[slot] = rank, line

    def hidden(slot: Slot, rank: tuple[int, ...], line: PriceLine) -> bool:
        """A later file's price for all times also replaces the prices for bands."""
        band = (prices.rules[line.rule].when or rules.ALWAYS).band
        always = (
            best.get(slot._replace(conditions=slot.conditions.removesuffix(band).rstrip("; ")))
            if band
            else None
        )
        return always is not None and always[0][0] < rank[0]

    return {slot: line for slot, (rank, line) in best.items() if not hidden(slot, rank, line)}


def show(prices: PriceList, at_us: int) -> Iterator[str]:
    settings = settings_at(prices.sources, prices.zone, at_us)
    tax = settings.tax_name or usual_tax_name(prices.destinations.region, settings.currency)
    basis = "including" if settings.prices_include_vat else "excluding"
    yield f"{settings.name} ({prices.sources.plan})"
    vat = f", {basis} {settings.vat_percent}% {tax}" if settings.vat_percent else ""
    yield f"Prices in {settings.currency}{vat}. Rounded {settings.rounding} to {settings.places} places."
    for (path, _), markups in zip(prices.sources.files, prices.sources.markups, strict=True):
        if markups:
            yield f"The prices and fees from {path.name} are shown with a markup of {markup_text(markups)}."
    slots = in_force(prices, at_us)
    edges = {edge for rule in prices.rules if rule.when for edge in (rule.when.from_us, rule.when.until_us)}
    edges.update(fee_changes_us(prices.sources, prices.zone))
    if changes := [moment_text(edge, prices.zone) for edge in sorted(edges - {0, rules.NEVER_US})]:
        yield f"As of {moment_text(at_us, prices.zone)}. Prices change on {some(changes, 12)}; see --at."

    won: dict[int, tuple[PriceLine, list[str]]] = {}
    for slot, line in slots.items():
        won.setdefault(id(line), (line, []))[1].append(slot.destination)
    rates = [
        (line.name, prices.price(line), _scope(line.to or some(places, 6), prices.conditions(line)))
        for line, places in won.values()
    ]
    yield from _section("Rates", rates)
    yield from _section(
        f"Time bands ({prices.timezone}; holidays: {', '.join(map(str, settings.holidays)) or 'none'})",
        [(band.name, ", ".join(listed(band.days)), f"{band.start}-{band.until}") for band in settings.band],
    )
    if settings.zones:
        yield "\nZones"
    for name, members in settings.zones.items():
        text = f"{name}: {', '.join(members) or '(empty)'}"
        yield textwrap.fill(text, _WIDTH, initial_indent="  ", subsequent_indent="      ")
    yield from _terms(settings)


def _scope(to: str, conditions: str) -> str:
    return "; ".join(filter(None, ["" if to == "any" and conditions else f"to {to}", conditions]))


def _section(title: str, rows: list[tuple[str, str, str]]) -> Iterator[str]:
    if rows:
        yield f"\n{title}"
        first, second = (min(max(len(row[at]) for row in rows), _MAX_NAME_WIDTH) for at in (0, 1))
        yield from (f"  {name:<{first}}  {middle:<{second}}  {rest}".rstrip() for name, middle, rest in rows)


def _terms(settings: TariffSpec) -> Iterator[str]:
    for what, fees in (("line", settings.line_fee), ("number", settings.number_fee)):
        yield from _section(
            f"Fees for each {what}", [(key, _fees(fee), fee.label) for key, fee in fees.items()]
        )
    yield from _section("Bundles", [(name, _bundle(bundle), "") for name, bundle in settings.bundle.items()])
    addons = [(name, _fees(addon), _addon(addon)) for name, addon in settings.addon.items()]
    yield from _section("Add-ons", addons)
    caps = [
        (name, f"{cap.amount} a {cap.period}", "for each line" * cap.per_line)
        for name, cap in settings.cap.items()
    ]
    yield from _section("Spending caps", caps)
    if fair := settings.fair_use:
        yield f"\nFair use: {fair.times_mean} times the mean over {fair.months} months."


def _fees(fee: FeeSpec) -> str:
    prices = {"a month": fee.monthly, "a year": fee.yearly, "once": fee.once}
    return ", ".join(f"{price} {when}" for when, price in prices.items() if price) or "no fee"


def _bundle(bundle: BundleSpec) -> str:
    sizes = {"minutes": bundle.minutes, "messages": bundle.messages, "MB": bundle.mb}
    size = next((f"{count} {unit}" for unit, count in sizes.items() if count), f"unlimited {bundle.service}")
    parts = [f"{size} for {' or '.join(listed(bundle.covers))}"]
    parts += ["pro rata"] * bundle.pro_rata
    parts += ["shared"] * bundle.shared + [f"for {bundle.days} days"] * bool(bundle.days)
    return ", ".join(parts + [f"rolls over {bundle.rollover_months} month(s)"] * bool(bundle.rollover_months))


def _addon(addon: AddonSpec) -> str:
    parts = [addon.label, _bundle(addon.bundle) if addon.bundle else ""]
    parts += [f"{fee} on {variant}" for variant, fee in addon.variant_monthly.items()]
    parts += [f"{step.percent}% off from {step.from_mean} a line" for step in addon.discounts]
    return "; ".join(filter(None, parts))


def diff(old: PriceList, old_us: int, new: PriceList, new_us: int) -> Iterator[str]:
    """One line for each change: `+` added, `-` removed, `~` changed."""
    yield from _setting_changes(_flat_settings(old, old_us), _flat_settings(new, new_us))
    before, after = in_force(old, old_us), in_force(new, new_us)
    changes: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for slot in before | after:
        was, now = (
            _sold_as(prices, line) if line else ("", "")
            for prices, line in ((old, before.get(slot)), (new, after.get(slot)))
        )
        if was != now:
            mark = "~" if was[0] and now[0] else "+" if now[0] else "-"
            text = " -> ".join(filter(None, (was[0], now[0]) if was[0] != now[0] else (was[1], now[1])))
            line = after.get(slot) or before[slot]
            changes[f"{mark} {line.name}", slot.conditions, text].append(slot.destination)
    for (name, conditions, text), places in changes.items():
        yield f"{name} ({_scope(some(places, 6), conditions)}): {text}"
    was_marked, now_marked = dict(old.marked_numbers()), dict(new.marked_numbers())
    for mark, table in ((rules.PORTED, "ported"), (rules.OWN_NETWORK, "own-network")):
        changed = {key[1:] for key, _ in was_marked.items() ^ now_marked.items() if key[0] == mark}
        if changed:
            yield f"~ {table} numbers: {some(sorted(changed), 6)}"


def _sold_as(prices: PriceList, line: PriceLine) -> tuple[str, str]:
    return prices.price(line), f"tags {', '.join(sorted(prices.rules[line.rule].tags))}"


def _flat_settings(prices: PriceList, at_us: int) -> dict[str, object]:
    def leaves(path: str, value: object) -> Iterator[tuple[str, object]]:
        if isinstance(value, dict):
            for key, inner in value.items():
                if key not in ("note", "ported", "own_network"):
                    yield from leaves(f"{path}.{key}" if path else key, inner)
        elif value or "." not in path:  # a table's unset keys would drown the others
            yield path, value

    settings = settings_at(prices.sources, prices.zone, at_us)
    flat = dict(leaves("", msgspec.to_builtins(settings, builtin_types=[Decimal])))
    flat["band"] = [
        f"{band.name} {'/'.join(listed(band.days))} {band.start}-{band.until}"
        for band in prices.settings.band
    ]
    del flat["name"]
    return flat


def _setting_changes(was: dict[str, object], now: dict[str, object]) -> Iterator[str]:
    for key in was | now:
        old, new = was.get(key), now.get(key)
        if old == new:
            continue
        if isinstance(old or [], list | tuple) and isinstance(new or [], list | tuple):
            left, right = _items(old), _items(new)
            parts = [f"+{item}" for item in right if item not in left]
            parts += [f"-{item}" for item in left if item not in right]
            if parts:
                yield f"~ {key}: {', '.join(parts)}"
        elif old is None or new is None:
            yield f"+ {key}: {new}" if old is None else f"- {key}: {old}"
        else:
            yield f"~ {key}: {old} -> {new}"


def _items(values: object) -> list[str]:
    items = values if isinstance(values, list | tuple) else ()
    return [
        " ".join(f"{key}={part}" for key, part in item.items() if key != "note")
        if isinstance(item, dict)
        else str(item)
        for item in items
    ]
