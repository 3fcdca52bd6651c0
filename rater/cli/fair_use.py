"""`rater fair-use`: who overuses an unlimited plan, and the steps against it."""

from typing import Annotated

import typer

from rater.cli.account import Name
from rater.cli.output import AsJson, print_json, print_table, say
from rater.cli.session import with_runtime
from rater.finance import fair_use
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount

Until = Annotated[
    str, typer.Option(metavar="MONTH", help="The last month to count. Default: the last whole one.")
]
Months = Annotated[int, typer.Option(help="How many months. Default: as the plan says.", show_default=False)]


def report(
    plan: Annotated[str, typer.Option(help="Default: every plan in use that has a fair-use rule.")] = "",
    until: Until = "",
    months: Months = 0,
    as_json: AsJson = False,
) -> None:
    """Show each account's unlimited minutes, and name those over the threshold."""

    async def gather(runtime: Runtime) -> list[fair_use.FairUseReport]:
        await runtime.directory.sync()
        plans = [plan] if plan else await fair_use.fair_use_plans(runtime, runtime.directory.plans)
        return [await fair_use.fair_use_report(runtime, each, until, months) for each in plans]

    reports = with_runtime(gather)
    if as_json:
        print_json(
            [
                {
                    "plan": r.plan,
                    "months": r.months,
                    "threshold_seconds": r.threshold_seconds,
                    "over": r.over,
                    "seconds": {name: r.seconds[name] for name in r.heaviest_first(r.seconds)},
                }
                for r in reports
            ]
        )
        return
    if not reports:
        say("No account is on a plan with a fair-use rule.")
    for each in reports:
        over = set(each.over)
        say(
            f"{each.plan}, {each.months[0]} to {each.months[-1]}: "
            f"the threshold is {each.threshold_seconds // 60} minutes."
        )
        rows = [
            [name, each.seconds[name] // 60, "over" if name in over else "within"]
            for name in each.heaviest_first(each.seconds)
        ]
        print_table(["Account", "Minutes", "Fair use"], rows, numbers=["Minutes"])


def warn(account: Name, until: Until = "", months: Months = 0) -> None:
    """Send a warning, as an alert that also goes to the account's e-mail address."""

    async def act(runtime: Runtime) -> None:
        await fair_use.warn(runtime, await fair_use.report_for(runtime, account, until, months), account)

    with_runtime(act)
    say(f"The warning to {account} is stored; the daemon delivers it.")


def restrict(account: Name, until: Until = "", months: Months = 0) -> None:
    """Bar the calls that the unlimited plan covers."""

    async def act(runtime: Runtime) -> list[str]:
        return await fair_use.restrict(
            runtime, await fair_use.report_for(runtime, account, until, months), account
        )

    say(f"Barred for {account}: {', '.join(with_runtime(act))}. Lift that with `rater account set --bar`.")


def move(
    account: Name,
    back_bill: Annotated[
        bool, typer.Option("--back-bill", help="Also charge the minutes over the threshold.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would happen.")] = False,
    until: Until = "",
    months: Months = 0,
) -> None:
    """Move an account to the plan that charges by the minute."""

    async def act(runtime: Runtime) -> None:
        found = await fair_use.report_for(runtime, account, until, months)
        if not dry_run:
            await fair_use.move(runtime, found, account)
        say(f"{account} {'would be' if dry_run else 'is'} on {found.rule.back_bill_plan}.")
        if back_bill:
            calls, amount_nanos = await fair_use.back_bill_excess(runtime, found, account, dry_run)
            print(
                f"{calls} calls {'would be ' if dry_run else ''}back-billed for {format_amount(amount_nanos)}"
            )

    with_runtime(act, dry_run=dry_run)


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Find and deal with overuse of an unlimited plan.")
    for command in (report, warn, restrict, move):
        group.command()(command)
    app.add_typer(group, name="fair-use")
