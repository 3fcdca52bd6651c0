"""`rater rate` and `rater compare`: price a usage file without touching an account."""

import gc
import re
import sys
import tempfile
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from rater.cli import file_flags as flags
from rater.cli.at_hand import AtHand
from rater.cli.output import AsJson, counted, print_json, print_table, say
from rater.cli.progress import progress_bar
from rater.errors import FieldError, RaterError
from rater.rating.cdr import COLUMNS
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.writing import csv_line
from rater.readers.usage.batches import RowCounts, run_batches
from rater.readers.usage.plans import PlanChoice
from rater.readers.usage.rate import FileRater, Totals
from rater.readers.usage.reader import UsageFile, open_usage
from rater.readers.usage.record import UsageRecord
from rater.readers.usage.workers import usable_cores
from rater.tariff.catalog import Catalog, builtin_plans
from rater.tariff.compiled import Tariff
from rater.units.money import format_amount

Result = TypeVar("Result")
Jobs = Annotated[
    int, typer.Option(min=0, max=64, help="Processes to use. Default: one a core.", show_default=False)
]


def _write(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.flush()


def _work_through(
    file: UsageFile,
    job: Callable[[list[UsageRecord], list[Problem]], Result],
    take: Callable[[Result], None],
    jobs: int,
    bar: bool = True,
) -> RowCounts:
    counts = RowCounts()
    gc.set_threshold(200_000)  # rows make no cycles, and looking for them costs a fifth of the time
    with progress_bar(file.name, bar) as advance:
        for result, problems, batch_counts in run_batches(file, job, jobs or usable_cores()):
            take(result)
            counts.add(batch_counts)
            for problem in problems:
                say(problem.describe(file.name))
            advance(file.fraction_read)
    return counts


def _finish(file: UsageFile, counts: RowCounts, outcome: str, zone_was_given: bool) -> None:
    for note in file.notes:
        say(note)
    if counts.local_zones and not zone_was_given:
        zones = ", ".join(sorted(counts.local_zones))
        say(f"Times with no offset were read in the plan's zone, {zones}. If they are not, give --timezone.")
    say(f"{counted(counts.rows, 'row')}: {outcome}")
    if counts.skipped:
        say("Not priced: " + "; ".join(f"{n:,} {reason}" for reason, n in counts.skipped.most_common()) + ".")
    if counts.problems:
        say(f"Rejected: {counts.problems:,}, named above.")
        raise typer.Exit(1)


def rate(
    file: flags.UsagePath,
    plan: Annotated[str, typer.Option(help="For every row. Default: the file's plan column.")] = "",
    free_incoming_cdrs: Annotated[
        bool,
        typer.Option(
            "--free-incoming-cdrs",
            help="Also write a switch's incoming calls that are free or have no price.",
        ),
    ] = False,
    jobs: Jobs = 0,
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
    """Price usage records or a switch's CDR file, and write CDR CSV. Touches no account."""
    at_hand = AtHand()
    at_hand.open_cost_plans()
    plans = PlanChoice(at_hand.tariff, plan)
    read = flags.read_options(encoding, delimiter, sheet, decimal, date_order, column, columns)
    options = flags.usage_options(
        read, plans.local_zone, timezone, trunks, number_format, technical_prefix, extension_digits,
        at_hand.switches,
    )  # fmt: skip
    totals = Totals()

    def take(result: tuple[bytes, Totals]) -> None:
        _write(result[0])
        totals.add(result[1])

    with open_usage(file, options) as usage:
        if not plan and "plan" not in usage.table.index:
            raise RaterError(f"{usage.name} has no plan column. Give --plan; `rater tariff list` shows them.")
        _write(csv_line(COLUMNS).encode())
        counts = _work_through(
            usage,
            FileRater(plans, free_incoming_cdrs, at_hand.costs).rate,
            take,
            jobs,
            bar=not sys.stdout.isatty(),
        )
        counts.leave_out(totals.free_incoming)
        sums = " and ".join(
            f"{format_amount(nanos)} {code}" for code, nanos in sorted(totals.amount_nanos.items())
        )
        rated = f"{counts.records - totals.unrated:,} rated" + (f" for {sums}" if sums else "")
        _finish(usage, counts, f"{rated}, {totals.unrated:,} unrated.", bool(timezone))


def _cost_tariff(catalog: Catalog, cost: str, currency: str, home: Tariff) -> Tariff:
    if cost in builtin_plans() or cost.lower().endswith(".toml"):
        return catalog.get(cost)
    from rater.readers.decks.importing import import_deck
    from rater.readers.decks.options import DeckOptions

    if cost != "-" and not Path(cost).exists():
        raise FieldError("--cost", f"{cost!r} is neither a built-in plan nor a file. Check the path.")
    options = DeckOptions(currency=currency.upper(), fallback_currency=home.currency, country=home.country)
    with tempfile.TemporaryDirectory(prefix="rater-") as folder:
        try:
            tariff, report = import_deck(
                Path(cost), Path(folder, "cost.toml"), options, Catalog(Path(folder))
            )
        except RaterError as error:
            raise RaterError(
                f"{error}\nTo give a deck flags, use `rater tariff import`, and give --cost its tariff."
            ) from None
    for sentence in [*report.notes, f"{report.deck_name}: {report.summary()}"]:
        say(sentence)
    if report.count("rejected"):
        raise RaterError(
            f"{cost} has rejected rows, which would falsify the margin. See `rater tariff import`."
        )
    return tariff


def _exchange_rate(text: str, plans: list[Tariff], cost: Tariff | None) -> Fraction:
    currencies = sorted({plan.currency for plan in plans})
    if cost and len(currencies) > 1:
        raise RaterError(
            f"The plans are in {' and '.join(currencies)}. With --cost, give plans of one currency."
        )
    if cost is None or cost.currency == currencies[0]:
        if text:
            raise FieldError(
                "--exchange-rate", "it is only for a --cost in another currency than the plans'."
            )
        return Fraction(1)
    if not re.fullmatch(r"[0-9]{1,9}([.,][0-9]{1,12})?", text) or not text.strip("0.,"):
        raise FieldError("--exchange-rate", f"give what 1 {cost.currency} is in {currencies[0]}, like 0.92.")
    return Fraction(text.replace(",", "."))


def compare(
    file: flags.UsagePath,
    plan: Annotated[list[str], typer.Option(help="A plan to price the traffic on. Repeatable.")],
    cost: Annotated[
        str, typer.Option(metavar="DECK", help="A carrier's deck or tariff: shows margins.")
    ] = "",
    cost_currency: Annotated[str, typer.Option(help="Of a deck that names none. Default: the plans'.")] = "",
    exchange_rate: Annotated[str, typer.Option(help="One unit of the cost's currency, in the plans'.")] = "",
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Write CSV.")] = False,
    jobs: Jobs = 0,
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
    """Show by destination what the same traffic costs on each plan, and the margin over a carrier."""
    from rater.offline.compare import Comparison
    from rater.offline.compare_report import ComparisonReport

    at_hand = AtHand()
    catalog, names = at_hand.catalog, list(dict.fromkeys(plan))
    plans = list(map(at_hand.tariff, names))
    carrier = _cost_tariff(catalog, cost, cost_currency, plans[0]) if cost else None
    comparison = Comparison(plans, carrier, _exchange_rate(exchange_rate, plans, carrier))
    read = flags.read_options(encoding, delimiter, sheet, decimal, date_order, column, columns)
    options = flags.usage_options(
        read, lambda *_: plans[0].zone, timezone, trunks, number_format, technical_prefix, extension_digits
    )
    with open_usage(file, options) as usage:
        counts = _work_through(usage, comparison.measure, comparison.add, jobs)
        comparison.use_bundles(catalog)
        counts.leave_out(counts.records - comparison.total().records)
        report = ComparisonReport(comparison, names)
        titles, *rows = report.as_rows()
        if as_json:
            print_json(report.as_json())
        elif as_csv:
            _write("".join(map(csv_line, [titles, *rows])).encode())
        else:
            print_table(titles, rows, numbers=titles[titles.index("records") :])
            for sentence in report.losses_in_words():
                print(sentence)
        for gap in report.gaps():
            say(gap)
        _finish(usage, counts, f"{counts.records:,} compared, without monthly fees.", bool(timezone))


def register(app: typer.Typer) -> None:
    app.command()(rate)
    app.command()(compare)
