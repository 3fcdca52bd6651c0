"""`rater tariff`: list, show, check and compare price lists, which needs no settings file."""

from collections import defaultdict
from typing import TYPE_CHECKING, Annotated

import typer

from rater.cli.output import say
from rater.cli.tariff_import import import_deck
from rater.cli.tariff_publish import add_commands
from rater.units.times import now_us, parse_time

if TYPE_CHECKING:
    from rater.tariff.price_list import PriceList

Plan = Annotated[str, typer.Argument(help="A built-in plan, or the path of a tariff file.")]
At = Annotated[str, typer.Option(help="Take the prices in force at this date or time, rather than now.")]

_FINDINGS_OF_A_KIND = 50


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        no_args_is_help=True, help="List, show, check, compare, import and publish price lists."
    )
    group.command("list")(list_plans)
    group.command("show")(show)
    group.command("check")(check)
    group.command("diff")(diff)
    group.command("import")(import_deck)
    add_commands(group)
    app.add_typer(group, name="tariff")


def list_plans() -> None:
    """List the built-in plans."""
    from rater.tariff.sources import builtin_plans, load_sources

    for plan in builtin_plans():
        settings = load_sources(plan).settings
        print(f"{plan:<26}{settings.country:<4}{settings.currency:<5}{settings.name}")


def show(plan: Plan, at: At = "") -> None:
    """Print a plan as a price list."""
    from rater.tariff import listing

    prices = _price_list(plan)
    for line in listing.show(prices, _moment_us(at, "--at", prices)):
        print(line)


def check(
    plan: Plan,
    at: At = "",
    strict: Annotated[bool, typer.Option("--strict", help="Fail if anything is found.")] = False,
    everything: Annotated[bool, typer.Option("--all", help="Print every finding, however many.")] = False,
) -> None:
    """Find likely slips in a price list. Fails if the plan cannot be used at all."""
    from rater.pricing.survey import check_countries
    from rater.tariff.catalog import Catalog
    from rater.tariff.check import Finding, check_lines

    prices, tariff = _price_list(plan), Catalog().get(plan)
    at_us = _moment_us(at, "--at", prices)
    findings = [*check_lines(prices, tariff.emergency), *check_countries(tariff, at_us)]
    if tariff.zone_warning:
        findings.append(Finding("no time zone", f'{tariff.zone_warning}. Add timezone = "Area/City".'))
    by_kind: dict[str, list[str]] = defaultdict(list)
    for kind, message in findings:
        by_kind[kind].append(message.replace(f"{prices.sources.path.parent}/", ""))
    for kind, messages in by_kind.items():
        shown = messages if everything else messages[:_FINDINGS_OF_A_KIND]
        print("\n".join(f"{kind}: {message}" for message in shown))
        if len(shown) < len(messages):
            print(f"{kind}: {len(messages) - len(shown):,} more; --all prints them")
    say(f"{plan} can be used. Findings: {len(findings):,}.")
    if findings and strict:
        raise typer.Exit(1)


def diff(
    old: Plan,
    new: Plan,
    old_at: Annotated[str, typer.Option(help="The date of the old prices; by default, now.")] = "",
    new_at: Annotated[str, typer.Option(help="The date of the new prices; by default, their last.")] = "",
) -> None:
    """Print what the second plan changes. Name one plan twice to see its coming versions."""
    from rater.tariff import listing

    before, after = _price_list(old), _price_list(new)
    new_us = _moment_us(new_at, "--new-at", after)
    if not new_at:
        starts = (when.from_us for line in after.lines() if (when := after.rules[line.rule].when))
        new_us = max(new_us, max(starts, default=0))
    count = 0
    for line in listing.diff(before, _moment_us(old_at, "--old-at", before), after, new_us):
        print(line)
        count += 1
    say(f"Changes: {count:,}.")


def _price_list(plan: str) -> "PriceList":
    from rater.tariff.catalog import Catalog
    from rater.tariff.price_list import PriceList
    from rater.tariff.sources import load_sources

    Catalog().get(plan)  # so that a plan that does not compile is refused, not shown
    return PriceList(load_sources(plan))


def _moment_us(text: str, flag: str, prices: "PriceList") -> int:
    return parse_time(text, flag, prices.zone) if text else max(now_us(), prices.from_us)
