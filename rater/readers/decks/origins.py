"""Named sets of callers, which a workbook lists on a sheet of their own."""

import re

from rater.readers.decks.titles import COLUMNS, holds_prefixes
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.cells import squash
from rater.readers.sheets.grid import Grid
from rater.readers.sheets.header import Header
from rater.readers.sheets.table import Table

EVERY_CALLER = frozenset(
    {"", "all", "any", "default", "row", "restofworld", "restoftheworld", "other", "others"}
)
_SAYS_SET = re.compile("set|group|zone|id$")
_SAYS_DIGITS = re.compile("prefix|digit|code|dial|cli|ani|number|vorwahl")

CallerSets = dict[str, list[str]]  # the cells of prefixes, by the set's squashed name


def named_caller_columns(table: Table) -> list[int]:
    """The columns that say by a name which callers a row is for. One that says `set` comes first."""
    titles = table.header.titles
    chosen = table.options.columns.get("caller")
    found = [at for at, title in enumerate(titles) if (COLUMNS.meaning(title) or ("", 0))[0] == "caller"]
    if chosen is not None or "caller" not in table.index:
        found = [table.index["caller"]] if "caller" in table.index else []
    elif holds_prefixes(table.grid.values(table.index["caller"], table.header.line)):
        return []
    return sorted(found, key=lambda at: not (titles and _SAYS_SET.search(squash(titles[at]))))


def _sets_by_column(grid: Grid) -> list[tuple[str, CallerSets]]:
    """For each column of a sheet of prefixes, its title and the sets that it would name."""
    for line, titles in grid.head[:20]:
        columns = [at for at, title in enumerate(titles) if title.strip()]
        listing = [
            at
            for at in columns
            if _SAYS_DIGITS.search(squash(titles[at])) and holds_prefixes(grid.values(at, line))
        ]
        if len(columns) > 1 and listing:
            break
    else:
        return []
    sets: dict[int, CallerSets] = {at: {} for at in columns if at != listing[-1]}
    names = dict.fromkeys(sets, "")
    for row in Table(grid, Header(line, [title.strip() for title in titles], {})).rows():
        if isinstance(row, Problem):
            return []
        for at in sets:
            names[at] = squash(row[1][at]) or names[at]  # a merged cell names the rows below it too
            if names[at] and (prefixes := row[1][listing[-1]].strip()):
                sets[at].setdefault(names[at], []).append(prefixes)
    return [(squash(titles[at]), each) for at, each in sets.items()]


def find_caller_sets(table: Table, grids: list[Grid]) -> tuple[int, Grid, CallerSets] | None:
    """The deck's column of names, the sheet that lists them, and what it lists."""
    columns = named_caller_columns(table)
    used: dict[int, set[str]] = {at: set() for at in columns}
    for row in table.rows() if columns else ():
        for at in () if isinstance(row, Problem) else columns:
            used[at].add(squash(row[1][at]))  # type: ignore[index]
    best, best_fit = None, (0.0, False)
    for grid in grids if any(names - EVERY_CALLER for names in used.values()) else ():
        for title, sets in _sets_by_column(grid) if grid.sheet_title != table.grid.sheet_title else ():
            for at in columns:
                if names := used[at] - EVERY_CALLER:
                    alike = bool(table.header.titles) and squash(table.header.titles[at]) == title
                    fit = len(names & sets.keys()) / len(names), alike and at == columns[0]
                    if fit[0] and fit > best_fit:
                        best, best_fit = (at, grid, sets), fit
    return best
