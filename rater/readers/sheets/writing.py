"""CSV output in which text cannot become a spreadsheet formula."""

import re
from collections.abc import Iterable, Sequence
from typing import Protocol

_FORMULA = re.compile(r"[\t\r]|\s*[=@+-]")
_NUMBER = re.compile(r"[+-][0-9]+(?:\.[0-9]+)?")
# Searches many cells, each behind a NUL, for one that may open a formula.
_SUSPECT = re.compile(r"\0[\s=@+-](?!(?<=[+-])[0-9]+\0)")


class TextSink(Protocol):
    def write(self, text: str, /) -> object: ...


def csv_cell(text: str) -> str:
    """A cell as written. An apostrophe makes a spreadsheet show it as text; plain numbers need none."""
    if not text or text.isalnum():
        return text
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    if "," in text or '"' in text or "\n" in text or "\r" in text:
        return '"' + text.replace('"', '""') + '"'
    return text


def unguarded(text: str) -> str:
    """The text of a cell that `csv_cell` wrote, without its apostrophe."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text, 1) else text


def csv_cells(cells: Sequence[str]) -> Sequence[str]:
    """`csv_cell` of each. One look at the lot shows that nearly all need no care."""
    joined = "\0".join(cells)
    if '"' in joined or "\n" in joined or "\r" in joined or _SUSPECT.search(f"\0{joined}\0"):
        return list(map(csv_cell, cells))
    return [f'"{cell}"' if "," in cell else cell for cell in cells] if "," in joined else cells


def csv_line(cells: Sequence[str]) -> str:
    return ",".join(csv_cells(cells)) + "\n"


class CsvWriter:
    def __init__(self, stream: TextSink) -> None:
        self._write = stream.write

    def row(self, cells: Sequence[str]) -> None:
        self._write(csv_line(cells))

    def rows(self, rows: Iterable[Sequence[str]]) -> None:
        for cells in rows:
            self._write(csv_line(cells))
