"""`rater tariff import`: a carrier's deck to a tariff."""

import gc
import re
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rater.cli import file_flags as flags
from rater.cli.output import say
from rater.errors import FieldError
from rater.readers.decks.options import DeckOptions
from rater.units.times import parse_zone

if TYPE_CHECKING:
    from rater.readers.decks.report import DeckReport

_SHOWN_FINDINGS = 50  # of each outcome; the report file has them all


def _shaped(flag: str, text: str, pattern: str, example: str) -> str:
    if text and not re.fullmatch(pattern, text):
        raise FieldError(flag, f"{text[:40]!r} is not allowed. Write it like {example}.")
    return text


def _word(flag: str, text: str, *words: str) -> str:
    return flags.choice(flag, text, {word: word for word in words})


def _checked(options: DeckOptions) -> DeckOptions:
    from phonenumbers import COUNTRY_CODE_TO_REGION_CODE, SUPPORTED_REGIONS

    from rater.readers.sheets.cells import CellError
    from rater.readers.sheets.dates import DateReader

    if options.country_code and int(options.country_code) not in COUNTRY_CODE_TO_REGION_CODE:
        raise FieldError(
            "--country-code", f"no country has the code {options.country_code}. Write it like 1 or 31."
        )
    if options.country and options.country not in SUPPORTED_REGIONS:
        raise FieldError(
            "--country", f"{options.country[:40]!r} is not a country. Write its ISO code, like NL."
        )
    if options.timezone:
        _shaped("--timezone", options.timezone, r"[A-Za-z].*", "Europe/Amsterdam or UTC")
        parse_zone(options.timezone, "--timezone")
    try:
        DateReader(options.read.date_order).moment(options.valid_from or "2026-01-01", "date")
    except CellError as error:
        raise FieldError("--valid-from", str(error)) from None
    return options


def _tell(report: "DeckReport") -> None:
    lines = list(report.notes)
    for outcome in ("left out", "duplicate", "loaded in part", "rejected"):
        findings = [finding for finding in report.findings if finding.outcome == outcome]
        lines += map(report.describe, findings[:_SHOWN_FINDINGS])
        if len(findings) > _SHOWN_FINDINGS:
            lines.append(
                f"... and {len(findings) - _SHOWN_FINDINGS} more {outcome}; see {report.findings_file}."
            )
    say("\n".join([*lines, report.summary()]))


def _update(deck: Path, out: Path, options: DeckOptions, plans: list[str]) -> "DeckReport":
    from rater.cli.deck_changes import report_update
    from rater.readers.decks.update.updating import update_tariff
    from rater.tariff.sources import load_sources

    for plan in plans:
        load_sources(plan)  # a slip in its name is told before anything changes
    update = update_tariff(deck, out, options)
    _tell(update.report)
    say(update.extent)
    report_update(update, out, plans)
    return update.report


def import_deck(
    deck: Annotated[Path, typer.Argument(help="The carrier's file: CSV, XLSX, XLS or ODS.")],
    out: Annotated[
        Path, typer.Option(metavar="PLAN.toml", help="The tariff to write; its table goes beside it.")
    ],
    currency: Annotated[str, typer.Option(help="Such as USD. Needed unless the deck names it.")] = "",
    country_code: Annotated[str, typer.Option(help="Goes before each prefix, as 1 before NPA-NXX.")] = "",
    increment: Annotated[str, typer.Option(help="For rows that have none. Default: 60/60.")] = "",
    price_unit: Annotated[str, typer.Option(help="What a 1 in the deck is worth: 0.01 for cents.")] = "",
    places: Annotated[
        int | None, typer.Option(min=0, max=9, help="Of a charge. Default: all it needs.")
    ] = None,
    rounding: Annotated[str, typer.Option(help="up, down, half-up or half-even.")] = "half-up",
    valid_from: Annotated[str, typer.Option(metavar="DATE", help="For rows with no effective date.")] = "",
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="Of the deck's dates and hours.")] = "",
    country: Annotated[str, typer.Option(help="Where national numbers are dialled, such as NL.")] = "",
    name: Annotated[str, typer.Option(help="The tariff's name. Default: that of its file.")] = "",
    on_conflict: Annotated[
        str, typer.Option(help="Of two prices, keep the first, last, highest or lowest.")
    ] = "",
    dash: Annotated[
        str, typer.Option(metavar="range|join", help="Settles what the prefix 31-34 means.")
    ] = "",
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Load only such rows.")
    ] = None,
    destinations: Annotated[str, typer.Option(metavar="FILE", help="Names and increments by prefix.")] = "",
    update: Annotated[
        bool, typer.Option("--update", help="Merge the deck into the tariff, by date.")
    ] = False,
    full: Annotated[
        bool | None,
        typer.Option("--full/--amendment", help="Whether an update ends the codes that the deck lacks."),
    ] = None,
    skip_rejected: Annotated[
        bool, typer.Option("--skip-rejected", help="Apply an update although some rows are rejected.")
    ] = False,
    plan: Annotated[
        list[str] | None, typer.Option(help="Also check this plan for losses in an update.")
    ] = None,
    force: Annotated[
        bool,
        typer.Option("--force", help="Replace a tariff that no import wrote, or apply a doubtful update."),
    ] = False,
    column: flags.Column = None,
    columns: flags.ColumnOrder = "",
    date_order: flags.DateOrder = "",
    decimal: flags.DecimalMark = "",
    delimiter: flags.Delimiter = "",
    encoding: flags.Encoding = "",
    sheet: flags.Sheet = "",
) -> None:
    """Turn a carrier's rate deck into a tariff, and account for every row of it."""
    from rater.readers.decks import importing
    from rater.tariff.catalog import Catalog

    unit = _shaped("--price-unit", price_unit, r"(?=.*[1-9])[0-9]{1,6}(\.[0-9]{1,9})?", "0.01")
    steps = _shaped("--increment", increment, r"[1-9][0-9]{0,3}(/[1-9][0-9]{0,3})?", "60/60 or 30/6").split(
        "/"
    )
    options = DeckOptions(
        currency=_shaped("--currency", currency.upper(), "[A-Z]{3}", "USD"),
        name=name,
        country=country.upper(),
        timezone=timezone,
        country_code=_shaped("--country-code", country_code.lstrip("+0") or country_code, "[0-9]{1,3}", "1"),
        increment=increment and f"{steps[0]}/{steps[-1]}",
        price_unit=Decimal(unit) if unit else None,
        places=places,
        rounding=_word("--rounding", rounding, "up", "down", "half-up", "half-even") or "half-up",
        valid_from=valid_from,
        dash=_word("--dash", dash, "range", "join"),
        on_conflict=_word("--on-conflict", on_conflict, "first", "last", "highest", "lowest"),
        where=flags.pairs("--where", where, "Product=Gold"),
        destinations=destinations,
        extent="" if full is None else "full" if full else "amendment",
        skip_rejected=skip_rejected,
        force=force,
        read=flags.read_options(encoding, delimiter, sheet, decimal, date_order, column, columns),
    )
    gc.set_threshold(200_000)  # rows make no cycles, and looking for them is slow
    if update:
        report = _update(deck, out, _checked(options), plan or [])
    elif full is not None or skip_rejected or plan:
        raise FieldError("--update", "is needed with --full, --amendment, --skip-rejected and --plan.")
    else:
        tariff, report = importing.import_deck(deck, out, _checked(options), Catalog(), say)
        _tell(report)
        print(f"Wrote {out}: {report.prefixes} destinations, in {tariff.currency} to {tariff.places} places.")
    if report.count("rejected"):
        raise typer.Exit(1)
