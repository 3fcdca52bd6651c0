"""`rater addon`: bundles, options and fees of a line or account."""

from typing import Annotated

import typer

from rater.accounts import addons
from rater.accounts.accounts import current_tariff
from rater.cli.account import Name, Override
from rater.cli.output import print_table, say
from rater.cli.payments import Reference
from rater.cli.session import with_runtime
from rater.ledger.account import Subscription
from rater.units.money import format_amount
from rater.units.times import format_time, now_us

Addon = Annotated[str, typer.Argument(help="`rater addon list ACCOUNT` shows the names.")]
Line = Annotated[str, typer.Option(help="Default: the account, or its only line.")]
At = Annotated[str, typer.Option(metavar="TIME", help="Default: now, or with a new account.")]


def _tell(account: str, held: Subscription) -> None:
    until = f" until {format_time(held.end_us)}" if held.end_us and held.end_us > held.start_us else ""
    paid = f" {format_amount(held.paid_nanos)} was taken from the balance." if held.paid_nanos else ""
    say(f"{account} has {held.units} x {held.addon} from {format_time(held.start_us)}{until}.{paid}")


def list_all(account: Name) -> None:
    """List what the account's plan offers."""
    offered = (
        with_runtime(lambda runtime: current_tariff(runtime, account)).terms.at(now_us()).addons.values()
    )
    print_table(
        ["Add-on", "Monthly", "Yearly", "Once", "What it is"],
        [
            [a.name, *map(format_amount, (a.monthly_nanos, a.yearly_nanos, a.once_nanos)), a.label]
            for a in offered
        ],
        numbers=["Monthly", "Yearly", "Once"],
    )


def add(
    account: Name,
    addon: Addon,
    line: Line = "",
    units: Annotated[int, typer.Option(help="Such as 3 for three times 100 minutes.")] = 1,
    at: At = "",
    replace: Annotated[bool, typer.Option("--replace", help="Swap it with the one of its group.")] = False,
    reference: Reference = "",
    override: Override = False,
) -> None:
    """Take an add-on, buy a bundle, or book a one-off fee."""
    new = addons.NewAddon(
        addon=addon, line=line, units=units, at=at, replace=replace, reference=reference, override=override
    )
    if held := with_runtime(lambda runtime: addons.add_addon(runtime, account, new)):
        _tell(account, held)
    else:
        say("That reference was booked before, so nothing changed.")


def resize(
    account: Name, addon: Addon, units: int, line: Line = "", at: At = "", override: Override = False
) -> None:
    """Change the number of units."""
    change = addons.AddonChange(addon=addon, line=line, units=units, at=at, override=override)
    _tell(account, with_runtime(lambda runtime: addons.resize_addon(runtime, account, change)))


def end(account: Name, addon: Addon, line: Line = "", at: At = "", override: Override = False) -> None:
    """End an add-on, after its notice."""
    change = addons.AddonChange(addon=addon, line=line, at=at, override=override)
    _tell(account, with_runtime(lambda runtime: addons.end_addon(runtime, account, change)))


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Take, buy and end bundles, options and fees.")
    group.command("list")(list_all)
    for command in (add, resize, end):
        group.command()(command)
    app.add_typer(group, name="addon")
