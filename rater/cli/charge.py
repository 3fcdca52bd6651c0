"""`rater charge` and `rater rerate`: charging usage from a file, and pricing CDRs again."""

import sys
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, tzinfo
from itertools import islice
from typing import Annotated

import typer

from rater.accounts.accounts import get_account
from rater.cli import file_flags as flags
from rater.cli.output import counted, say
from rater.cli.progress import progress_bar
from rater.cli.session import with_runtime
from rater.errors import FieldError
from rater.ledger.history import leave_change, new_change
from rater.offline.reported import BATCH_RECORDS, BOOKED, Fate, ReportedUsage
from rater.offline.rerate import rerate_cdrs
from rater.rating.cdr import COLUMNS, Cdr, cdr_row
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.writing import CsvWriter
from rater.readers.usage.reader import UsageFile, open_usage
from rater.readers.usage.record import UsageRecord
from rater.records.archive import Archive
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount
from rater.units.times import now_us, parse_time

DryRun = Annotated[bool, typer.Option("--dry-run", help="Show what would happen, and change nothing.")]


def _sums(amounts: Counter[str]) -> str:
    return (
        " and ".join(f"{format_amount(nanos)} {code}" for code, nanos in sorted(amounts.items())) or "nothing"
    )


def _local_zone(runtime: Runtime, name: str) -> tzinfo:
    """The zone of the account's plan, or else the one that all plans share."""
    accounts = runtime.directory.accounts
    plans = {each.plan_at(now_us()) for each in ([accounts[name]] if name in accounts else accounts.values())}
    zones = {runtime.catalog.get(plan).zone for plan in plans} or {UTC}
    if len(zones) > 1:
        raise FieldError(
            "--timezone", "the time has no offset, and the plans are in several zones. Give one."
        )
    return zones.pop()


def _correction_nanos(archive: Archive, new: Cdr) -> int:
    old = next(each for each in archive.revisions(new.id) if each.revision == new.revision - 1)
    return (new.amount_nanos or 0) - (old.amount_nanos or 0)


async def _check_zone(feed: ReportedUsage, file: UsageFile) -> None:
    """Before any row is charged at a wrong hour."""
    records = (entry for entry in file if isinstance(entry, UsageRecord))
    while (batch := list(islice(records, BATCH_RECORDS))) and not feed.zone_is_sure:
        await feed.check_zone(batch)


async def _charge_file(
    feed: ReportedUsage, file: UsageFile, archive: Archive
) -> tuple[int, Counter[str], Counter[str]]:
    """The number of rows, what became of their records, and the amounts by currency."""
    rows = 0
    counts: Counter[str] = Counter()
    amounts: Counter[str] = Counter()
    writer, entries = CsvWriter(sys.stdout), iter(file)
    writer.row(COLUMNS)
    with progress_bar(file.name, not sys.stdout.isatty()) as advance:
        while batch := list(islice(entries, BATCH_RECORDS)):
            records = [entry for entry in batch if isinstance(entry, UsageRecord)]
            rows += len(batch) - sum(record.shares_row for record in records)
            problems = [entry for entry in batch if isinstance(entry, Problem)]
            counts.update(entry.reason for entry in batch if not isinstance(entry, UsageRecord | Problem))
            counts[Fate.REJECTED] += len(problems)
            for record, outcome in zip(records, await feed.charge(records), strict=True):
                counts[outcome.fate] += 1
                if outcome.problem:
                    problems.append(Problem(record.line_number, outcome.problem))
                elif outcome.cdr and outcome.fate != Fate.REPEAT:
                    writer.row(cdr_row(outcome.cdr))
                    if outcome.fate == Fate.CHARGED:
                        amounts[outcome.cdr.currency] += outcome.cdr.amount_nanos or 0
                    elif outcome.fate == Fate.CORRECTED and outcome.cdr.amount_nanos is not None:
                        amounts[outcome.cdr.currency] += _correction_nanos(archive, outcome.cdr)
            for problem in problems:
                say(problem.describe(file.name))
            advance(file.fraction_read)
    return rows, +counts, amounts


