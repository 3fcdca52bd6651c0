"""Reads a whole deck, and accounts for every row of it."""

import re
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import groupby, zip_longest
from operator import attrgetter
from pathlib import Path

import msgspec

from rater.errors import FieldError, RaterError
from rater.readers.decks.claims import Claims, Loss
from rater.readers.decks.columns import Layout
from rater.readers.decks.layout import describe, find_layout
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.origins import find_caller_sets, named_caller_columns
from rater.readers.decks.plausibility import doubtful_prefixes
from rater.readers.decks.prefixes import PrefixReader
from rater.readers.decks.rates import BLOCKED, Rate, RateReader, WithdrawnError, tidy_name
from rater.readers.decks.report import DeckReport, Finding
from rater.readers.decks.status import says_changed
from rater.readers.decks.terms import parse_increment
from rater.readers.decks.titles import COLUMNS, DESTINATION_COLUMNS
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.cells import CellError, squash
from rater.readers.sheets.grid import Grid, open_grids
from rater.readers.sheets.table import Table, is_remark, open_table
from rater.readers.sheets.titles import words
from rater.tariff.ranges import OverBudgetError

MAX_ROWS = 5_000_000
_TOTALS = {"total", "totals", "subtotal", "grand total", "totaal", "summe", "gesamt", "razem"}
_FIGURES = re.compile(r"(^|[,;|\t]) ?\+?[0-9]")  # as in a row with another delimiter


@dataclass
class Deck:
    currency: str
    country_code: str
    claims: Claims
    report: DeckReport
    by_jurisdiction: bool = False
    fields: frozenset[str] = frozenset()  # those that it has a column for
    # Only for an update: the deleted rows, and by line whether a row's status calls it a change.
    deleted: list[Rate] = field(default_factory=list)
    said_changed: dict[int, bool] = field(default_factory=dict)


def _filters(table: Table, where: dict[str, str]) -> list[tuple[int, str, str]]:
    """Each --where's column, title and value."""
    titles = [squash(title) for title in table.header.titles]
    for title in where:
        if squash(title) not in titles and not (title.isdecimal() and 0 < int(title) <= table.width):
            raise FieldError("--where", f"{table.name} has no column {title!r}. Give its title or number.")
    return [
        (titles.index(squash(title)) if squash(title) in titles else int(title) - 1, title, value.casefold())
        for title, value in where.items()
    ]


def _destinations(path: Path, code: str) -> dict[str, tuple[str, str]]:
    """Each prefix's name and increment."""
    found: dict[str, tuple[str, str]] = {}
    prefixes = PrefixReader()
    with open_table(path, DESTINATION_COLUMNS) as table:
        for record in table.records():
            if isinstance(record, Problem):
                raise RaterError(record.describe(table.name))
            line, cells = record
            try:
                increment = parse_increment(cells.get("first_increment", ""), cells.get("increment", ""))
                name = tidy_name(cells.get("name") or cells.get("country", ""))
                found |= dict.fromkeys(prefixes.read(cells["prefix"], code), (name, increment))
            except CellError as error:
                raise RaterError(Problem(line, str(error)).describe(table.name)) from None
    return found


def _join(rate: Rate, destinations: dict[str, tuple[str, str]]) -> None:
    name, increment = destinations.get(rate.targets[0], ("", ""))
    rate.name = rate.name or name
    if increment and not rate.terms.increment:
        rate.terms = msgspec.structs.replace(rate.terms, increment=increment)


def _is_header(cells: list[str]) -> bool:
    if any(re.fullmatch(r"\W*[0-9][0-9\W]*", cell) for cell in cells):
        return False
    return not COLUMNS.missing(dict(filter(None, map(COLUMNS.meaning, cells))))


def _fits_table(titles: list[str], table: Table) -> bool:
    """Whether a later header has the first one's columns, in the same unit."""
    pairs = zip_longest(map(squash, titles), map(squash, table.header.titles), fillvalue="")
    return all(title == first for at, (title, first) in enumerate(pairs) if at in table.index.values())


def _check_footnote(text: str, line: int, layout: Layout, options: DeckOptions) -> None:
    is_unsettled = options.price_unit is None and all(unit == 1 for unit in layout.units.values())
    if is_unsettled and re.search(r"\bin (euro ?|us |usd |eur |dollar )?(cents?|pence)\b", words(text)):
        raise RaterError(
            f"{layout.table.name}, line {line}: the prices may not be in whole {layout.currency}, as it says "
            f"{text[:80]!r}. Give --price-unit 0.01 for cents, or 1."
        )


