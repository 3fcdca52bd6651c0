"""`rater margin`: what calls brought in, what they cost, and the difference."""

import sys
from typing import Annotated, cast, get_args

import msgspec
import typer

from rater.carriers.margin import Grouping, MarginReport, MarginRow
from rater.cli.file_flags import choice
from rater.cli.output import AsJson, counted, print_json, print_table, say
from rater.cli.session import with_runtime
from rater.finance.margins import margins
from rater.readers.sheets.writing import CsvWriter
from rater.runtime.runtime import Runtime
from rater.units.times import parse_zone


def margin(
    by: Annotated[str, typer.Option(metavar="|".join(get_args(Grouping)), help="What a row is.")] = "trunk",
    start: Annotated[str, typer.Option("--from", metavar="TIME", help="Answered then or later.")] = "",
    end: Annotated[str, typer.Option("--to", metavar="TIME", help="Answered before then.")] = "",
    timezone: Annotated[
        str, typer.Option(metavar="ZONE", help="Of days, and of times with no offset.")
    ] = "UTC",
    account: Annotated[str | None, typer.Option(help="Only this account.")] = None,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Write CSV.")] = False,
) -> None:
    """Show revenue, cost and margin, without tax. Calls of unknown cost are counted apart."""
    grouping = cast(Grouping, choice("--by", by or "-", {word: word for word in get_args(Grouping)}))
    parse_zone(timezone, "--timezone")

    async def action(runtime: Runtime) -> MarginReport:
        if not runtime.costs.plans:
            say("No trunk has a cost_plan in the settings. docs/carriers.md shows how to give it one.")
        return await margins(runtime, grouping, start, end, timezone, account)

    report = with_runtime(action)
    titles = [grouping, *MarginRow.__struct_fields__[1:]]
    if as_json:
        print_json(report)
    elif as_csv:
        cells = [
            ["" if cell is None else str(cell) for cell in msgspec.structs.astuple(row)]
            for row in report.rows
        ]
        CsvWriter(sys.stdout).rows([titles, *cells])
    else:
        rows = (msgspec.structs.astuple(row) for row in [*report.rows, *report.totals])
        print_table(titles, ([name or None, *rest] for name, *rest in rows), numbers=titles[2:])
    if unknown := sum(row.unknown_cost_cdrs for row in report.totals):
        say(f"Left out of the margin: {counted(unknown, 'CDR')} of unknown cost.")
    say("Amounts are without tax. Fees and discounts are on invoices, and are not counted.")


def register(app: typer.Typer) -> None:
    app.command()(margin)
