"""`rater line`: an account's extensions and SIMs."""

from typing import Annotated, Any

import typer
from msgspec import UNSET

from rater.accounts import lines
from rater.cli.account import Bars, Name, Override, listed
from rater.cli.output import say
from rater.cli.session import with_runtime
from rater.errors import FieldError

LineName = Annotated[str, typer.Argument(metavar="LINE", help="Such as the extension, 1001.")]
Endpoints = Annotated[
    list[str] | None,
    typer.Option(
        "--endpoint", help="The phone's name on the switch, or SWITCH/NAME. Repeatable. Default: LINE."
    ),
]
Numbers = Annotated[list[str] | None, typer.Option("--number", help="Its public number. Repeatable.")]
Kind = Annotated[str, typer.Option(metavar="fixed|mobile", help="Default: by its first number, else fixed.")]
PayAfterBundle = Annotated[
    bool | None,
    typer.Option(
        "--pay-after-bundle/--block-after-bundle",
        help="For bundles that block when empty.",
        show_default=False,
    ),
]


def _terms(
    endpoints: list[str] | None,
    numbers: list[str] | None,
    kind: str,
    bars: list[str] | None,
    pay: bool | None,
) -> dict[str, Any]:
    if kind not in ("", "fixed", "mobile"):
        raise FieldError("--kind", f"{kind!r} must be fixed or mobile.")
    return {
        "endpoints": listed(endpoints),
        "numbers": listed(numbers),
        "kind": kind or UNSET,
        "bars": listed(bars),
        "pay_after_bundle": UNSET if pay is None else pay,
    }


def add(
    account: Name,
    line: LineName,
    endpoints: Endpoints = None,
    numbers: Numbers = None,
    kind: Kind = "",
    variant: Annotated[str, typer.Option(help="Picks among the plan's line fees, such as sim-only.")] = "",
    start: Annotated[str, typer.Option(metavar="DATE", help="Default: today, or with a new account.")] = "",
    bars: Bars = None,
    pay_after_bundle: PayAfterBundle = None,
) -> None:
    """Add a line. Its calls are then charged to the account even with no account code."""
    new = lines.NewLine(
        name=line, variant=variant, start=start, **_terms(endpoints, numbers, kind, bars, pay_after_bundle)
    )
    added = with_runtime(lambda runtime: lines.add_line(runtime, account, new))
    say(f"{account} has the {added.kind} line {added.name}: {', '.join(added.endpoints + added.numbers)}.")


def change(
    account: Name,
    line: LineName,
    endpoints: Endpoints = None,
    numbers: Numbers = None,
    kind: Kind = "",
    bars: Bars = None,
    pay_after_bundle: PayAfterBundle = None,
    numbers_at: Annotated[
        str, typer.Option(metavar="DATE", help="When the changed numbers' rent starts or ends. Default: now.")
    ] = "",
) -> None:
    """Change a line. A repeatable option replaces its whole list, and none empties it."""
    wanted = lines.LineChange(
        numbers_at=numbers_at, **_terms(endpoints, numbers, kind, bars, pay_after_bundle)
    )
    if wanted == lines.LineChange():
        raise FieldError("line set", "give an option to change; --help lists them.")
    with_runtime(lambda runtime: lines.change_line(runtime, account, line, wanted))
    say(f"Changed the line {line} of {account}.")


def end(
    account: Name,
    line: LineName,
    at: Annotated[str, typer.Option(metavar="TIME", help="Default: now.")] = "",
    override: Override = False,
) -> None:
    """End a line and its add-ons. Its history stays."""
    with_runtime(lambda runtime: lines.end_line(runtime, account, line, at, override))
    say(f"The line {line} of {account} ends {at or 'now'}.")


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Add, change and end an account's extensions and SIMs.")
    group.command()(add)
    group.command("set")(change)
    group.command()(end)
    app.add_typer(group, name="line")
