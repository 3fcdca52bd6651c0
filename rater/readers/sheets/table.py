"""The one table reader: tariff tables, account lists, decks and usage files all come through it.

bytes -> text (decoding) -> blocks of rows (blocks, workbook) -> grid -> header -> table
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from rater.errors import RaterError
from rater.readers.sheets.blocks import Block, Problem, Row
from rater.readers.sheets.dates import DateReader
from rater.readers.sheets.grid import Grid, open_grids
from rater.readers.sheets.header import Columns, Header, NoHeaderError, find_header
from rater.readers.sheets.numbers import NumberReader
from rater.readers.sheets.options import DETECT, ReadOptions
from rater.readers.sheets.writing import unguarded

_TOTAL = re.compile(r"(grand |sub)?(totals?|totaal|summe|gesamt|razem|suma?)\W*", re.IGNORECASE)

# What a database's shell prints around its rows.
_FRAME = re.compile(r"[-=+]{4,}|\([0-9]+ rows?\)")


class Table:
    """The rows below a header. It can be read more than once."""

    def __init__(self, grid: Grid, header: Header, options: ReadOptions = DETECT) -> None:
        self.grid = grid
        self.name = grid.name
        self.header = header
        self.index = header.index
        self.options = options
        self.width = max(len(header.titles), max(header.index.values(), default=0) + 1)

    def title(self, field: str) -> str:
        """The title that the file gives to a field's column, if any."""
        at = self.index.get(field, self.width)
        return self.header.titles[at] if at < len(self.header.titles) else ""

    def block_rows(self, block: Block) -> list[Row | Problem]:
        """The rows that are not empty, each with at least `width` cells. Cells are not stripped."""
        width, titles, above = self.width, self.header.titles, self.header.line
        first_title = titles[0] if titles else None
        rows: list[Row | Problem] = []
        for row in block.rows():
            if isinstance(row, Problem):
                if row.line > above:
                    rows.append(row)
                continue
            line, cells = row
            if line <= above or not ((cells and cells[0].strip()) or "".join(cells).strip()):
                if line in self.header.strays:
                    cause = f"the row is above the header on line {above}."
                    rows.append(Problem(line, f"{cause} Move it below, or to a file of its own."))
                continue
            if len(cells) != width:
                if titles and "".join(cells[width:]).strip():
                    cause = f"the row has {len(cells)} cells, and the header {width}."
                    rows.append(
                        Problem(line, f"{cause} Put quotes around cells with {self.grid.delimiter!r}.")
                    )
                    continue
                cells += [""] * (width - len(cells))
            # Exports that were joined repeat their header.
            if cells[0] != first_title or [cell.strip() for cell in cells[:width]] != titles:
                rows.append(row)
        return rows

    def rows(self) -> Iterator[Row | Problem]:
        for block in self.grid.blocks():
            yield from self.block_rows(block)

    def records(self) -> Iterator[tuple[int, dict[str, str]] | Problem]:
        """Each row's line, and the stripped text of each field that the file has."""
        for row in self.rows():
            if isinstance(row, Problem):
                yield row
            else:
                yield row[0], {field: unguarded(row[1][at].strip()) for field, at in self.index.items()}

    def _values(self, fields: Sequence[str]) -> Callable[[], Iterator[list[str]]]:
        places = [self.index[field] for field in fields if field in self.index]

        def batches() -> Iterator[list[str]]:
            with suppress(RaterError):  # damage further on is reported when the rows get there
                for block in self.grid.blocks():
                    rows = [row[1] for row in self.block_rows(block) if not isinstance(row, Problem)]
                    yield [cells[at] for cells in rows for at in places]

        return batches

    def numbers(self, *fields: str) -> NumberReader:
        """Reads these fields' numbers. Their other values settle what `1,234` means."""
        return NumberReader(self.options.decimal, self._values(fields))

    def dates(self, *fields: str) -> DateReader:
        """Reads these fields' dates. Their other values settle what `03/04/2026` means."""
        return DateReader(self.options.date_order, self._values(fields))


def is_remark(cells: list[str]) -> bool:
    """Whether a row that could not be read is only a comment, a rule or a line of totals."""
    first = next((cell.strip() for cell in cells if cell.strip()), "")
    return (
        first.startswith(("# ", "//"))
        or bool(_TOTAL.fullmatch(first))
        or (bool(_FRAME.fullmatch(first)) and "".join(cells).strip() == first)
    )


def choose_table(grids: list[Grid], columns: Columns, options: ReadOptions) -> Table:
    """The one grid that has the columns."""
    tables: list[Table] = []
    failures: list[tuple[int, NoHeaderError]] = []
    for grid in grids:
        try:
            tables.append(Table(grid, find_header(grid, columns, options.columns), options))
        except NoHeaderError as error:
            failures.append((len(grid.head), error))
    if len(tables) > 1:
        titles = [table.grid.sheet_title for table in tables]
        raise RaterError(
            f"{tables[0].name}: the sheets {' and '.join(map(repr, titles))} each hold such a table. "
            f"Choose one, as in --sheet {titles[0]!r}."
        )
    if not tables:
        raise max(failures, key=lambda failure: failure[0], default=(0, RaterError("There is no sheet.")))[1]
    return tables[0]


@contextmanager
def open_table(path: Path, columns: Columns, options: ReadOptions = DETECT) -> Iterator[Table]:
    with open_grids(path, options, columns.count_titles) as grids:
        yield choose_table(grids, columns, options)
