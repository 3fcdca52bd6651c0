"""`rater account import`."""

from pathlib import Path
from typing import Annotated

import typer

from rater.accounts.account_import import AccountImport
from rater.accounts.account_sheet import read_account_sheet
from rater.cli import file_flags as flags
from rater.cli.output import print_table, say
from rater.cli.session import with_runtime
from rater.errors import RaterError
from rater.runtime.runtime import Runtime

_MOST_PROBLEMS_SHOWN = 50


def import_accounts(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV or a workbook; - is standard input.")],
    plan: Annotated[str, typer.Option(help="For new accounts whose rows name none.")] = "",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what would change.")] = False,
    update: Annotated[
        bool, typer.Option("--update", help="Also change the terms of existing accounts and lines.")
    ] = False,
    encoding: flags.Encoding = "",
    delimiter: flags.Delimiter = "",
    sheet: flags.Sheet = "",
    decimal: flags.DecimalMark = "",
    date_order: flags.DateOrder = "",
    column: flags.Column = None,
    columns: flags.ColumnOrder = "",
) -> None:
    """Add accounts and lines from a spreadsheet, one row for each line. A repeat is harmless.

    Columns of the account: account, plan, prepaid, balance, credit_limit, low_balance, max_calls, caps, bars,
    start, email, address. Of the line: line, extension, number, kind, variant, line_start, line_bars, addons.
    """
    options = flags.read_options(encoding, delimiter, sheet, decimal, date_order, column, columns)
    table = read_account_sheet(file, options)
    for note in table.notes:
        say(note)
    if not (table.rows or table.problems):
        raise RaterError(f"{table.name} has no rows below its titles.")

    async def run(runtime: Runtime) -> AccountImport:
        work = AccountImport(runtime, table, plan, update)
        await work.prepare()
        if not (work.problems or dry_run):
            await work.store()
        return work

    work = with_runtime(run, dry_run=dry_run)
    if work.problems:
        for problem in work.problems[:_MOST_PROBLEMS_SHOWN]:
            say(problem.describe(table.name))
        count = len(work.problems)
        raise RaterError(
            f"nothing was imported, as {count:,} {'row has' if count == 1 else 'rows have'} a fault."
        )
    _report(work, dry_run)


def _report(work: AccountImport, dry_run: bool) -> None:
    rows = work.outcomes
    print_table(
        ["Row", "Account", "Line", "Change", "Differs, and kept as stored"],
        [[r.line_number, r.account, r.line, ", ".join(r.changes) or "none", ", ".join(r.kept)] for r in rows],
        numbers=["Row"],
    )
    lines = sum("new line" in row.changes for row in rows)
    unchanged = sum(not row.changes for row in rows)
    say(
        f"Rows: {len(rows):,}. New accounts: {len(work.new_accounts):,}. New lines: {lines:,}. "
        f"Rows that change nothing: {unchanged:,}."
    )
    if unlimited := sum(account.floor_nanos is None for account in work.new_accounts):
        say(f"New accounts that are not prepaid and have no credit limit: {unlimited:,}.")
    if any(row.kept for row in rows):
        say(
            "Some rows differ from what is stored. --update changes limits, bars, addresses, extensions and "
            "numbers. Plans, add-ons and balances have their own commands."
        )
    if dry_run:
        say("This was a dry run: nothing was changed.")
