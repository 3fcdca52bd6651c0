"""Finds the row of column titles, and the column that holds each field."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import msgspec

from rater.errors import RaterError
from rater.readers.sheets.cells import squash
from rater.readers.sheets.grid import Grid
from rater.readers.sheets.limits import MAX_COLUMNS

_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_UNIT = re.compile(
    r"[(\[][^0-9]*[)\]]|s|secs?|seconds|ms|min|minutes|bytes|[kmg]b|[-%€$£]|eur|usd|gbp|pln|cents?|units?"
    r"|\S+ ?(/|per) ?min\w*",
    re.IGNORECASE,
)


class NoHeaderError(RaterError):
    """No row names the columns that are needed."""


class Columns:
    """The fields of a kind of table, each with its other titles, best first.

    `required` fields must be there; `"a|b"` asks for either.
    """

    def __init__(self, titles: Mapping[str, Sequence[str]], required: Sequence[str] = ()) -> None:
        self.fields = list(titles)
        self.required = [need.split("|") for need in required]
        self._meanings = {
            squash(title): (field, rank)
            for field, others in titles.items()
            for rank, title in enumerate([field, *others])
        }

    def meaning(self, title: str) -> tuple[str, int] | None:
        """The field that a title names, and its rank: the lowest wins."""
        if len(title) > 100:
            return None
        bare = _BRACKETS.sub("", unicodedata.normalize("NFKC", title))
        return self._meanings.get(squash(title)) or self._meanings.get(squash(bare))

    def meaning_above(self, title: str, values: list[str]) -> tuple[str, int] | None:
        """The same, once the header is known, for kinds of table whose titles can mislead."""
        return self.meaning(title)

    def count_titles(self, cells: list[str]) -> int:
        return len({found[0] for found in map(self.meaning, cells[:MAX_COLUMNS]) if found})

    def missing(self, found: Mapping[str, object]) -> list[str]:
        return [either[0] for either in self.required if not any(field in found for field in either)]


class Header(msgspec.Struct):
    line: int  # the last line before the data; 0 if the data starts at once
    titles: list[str]  # empty if the file has none
    index: dict[str, int]  # field -> column, from 0
    strays: frozenset[int] = frozenset()  # lines above it that hold records, not a title


def _candidates(
    cells: list[str], meanings: Iterable[tuple[str, int] | None], chosen: Mapping[str, str]
) -> dict[str, list[int]]:
    """For each field, the columns with the best claim to it."""
    found: dict[str, list[int]] = {}
    for field, wanted in chosen.items():
        named = [
            at for at, cell in enumerate(cells) if wanted and cell.strip().casefold() == wanted.casefold()
        ]
        named = named or [at for at, cell in enumerate(cells) if squash(cell) == squash(wanted) != ""]
        if wanted.isdecimal():
            named = [int(wanted) - 1] if 0 < int(wanted) <= len(cells) else []
        if named:
            found[field] = named
    taken = {at for named in found.values() for at in named}
    ranked: dict[str, dict[int, list[int]]] = {}
    for at, meaning in enumerate(meanings):
        if at not in taken and meaning and meaning[0] not in chosen:
            ranked.setdefault(meaning[0], {}).setdefault(meaning[1], []).append(at)
    return found | {field: ranks[min(ranks)] for field, ranks in ranked.items()}


def _shown(cells: list[str]) -> str:
    return ", ".join(f"{at} {cell.strip()[:30]!r}" for at, cell in enumerate(cells[:40], 1) if cell.strip())


def _holds_data(cells: list[str]) -> bool:
    return any(re.fullmatch(r"\W*[0-9][0-9\W]*", cell) for cell in cells)


def _strays(grid: Grid, position: int, is_header: list[bool]) -> frozenset[int]:
    """The rows above `position` that have a header of their own, or the look of the first record."""
    looks = [[_holds_data([cell.strip()]) for cell in cells] for _, cells in grid.head]
    record = next((look for look in looks[position + 1 :] if sum(look) > 1), None)
    headers = [at for at in range(position) if is_header[at] and not any(looks[at])]
    return frozenset(
        grid.head[at][0]
        for at, look in enumerate(looks[:position])
        if look == record or (sum(look) > 1 and headers and headers[0] < at)
    )


def _with_units(grid: Grid, position: int) -> tuple[int, list[str]]:
    """The titles at `position`, joined with a row of units below them if there is one."""
    line, titles = grid.head[position]
    titles = [title.strip() for title in titles]
    for below, cells in grid.head[position + 1 : position + 2]:
        units = [cell.strip() for cell in cells] + [""] * len(titles)
        if all(_UNIT.fullmatch(unit) for unit in units if unit):
            return below, [
                f"{t} ({u.strip('()[]')})" if u.strip("-") else t for t, u in zip(titles, units, strict=False)
            ]
    return line, titles


def _by_position(grid: Grid, chosen: Mapping[str, str]) -> Header:
    index = {field: int(wanted) - 1 for field, wanted in chosen.items() if wanted}
    width = max(len(cells) for _, cells in grid.head)
    for field, at in index.items():
        if not 0 <= at < width:
            raise NoHeaderError(f"{grid.name} has {width} columns, so {field} cannot be column {at + 1}.")
    above = 0
    for line, cells in grid.head:
        if _holds_data(cells):
            return Header(above, [], index)
        above = line
    return Header(0, [], index)


def find_header(grid: Grid, columns: Columns, chosen: Mapping[str, str]) -> Header:
    """`chosen` gives columns by title or number, as `ReadOptions.columns` does."""
    for field in chosen:
        if field not in columns.fields:
            raise RaterError(
                f"--column: there is no field {field!r}. The fields: {', '.join(columns.fields)}."
            )
    if not grid.head:
        raise NoHeaderError(f"{grid.name} is empty.")
    if max(len(cells) for _, cells in grid.head) > MAX_COLUMNS:
        raise RaterError(f"{grid.name} is over the limit of {MAX_COLUMNS:,} columns. Is it a table?")
    given = {field: wanted for field, wanted in chosen.items() if wanted}
    numbered = {field for field, wanted in given.items() if wanted.isdecimal()}
    claims = [_candidates(cells, map(columns.meaning, cells), chosen) for _, cells in grid.head]

    def fit(position: int) -> tuple[bool, bool, bool, int]:
        cells, titled = grid.head[position][1], claims[position].keys() - numbered
        is_header = bool(titled) and not (numbered and _holds_data(cells))
        return is_header, is_header and not columns.missing(claims[position]), len(titled) > 1, len(titled)

    position = max(range(len(claims)), key=fit)
    line, cells = grid.head[position]
    last_line, titles = _with_units(grid, position)
    meanings = [columns.meaning_above(cell, grid.values(at, last_line)) for at, cell in enumerate(cells)]
    found = claims[position] = _candidates(cells, meanings, chosen)
    is_header, complete, several, _ = fit(position)
    if not complete and numbered and len(numbered) == len(given) and not columns.missing(given):
        return _by_position(grid, chosen)
    if not (complete or several):
        line, cells = max(grid.head[:20], key=lambda row: sum(bool(cell.strip()) for cell in row[1]))
    where = f"{grid.name}, line {line}"
    for field in given.keys() - found.keys():
        raise NoHeaderError(
            f"{where}: there is no column {given[field]!r} for {field}, only {_shown(cells)}."
        )
    if not complete:
        missing = columns.missing(found if is_header else given) or list(given)
        flags = " ".join(f"--column {field}=N" for field in missing)
        raise NoHeaderError(
            f"{where}: no column is titled {' or '.join(missing)}. The columns are {_shown(cells)}. "
            f"Add the title, or give the column's number or title with {flags}."
        )
    for field, places in found.items():
        if len(places) > 1:
            rivals = " and ".join(f"{at + 1} {cells[at].strip()!r}" for at in places)
            raise RaterError(
                f"{where}: columns {rivals} could each be the {field}. "
                f"Keep one, or choose with --column {field}={places[0] + 1}."
            )
    strays = _strays(grid, position, [all(fit(at)[:3]) for at in range(position)])
    return Header(last_line, titles, {field: places[0] for field, places in found.items()}, strays)
