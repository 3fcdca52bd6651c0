"""Results go to standard output, and everything else to standard error."""

import sys
from collections.abc import Iterable, Sequence
from typing import Annotated

import msgspec
import typer

AsJson = Annotated[bool, typer.Option("--json", help="Write JSON.")]


def say(text: str) -> None:
    print(text, file=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def print_json(value: object) -> None:
    print(msgspec.json.format(msgspec.json.encode(value)).decode())


def print_table(titles: Sequence[str], rows: Iterable[Sequence[object]], numbers: Sequence[str] = ()) -> None:
    """The columns named in `numbers` are aligned to the right."""
    cells = [list(titles), *([_plain(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell.rjust(width) if title in numbers else cell.ljust(width)
            for title, cell, width in zip(titles, row, widths, strict=True)
        )
        print("  ".join(padded).rstrip())


def _plain(cell: object) -> str:
    """A caller's text must not steer the terminal."""
    text = "-" if cell is None else str(cell)
    return text if text.isprintable() else repr(text)[1:-1]
