"""What `tariff import --update` reports: the changes, and what plans then sell at a loss."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from rater.carriers.below_cost import Loss, find_losses
from rater.carriers.exchange import ExchangeRates
from rater.cli.at_hand import AtHand
from rater.cli.output import counted, say
from rater.errors import NoPriceError, RaterError
from rater.pricing.match import match
from rater.pricing.samples import number_under
from rater.pricing.usage import Usage
from rater.readers.decks.installing import installed
from rater.readers.decks.update.history import Dated
from rater.readers.decks.update.merging import Change, Kind
from rater.readers.decks.update.updating import Update, changes_file
from rater.readers.sheets.writing import csv_line
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff
from rater.tariff.rules import NEVER_US
from rater.tariff.sources import load_sources
from rater.tariff.wording import moment_text, row_price_text, some
from rater.units.money import format_amount
from rater.units.times import now_us

if TYPE_CHECKING:
    from rater.runtime.runtime import Runtime

_SHOWN_OF_A_KIND = 50
_SHOWN_CODES = 6
_COLUMNS = ["change", "code", "destination", "from", "was", "now", "plan"]
_Row = list[str]  # in those columns; for a loss, `was` is the cost and `now` the plan's price


def report_update(update: Update, out: Path, plans: list[str]) -> None:
    tariff = update.tariff
    prefixes = set(tariff.prefixes())
    rows = [_change_row(change, tariff, prefixes) for change in update.changes]
    rows.sort(key=lambda row: get_args(Kind).index(row[0]))
    _print(rows, _SHOWN_OF_A_KIND, changes_file(out))
    counts = Counter(row[0] for row in rows)
    summary = [counted(counts[kind], kind) for kind in ("increase", "decrease")]
    summary += [f"{counts[kind]:,} {kind}" for kind in ("new", "ended")]
    summary += [f"{counts['other terms']:,} with other terms"] * bool(counts["other terms"])
    print(f"Updated {out}: {', '.join(summary)}." if rows else f"No price of {out} has changed.")

    losses = list(_loss_rows(update, out, plans))
    _print(losses, None, changes_file(out))
    if rows or losses:
        with installed({changes_file(out): map(csv_line, [_COLUMNS, *rows, *losses])}):
            say(f"{changes_file(out)} lists every code.")


def _print(rows: list[_Row], most: int | None, file: Path) -> None:
    """A destination's codes share a line."""
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for kind, code, *rest in rows:
        groups[kind, *rest].append(code)
    shown: Counter[str] = Counter()
    for (kind, name, since, was, now, plan), codes in groups.items():
        shown[kind] += 1
        what = f"{name} ({some(codes, _SHOWN_CODES)})".lstrip()
        if plan:
            print(f"{kind}: {plan} sells {what} for {now}, and it costs {was}, from {since}")
        elif most is None or shown[kind] <= most:
            print(f"{kind}: {what}: {' -> '.join(filter(None, [was, now]))}, from {since}")
        elif shown[kind] == most + 1:
            print(f"{kind}: more are in {file}")


def _change_row(change: Change, tariff: Tariff, prefixes: set[str]) -> _Row:
    was, now = _price_text(change.was, change.now), _price_text(change.now, change.was)
    if change.now is None:
        now = _taken_over_by(change, tariff, prefixes)
    return [
        change.kind,
        str(change.code),
        change.name,
        moment_text(change.from_us, tariff.zone),
        was,
        now,
        "",
    ]


def _price_text(row: Dated | None, other: Dated | None) -> str:
    """With the terms that differ from the other's."""
    if row is None or row.price.unit is None:
        return "blocked" if row else ""
    price = row.price
    parts = [f"{price.unit:f}", *[f"setup {price.setup:f}"] * bool(price.setup)]
    if other and other.price.unit is not None:
        parts += [f"{key} {text}" for key, text in price.terms if (key, text) not in other.price.terms]
    return ", ".join(parts)