def charge(
    file: flags.UsagePath,
    account: Annotated[str, typer.Option(help="For rows that name no account.")] = "",
    dry_run: DryRun = False,
    timezone: flags.Timezone = "",
    trunks: flags.TrunkPatterns = None,
    number_format: flags.NumberFormat = "",
    technical_prefix: flags.TechnicalPrefix = "",
    extension_digits: flags.ExtensionDigits = 4,
    column: flags.Column = None,
    columns: flags.ColumnOrder = "",
    date_order: flags.DateOrder = "",
    decimal: flags.DecimalMark = "",
    delimiter: flags.Delimiter = "",
    encoding: flags.Encoding = "",
    sheet: flags.Sheet = "",
) -> None:
    """Charge usage records or a switch's CDR file to accounts, once, and write the new CDRs."""
    read = flags.read_options(encoding, delimiter, sheet, decimal, date_order, column, columns)

    async def act(runtime: Runtime) -> Counter[str]:
        if account:
            await get_account(runtime, account)
        feed = ReportedUsage(runtime, dry_run=dry_run, account=account)
        zones: dict[str, tzinfo] = {}

        def local_zone(name: str, plan: str) -> tzinfo:
            feed.zone_is_sure = False
            return zones.get(name) or zones.setdefault(name, _local_zone(runtime, name or account))

        options = flags.usage_options(
            read,
            local_zone,
            timezone,
            trunks,
            number_format,
            technical_prefix,
            extension_digits,
            runtime.settings.switch,
        )
        await feed.prepare()
        if not timezone and file.is_file():
            with open_usage(file, options) as usage:
                await _check_zone(feed, usage)
        with open_usage(file, options) as usage:
            rows, counts, amounts = await _charge_file(feed, usage, runtime.archive)
            for note in usage.notes:
                say(note)
        done = {str(fate): str(n) for fate, n in counts.items() if fate in BOOKED}
        if done and not dry_run:
            change = new_change(
                "usage.charge",
                file.name.encode(errors="replace").decode(),
                {},
                done | {"amount": _sums(amounts)},
            )
            leave_change(runtime.settings.data_dir, change)
        await runtime.exporter.drain()
        if zones:
            names = ", ".join(sorted(set(map(str, zones.values()))))
            say(f"Times with no offset were read as {names}, the plan's zone. If not, give --timezone.")
        say(
            f"{counted(rows, 'row')}: "
            + ("; ".join(f"{n:,} {fate}" for fate, n in counts.items()) or "none")
            + "."
        )
        say(f"A dry run: this would charge {_sums(amounts)}." if dry_run else f"Charged {_sums(amounts)}.")
        return counts

    counts = with_runtime(act, dry_run=dry_run)
    if counts[Fate.OPEN]:
        say("Open calls are the daemon's to settle. Feed the file again then, to correct its estimates.")
    if counts[Fate.REJECTED]:
        raise typer.Exit(1)


def _with_change(cells: Sequence[str], *change: str) -> list[str]:
    """The two columns stay where release 1 had them, before the CDR's later ones."""
    place = COLUMNS.index("revision") + 1
    return [*cells[:place], *change, *cells[place:]]


def _change_row(old: Cdr, new: Cdr) -> list[str]:
    difference = format_amount((new.amount_nanos or 0) - (old.amount_nanos or 0), new.places)
    return _with_change(cdr_row(new), old.amount, difference)


def rerate(
    account: Annotated[str | None, typer.Option(help="Only this account.")] = None,
    from_time: Annotated[
        str, typer.Option("--from", metavar="TIME", help="Answered then or later; UTC if no offset.")
    ] = "",
    to_time: Annotated[str, typer.Option("--to", metavar="TIME", help="Answered before then.")] = "",
    unrated: Annotated[bool, typer.Option("--unrated", help="Only CDRs that have no price yet.")] = False,
    everything: Annotated[bool, typer.Option("--all", help="Every CDR there is.")] = False,
    costs_only: Annotated[
        bool, typer.Option("--costs-only", "--costs", help="Redo what carriers charge, and no price.")
    ] = False,
    dry_run: DryRun = False,
) -> None:
    """Price CDRs again by the tariffs and accounts as they are now, and book the differences."""
    if not (account or from_time or to_time or unrated or everything):
        raise FieldError("rerate", "say which CDRs: --unrated, --account, --from, --to, or --all.")
    wanted = CdrFilter(
        account=account,
        from_us=parse_time(from_time, "--from") if from_time else None,
        to_us=parse_time(to_time, "--to") if to_time else None,
        status="unrated" if unrated else None,
    )

    async def act(runtime: Runtime) -> None:
        writer = CsvWriter(sys.stdout)
        writer.row(_with_change(COLUMNS, "old_amount", "difference"))
        looked = changed = 0
        problems: Counter[str] = Counter()
        amounts: Counter[str] = Counter()
        async for old, new, problem in rerate_cdrs(runtime, wanted, dry_run, costs_only):
            looked += 1
            if problem:
                problems[problem if len(problems) < 20 or problem in problems else "other reasons"] += 1
            if new:
                changed += 1
                if new.amount_nanos is not None:
                    amounts[new.currency] += new.amount_nanos - (old.amount_nanos or 0)
                writer.row(_change_row(old, new))
        for problem, count in problems.items():
            say(f"{count:,} left as they are: {problem}")
        say(
            f"{counted(looked, 'CDR')}: {changed:,} {'would change' if dry_run else 'changed'}, "
            f"by {_sums(amounts)} in all."
        )

    with_runtime(act, dry_run=dry_run)


def register(app: typer.Typer) -> None:
    app.command()(charge)
    app.command()(rerate)
