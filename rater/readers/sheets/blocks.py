"""Text to numbered rows, a block at a time. A block ends with a row, so any process can read it alone."""

import csv
import re
from collections.abc import Iterator
from functools import cache

import msgspec

from rater.errors import RaterError
from rater.readers.sheets.decoding import TextFile
from rater.readers.sheets.limits import MAX_CELL_CHARS, MAX_CELL_LINES, MAX_LINE_CHARS

Row = tuple[int, list[str]]  # the line on which it starts, and its cells


class Problem(msgspec.Struct, gc=False):
    """A row that cannot be used. The message gives the cause and the mend."""

    line: int
    message: str

    def describe(self, file: object) -> str:
        return f"{file}, line {self.line}: {self.message}"


class CellBlock(msgspec.Struct):
    first_line: int
    cells: list[list[str]]

    def rows(self) -> list[Row | Problem]:
        return list(enumerate(self.cells, self.first_line))


class TextBlock(msgspec.Struct):
    first_line: int
    text: str
    delimiter: str = ","

    def rows(self) -> list[Row | Problem]:
        lines = self.text.removesuffix("\n").split("\n")
        delimiter = self.delimiter
        if max(map(len, lines)) <= MAX_CELL_CHARS:
            if '"' not in self.text:
                return list(enumerate([line.split(delimiter) for line in lines], self.first_line))
            try:
                cells = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
            except csv.Error:
                cells = []
            if len(cells) == len(lines):
                return list(enumerate(cells, self.first_line))
        return list(self._careful_rows())

    def _careful_rows(self) -> Iterator[Row | Problem]:
        """The csv module lets a stray quote swallow the rows after it. Here it costs only its own."""
        text, line, start = self.text, self.first_line, 0
        while start < len(text):
            cells, end = _split_row(text, start, self.delimiter)
            lines = text.count("\n", start, end)
            if cells is None or lines > MAX_CELL_LINES or (lines > 1 and self._swallows_rows(start, end)):
                end, lines = text.find("\n", start) + 1 or len(text), 1
                yield Problem(line, 'a quote (") is never closed. Close it or remove it.')
            elif max(map(len, cells)) > MAX_CELL_CHARS:
                yield Problem(line, f"a cell is over the limit of {MAX_CELL_CHARS:,} characters. Split it.")
            else:
                yield line, cells
            line, start = line + lines, end

    def _swallows_rows(self, start: int, end: int) -> bool:
        """Whether each line of a row has as many cells as the whole, so that two stray quotes met."""
        cells, _ = _split_row(self.text, start, self.delimiter)
        counts = {line.count(self.delimiter) + 1 for line in self.text[start:end].splitlines()}
        return cells is not None and len(cells) > 2 and counts == {len(cells)}


Block = TextBlock | CellBlock


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    quoted = r' *"((?:[^"]++|"")*+)" *'
    # Text that only starts with a quoted word, such as the caller id `"Ann" <1001>`, stays as it is.
    bare = rf'((?! *")[^{mark}\n]*+| *"[^"{mark}\n]*+"[^{mark}\n]*+)'
    return re.compile(rf"(?:{quoted}|{bare})({mark}|\n|\Z)")


def _split_row(text: str, start: int, delimiter: str) -> tuple[list[str] | None, int]:
    cells: list[str] = []
    while found := _cell_pattern(delimiter).match(text, start):
        cells.append(found[2] if found[1] is None else found[1].replace('""', '"'))
        start = found.end()
        if found[3] != delimiter:
            return cells, start
    return None, start


def _last_row_end(text: str) -> int:
    """After the last line end that is outside quotes; 0 if there is none yet."""
    last = end = text.rfind("\n") + 1
    quotes = text.count('"', 0, end)
    for _ in range(MAX_CELL_LINES):
        if quotes % 2 == 0:
            return end
        before = text.rfind("\n", 0, end - 1) + 1
        quotes -= text.count('"', before, end)
        end = before
    return last


def text_blocks(file: TextFile, delimiter: str = ",") -> Iterator[TextBlock]:
    line, held = 1, ""
    for chunk in file.chunks():
        open_line = len(held) - held.rfind("\n") - 1
        if open_line + len(chunk.partition("\n")[0]) > MAX_LINE_CHARS:
            long_line = Problem(
                line + held.count("\n"),
                f"the line is over the limit of {MAX_LINE_CHARS:,} characters. Put one record on each line.",
            )
            raise RaterError(long_line.describe(file.name))
        held += chunk
        if end := _last_row_end(held) if len(held) <= MAX_LINE_CHARS else held.rfind("\n") + 1:
            yield TextBlock(line, held[:end], delimiter)
            line, held = line + held.count("\n", 0, end), held[end:]
    if held:
        yield TextBlock(line, held, delimiter)