def _taken_over_by(change: Change, tariff: Tariff, prefixes: set[str]) -> str:
    code = change.code
    number = number_under(code.key, prefixes) if code.key[0] == "+" and not any(code[2:]) else ""
    if not number:
        return "no price of its own"
    try:
        found = match(tariff, Usage(change.from_us, number, 0, code.service))
    except NoPriceError:
        return "unrated"
    return f"as {found.prefix or found.rule_name}, {row_price_text(found.row, found.rule)}"


def _loss_rows(update: Update, out: Path, named: list[str]) -> Iterator[_Row]:
    carrier, at_us = update.tariff, now_us()
    since_us = min([at_us, *(change.from_us for change in update.changes)])
    at_hand = AtHand()
    exchange = ExchangeRates(at_hand.settings.exchange_rate if at_hand.settings else ())
    plans = {plan.name: plan for plan in _sellers(at_hand, out, named) if plan.name != carrier.name}
    if not plans:
        say(f"No plan was found that sells {out}, so none was checked for losses. Name one with --plan.")
    for plan in plans.values():
        name = os.path.relpath(plan.name) if Path(plan.name).is_relative_to(Path.cwd()) else plan.name
        try:
            losses = find_losses(plan, carrier, exchange, since_us, at_us)
        except NoPriceError as error:
            say(f"Warning: {name} was not checked for losses, as {error}.")
            continue
        say(f"{name} sells {counted(len(losses), 'code') if losses else 'nothing'} below this deck's price.")
        for loss in losses:
            since = "now" if loss.from_us == at_us else moment_text(loss.from_us, carrier.zone)
            if loss.until_us < NEVER_US:
                since += f" until {moment_text(loss.until_us, carrier.zone)}"
            yield ["loss", loss.code, loss.destination, since, *_amounts(loss, plan), name]


def _amounts(loss: Loss, plan: Tariff) -> list[str]:
    unit = {1: "a message", 60: "a minute"}.get(loss.quantity, f"in {loss.quantity // 60} minutes")
    return [format_amount(loss.cost_nanos), f"{format_amount(loss.sold_nanos)} {plan.currency} {unit}"]


def _sellers(at_hand: AtHand, out: Path, named: list[str]) -> Iterator[Tariff]:
    """The plans nearby or in use that extend the deck; and all in use, if it is a trunk's cost plan."""
    settings = at_hand.settings
    costs = (
        {trunk.cost_plan for switch in settings.switch for trunk in switch.trunk} - {""}
        if settings
        else set()
    )
    folders = {out.absolute().parent, Path.cwd()}
    files = {
        str(path) for folder in folders for pattern in ("*.toml", "*/*.toml") for path in folder.glob(pattern)
    }
    used = _accounts_plans() if settings and (settings.store.url or settings.data_dir.exists()) else {}
    is_cost = any(_is_made_from(plan, out) for plan in costs)
    for plan in sorted({*named, *used, *(os.path.abspath(file) for file in files)}):
        if plan in named or (is_cost and plan in used) or (plan not in costs and _is_made_from(plan, out)):
            try:
                yield used.get(plan) or Catalog().get(plan)
            except RaterError as error:
                say(f"Warning: {plan} was not checked for losses: {error}")


def _is_made_from(plan: str, out: Path) -> bool:
    with suppress(RaterError, OSError):  # not every TOML file is a tariff
        return any(path.samefile(out) for path, _ in load_sources(plan).files)
    return False


def _accounts_plans() -> dict[str, Tariff | None]:
    """Those of today and later, by file. A plan with no file on this machine comes as it is published."""
    from rater.cli.session import with_runtime

    async def action(runtime: "Runtime") -> dict[str, Tariff | None]:
        await runtime.directory.sync()
        at_us, plans = now_us(), dict[str, Tariff | None]()
        names = {
            account.plan_at(max(at_us, period.start_us))
            for account in runtime.directory.accounts.values()
            for period in account.plans
        }
        for name in names:
            source = runtime.published.source(name) if name in runtime.published.in_force else name
            plans[source or name] = None if source else await runtime.tariff(name)
        return plans

    try:
        return with_runtime(action, publish=False)
    except RaterError as error:
        say(f"Warning: the accounts' plans were not checked for losses: {error}")
        return {}
