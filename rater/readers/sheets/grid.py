"""A CSV file or one worksheet as numbered rows of text, before any column has a meaning."""

import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from rater.errors import RaterError
from rater.readers.sheets.blocks import Block, Problem, Row, TextBlock, text_blocks
from rater.readers.sheets.decoding import TextFile
from rater.readers.sheets.options import ReadOptions

if TYPE_CHECKING:
    from rater.readers.sheets.workbook import Worksheet

HEAD_ROWS = 100
_DELIMITERS = "\t;|,"  # the comma loses a tie, as it is also a decimal mark and parts lists
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass
class Grid:
    name: str
    source: "TextFile | Worksheet"
    delimiter: str = ","

    def blocks(self) -> Iterator[Block]:
        if isinstance(self.source, TextFile):
            return text_blocks(self.source, self.delimiter)
        return self.source.blocks()

    @cached_property
    def head(self) -> list[Row]:
        """The first rows that are readable and not empty."""
        rows = (row for block in self.blocks() for row in block.rows())
        return list(
            islice((r for r in rows if not isinstance(r, Problem) and "".join(r[1]).strip()), HEAD_ROWS)
        )

    def values(self, column: int, below_line: int) -> list[str]:
        """What a column holds in the first rows, without its empty cells."""
        cells = (
            cells[column].strip() for line, cells in self.head if line > below_line and column < len(cells)
        )
        return list(filter(None, cells))

    @property
    def sheet_title(self) -> str:
        return "" if isinstance(self.source, TextFile) else self.source.title

    @property
    def fraction_read(self) -> float:
        if isinstance(self.source, TextFile):
            return self.source.read_bytes / max(1, self.source.size_bytes)
        return self.source.fraction_read

    @property
    def notes(self) -> list[str]:
        """What was assumed in the rows read so far."""
        if isinstance(self.source, TextFile) and (page := self.source.guessed_code_page):
            return [
                f"{self.name} is not all UTF-8, and was read as {page}. If names look wrong, give --encoding."
            ]
        return []


def _find_delimiter(file: TextFile, count_titles: Callable[[list[str]], int]) -> str:
    text = next(text_blocks(file), TextBlock(1, "")).text
    if declared := re.match(r'"?sep=([^\n"])"? *\n', text, re.IGNORECASE):
        return declared[1]
    sample = "\n".join(text.lstrip().split("\n", HEAD_ROWS)[:HEAD_ROWS])

    def fit(delimiter: str) -> tuple[int, int, int]:
        rows = [row[1] for row in TextBlock(1, sample, delimiter).rows() if not isinstance(row, Problem)]
        rows = [cells for cells in rows if len(cells) > 1]
        titles = max(map(count_titles, rows), default=0)
        return titles if titles > 1 else 0, len(rows), max(Counter(map(len, rows)).values(), default=0)

    return max((mark for mark in _DELIMITERS if mark in sample), key=fit, default=",")


@contextmanager
def _rereadable(path: Path) -> Iterator[Path]:
    """A pipe is copied to disk, since the clue to an ambiguous date may lie far ahead."""
    if str(path) != "-":
        if not path.exists():
            raise RaterError(f"{path}: there is no such file.")
        if path.is_dir():
            raise RaterError(f"{path} is a folder. Name a file in it.")
        if path.is_file():
            yield path
            return
        if not path.is_fifo() and path != Path("/dev/stdin"):
            raise RaterError(f"{path} is not a file or a pipe.")
    with tempfile.NamedTemporaryFile(prefix="rater-") as copy:
        with open(sys.stdin.fileno(), "rb", closefd=False) if str(path) == "-" else path.open("rb") as pipe:
            shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield Path(copy.name)


@contextmanager
def open_grids(
    path: Path, options: ReadOptions, count_titles: Callable[[list[str]], int]
) -> Iterator[list[Grid]]:
    """One grid for a text file (`-` is standard input), or one for each worksheet."""
    name = "standard input" if str(path) == "-" else str(path)
    with _rereadable(path) as stored:
        with stored.open("rb") as file:
            is_workbook = file.read(4) in _WORKBOOK_MARKS
        if is_workbook:
            from rater.readers.sheets.workbook import worksheets

            yield [Grid(sheet.name, sheet) for sheet in worksheets(stored, name, options.sheet)]
        else:
            text = TextFile(stored, options.encoding, name)
            yield [Grid(name, text, options.delimiter or _find_delimiter(text, count_titles))]
