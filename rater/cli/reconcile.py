"""`rater reconcile`: checking a carrier's CDR file against our own CDRs."""

import gc
import sys
from collections import Counter
from contextlib import ExitStack
from datetime import UTC
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from rater.carriers.bills.findings import DIFFERENCE_COLUMNS, Group
from rater.carriers.bills.reconcile import Reconciler, Reconciliation
from rater.carriers.bills.statement import PRICE, Statement
from rater.cli import file_flags as flags
from rater.cli.output import AsJson, counted, print_json, print_table, say
from rater.cli.progress import progress_bar
from rater.cli.session import with_runtime
from rater.errors import FieldError, NoPriceError, RaterError
from rater.readers.sheets.writing import CsvWriter
from rater.readers.usage.reader import open_usage
from rater.readers.usage.workers import usable_cores
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.runtime.settings import load_settings
from rater.tariff.compiled import Tariff
from rater.units.times import parse_time


def _read(statement: Statement, reconciler: Reconciler) -> int:
    """Gives the number of rows that cannot be read."""
    file, calls, rejected = statement.file, 0, 0
    skipped: Counter[str] = Counter()
    with progress_bar(file.name, True) as advance:
        for part in statement.parts(usable_cores()):
            reconciler.add(part)
            calls, rejected = calls + len(part.calls), rejected + len(part.problems)
            skipped.update(part.skipped)
            for problem in part.problems:
                say(problem.describe(file.name))
            advance(file.fraction_read)
    for note in file.notes:
        say(note)
    others = "".join(f"; {count:,} {reason}" for reason, count in skipped.most_common())
    say(f"{file.name}: {counted(calls, 'call')}{others}.")
    if not calls:
        raise RaterError(f"{file.name} has no calls to check.")
    say(
        f"Their prices are from the column {statement.price_title!r}."
        if statement.price_title
        else "No column gives their prices, so the cost plan prices their seconds. "
        "If one does, give --column price=TITLE."
    )
    return rejected


def _cost_tariff(runtime: Runtime, trunk: str, currency: str) -> Tariff | None:
    try:
        tariff = runtime.costs.tariff("", trunk)
    except NoPriceError as error:
        say(f"Warning: their prices are not checked, as {error}.")
        return None
    if currency not in ("", tariff.currency):
        raise RaterError(
            f"the file's prices are in {currency}, and the cost plan of {trunk} is in {tariff.currency}. "
            "Check --trunk, or give --column price= to compare only the calls and their seconds."
        )
    return tariff


def _offset_in_words(seconds: int) -> str:
    length = f"{abs(seconds) // 3600}:{abs(seconds) // 60 % 60:02}:{abs(seconds) % 60:02}"
    return f"{length} {'ahead of' if seconds > 0 else 'behind'} ours" if seconds else "the same as ours"


def _tell(found: Reconciliation, as_utc: bool) -> None:
    if found.offsets_seconds:
        read = ", read as UTC," if as_utc else ""
        offsets = ", and at other dates ".join(map(_offset_in_words, found.offsets_seconds))
        say(f"Their clock{read} is {offsets}.")
    else:
        say("Warning: too few calls agree to tell their clock by. Check --trunk and --date-order.")
    if found.number_forms:
        say(f"At the start of a number they write {' and '.join(found.number_forms)}.")
    say(f"Our calls from {found.start} to {found.end} were looked for in the file.")
    if unpriced := sum(group.unpriced for group in found.groups):
        say(f"Warning: the price of {counted(unpriced, 'call')} is not checked, as one side has none.")
    say(f"At stake is what they charge less what we expect, in {found.currency or 'their currency'}.")


def reconcile(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The carrier's CDRs; - is standard input.")],
    trunk: Annotated[str, typer.Option(metavar="NAME", help="Its trunk, or a pattern for several.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the calls that differ here, as CSV for the carrier."),
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Write that CSV in place of the table.")] = False,
    as_json: AsJson = False,
    start: Annotated[
        str, typer.Option("--from", metavar="TIME", help="When the bill begins. Default: its first day.")
    ] = "",
    end: Annotated[
        str, typer.Option("--to", metavar="TIME", help="When it ends. Default: after its last day.")
    ] = "",
    timezone: Annotated[
        str, typer.Option(metavar="ZONE", help="Of times with no offset. Default: found from the calls.")
    ] = "",
    number_format: flags.NumberFormat = "",
    technical_prefix: flags.TechnicalPrefix = "",
    column: flags.Column = None,
    columns: flags.ColumnOrder = "",
    date_order: flags.DateOrder = "",
    decimal: flags.DecimalMark = "",
    delimiter: flags.Delimiter = "",
    encoding: flags.Encoding = "",
    sheet: flags.Sheet = "",
) -> None:
    """Check a carrier's CDR file against ours, and show the money at stake."""
    load_settings()  # to fail before a long file is read
    if as_csv and (as_json or out):
        raise FieldError("--csv", "leave it out with --json or --out.")
    if out and out.exists() and file.exists() and out.samefile(file):
        raise FieldError("--out", "this is the carrier's file. Give another name.")
    period = CdrFilter(
        from_us=parse_time(start, "--from") if start else None, to_us=parse_time(end, "--to") if end else None
    )
    read = flags.read_options(encoding, delimiter, sheet, decimal, date_order, column, columns)
    price_column = read.columns.pop(PRICE, None)
    options = flags.usage_options(read, lambda *_: UTC, timezone, ["*"], number_format, technical_prefix)
    gc.set_threshold(200_000)  # rows make no cycles
    with ExitStack() as stack:
        reconciler = Reconciler(stack, bool(timezone))
        with open_usage(file, options) as usage:
            statement = Statement(usage, price_column)
            rejected = _read(statement, reconciler)

        async def check(runtime: Runtime) -> Reconciliation:
            tariff, write = _cost_tariff(runtime, trunk, statement.currency), None
            if out or as_csv:
                stream = (
                    stack.enter_context(out.open("w", encoding="utf-8", newline="")) if out else sys.stdout
                )
                write = CsvWriter(stream).row
                write(DIFFERENCE_COLUMNS)
            await runtime.exporter.drain()
            currency = tariff.currency if tariff else statement.currency
            return reconciler.check(runtime.archive, trunk, tariff, currency, period, write)

        found = with_runtime(check)
    if as_json:
        print_json(found)
    elif as_csv:
        say("; ".join(f"{group.group}: {group.calls:,} for {group.at_stake}" for group in found.groups) + ".")
    else:
        titles = Group.__struct_fields__
        print_table(titles, map(msgspec.structs.astuple, found.groups), numbers=titles[1:])
    _tell(found, reconciler.guesses_zone)
    if not (out or as_csv) and any(group.calls for group in found.groups[1:]):
        say("--out FILE writes the calls that differ, as CSV to send to the carrier.")
    if rejected:
        say(f"Rejected: {rejected:,}, named above. Their calls are among `only ours`.")
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(reconcile)