def _read_rows(layout: Layout, options: DeckOptions, deck: Deck, is_update: bool) -> None:
    claims, report = deck.claims, deck.report
    reader = RateReader(layout, options, is_update)
    at_status = layout.table.index.get("status") if is_update else None
    filters = _filters(layout.table, options.where)
    destinations = (
        _destinations(Path(options.destinations), layout.country_code) if options.destinations else {}
    )
    other_header = 0  # the line of a later header with other columns
    for row in layout.table.rows():
        report.rows += 1
        if report.rows > MAX_ROWS:
            raise RaterError(f"{report.deck_name} is over the limit of {MAX_ROWS:,} rows. Split it.")
        if isinstance(row, Problem):
            report.findings.append(Finding(row.line, "rejected", row.message))
            continue
        line, cells = row
        if other_header and not _is_header(cells):
            cause = f"the header on line {other_header} has other columns. Import that table by itself."
            report.findings.append(Finding(line, "rejected", cause))
            continue
        if filters and (
            unmet := [title for at, title, value in filters if cells[at].strip().casefold() != value]
        ):
            report.findings.append(Finding(line, "left out", f"--where asks for another {unmet[0]}."))
            continue
        try:
            rates = reader.rates(line, cells)
        except WithdrawnError as error:
            report.findings.append(Finding(line, "left out", str(error)))
        except OverBudgetError as error:
            raise RaterError(f"{report.deck_name}, line {line}: {error}") from None
        except CellError as error:
            if layout.table.header.titles and _is_header(cells):
                other_header = 0 if _fits_table(cells, layout.table) else line
                report.findings.append(Finding(line, "left out", "it is a header, not a rate."))
                continue
            filled = [cell.strip() for cell in cells if cell.strip()]
            # A heading or a footnote is one cell of words; a country with no price is a fault.
            is_text = len(filled) == 1 and "prefix" in layout.table.index and not _FIGURES.search(filled[0])
            if is_text or is_remark(cells):
                _check_footnote(filled[0], line, layout, options)
                report.findings.append(
                    Finding(line, "left out", f"{filled[0][:60]!r} is a remark, not a rate.")
                )
            else:
                report.findings.append(Finding(line, "rejected", str(error)))
        else:
            if rates[0].name.lower() in _TOTALS:
                report.findings.append(Finding(line, "left out", "it is a line of totals, not a rate."))
                continue
            if is_update and rates[0].terms.withdrawn:
                deck.deleted += rates
                continue
            if at_status is not None and (changed := says_changed(cells[at_status])) is not None:
                deck.said_changed[line] = changed
            for rate in rates:
                if destinations:
                    _join(rate, destinations)
                claims.add(rate)


def _lost_to(loss: Loss, rate: Rate, is_settled: bool) -> str:
    if loss.conflict is None:
        target, other = loss.repeat or ("", rate)
        return f"{target} is on line {other.line} too, at the same price."
    target, other = loss.conflict
    theirs = "is blocked" if other.price == BLOCKED else f"costs {other.price}"
    differs = "has other terms" if other.price == rate.price else f"{theirs}, not {rate.price},"
    mend = "" if is_settled else " Choose with --on-conflict first, last, highest or lowest, or with --where."
    return f"{target} {differs} on line {other.line}, which was kept.{mend}"


def _account_for_losses(claims: Claims, report: DeckReport, is_settled: bool) -> None:
    lines = {rate.line for rate in claims.rates if claims.loss(rate)}
    for line, group in groupby((rate for rate in claims.rates if rate.line in lines), attrgetter("line")):
        rates = list(group)
        losses = [(loss, rate) for rate in rates if (loss := claims.loss(rate))]
        loss, rate = max(losses, key=lambda pair: pair[0].conflict is not None)
        reason = _lost_to(loss, rate, is_settled)
        if others := len({target for lost, _ in losses for _, target in lost.pairs}) - 1:
            reason += f" {others} more of its prefixes are on other lines."
        if any(next(claims.kept(rate), None) for rate in rates):
            report.findings.append(Finding(line, "loaded in part", reason))
        else:
            report.findings.append(
                Finding(line, "rejected" if loss.conflict and not is_settled else "duplicate", reason)
            )


def _join_caller_sets(layout: Layout, path: Path, grids: list[Grid]) -> str:
    """Gives the title of the sheet that lists the callers, if there is one."""
    table = layout.table
    if not table.grid.sheet_title or not (columns := named_caller_columns(table)):
        return ""
    with ExitStack() as stack:
        if table.options.sheet and path.is_file():
            every_sheet = msgspec.structs.replace(table.options, sheet="")
            grids = stack.enter_context(open_grids(path, every_sheet, COLUMNS.count_titles))
        found = find_caller_sets(table, grids)
    if found is None:
        return ""
    table.index["caller"], grid, layout.caller_sets = found
    layout.settled.update(columns)
    layout.notes.append(f"The callers' prefixes were taken from the sheet {grid.sheet_title!r}.")
    return grid.sheet_title


def load_deck(path: Path, options: DeckOptions, is_update: bool = False) -> Deck:
    claims = Claims(options.on_conflict)
    with open_grids(path, options.read, COLUMNS.count_titles) as grids:
        layout = find_layout(grids, options)
        read = [layout.table.grid.sheet_title, _join_caller_sets(layout, path, grids)]
        layout.settled.update(at for at, _, _ in _filters(layout.table, options.where))
        describe(layout, options)
        report = DeckReport(layout.table.name)
        fields = frozenset(layout.table.index)
        deck = Deck(layout.currency, layout.country_code, claims, report, layout.by_jurisdiction, fields)
        _read_rows(layout, options, deck, is_update)
        report.notes = layout.notes + layout.table.grid.notes
        if others := [grid.sheet_title for grid in grids if grid.sheet_title not in read and grid.head]:
            report.notes.append(f"Sheets not read: {', '.join(map(repr, others))}.")
    report.prefixes = claims.close()
    report.notes += doubtful_prefixes(claims.rates, bool(layout.country_code))
    _account_for_losses(claims, report, bool(options.on_conflict))
    report.findings.sort()
    return deck
