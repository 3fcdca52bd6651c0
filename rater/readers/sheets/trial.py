"""Tries a workbook in a process of its own, with limits on memory and time, before we load it.

The reader holds a sheet as a full rectangle and aborts if memory runs out, so one far-off cell in a tiny
file could end the program. A trial finds that in every format alike.
"""

import re
import subprocess
import sys
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from xml.parsers import expat

from python_calamine import CalamineError

from rater.errors import RaterError
from rater.readers.sheets import limits

_ROW_CELLS = 8  # an empty row takes as long to pass as so many cells
_BYTES_A_SECOND = 100_000  # the slowest that a real workbook loads
_SCANNED_BYTES = 4 * 2**20
_UNREADABLE = 3
_MEND = "Delete the cells far from the table, or save it as CSV."

# It prints each sheet's last row and column, and its title.
_TRIAL = """
import contextlib, resource, sys
sys.path[:] = sys.argv[6:]
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum
path, wanted, memory, seconds, text = sys.argv[1:6]
for kind, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_DATA, memory), (resource.RLIMIT_CPU, seconds)):
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(kind, (int(most), int(most)))
held = []
try:
    with open(path, "rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    named = [sheet.name for sheet in sheets if sheet.name.strip().casefold() == wanted.strip().casefold()]
    shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    numbered = [title for number, title in enumerate(shown, 1) if str(number) == wanted]
    for title in (named or numbered)[:1] if wanted else shown:
        held.append(book.get_sheet_by_name(title))
        print(*(held[-1].end or (0, 0)), ascii(title[:100]), flush=True)
    # In a small file, one long text can be repeated thousands of times.
    small = [sheet for sheet in held if sheet.end and (sheet.end[0] + 1) * (sheet.end[1] + 1) < 200_000]
    if sum(len(str(cell)) for sheet in small for row in sheet.iter_rows() for cell in row) > int(text):
        sys.exit(1)
except CalamineError as error:
    print(ascii(str(error))[1:-1][:200], end="", file=sys.stderr)
    sys.exit(3)
"""


def check_sheets(path: Path, name: str, wanted: str) -> None:
    """Raises CalamineError for a file that the reader itself refuses."""
    size = path.stat().st_size
    memory = limits.FREE_MEMORY_BYTES + limits.MEMORY_PER_BYTE * size
    bounds = memory, 1 + size // _BYTES_A_SECOND, limits.FREE_TEXT_CHARS + limits.UNPACKED_PER_BYTE * size
    arguments = [str(path), wanted, *map(str, bounds), *filter(None, sys.path)]
    done = subprocess.run(
        [sys.executable, "-I", "-S", "-c", _TRIAL, *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    most = min(limits.MAX_SHEET_CELLS, limits.FREE_CELLS + limits.CELLS_PER_BYTE * size)
    cells = 0
    for last_row, last_column, title in (line.split(" ", 2) for line in done.stdout.decode().splitlines()):
        rows, columns = int(last_row) + 1, int(last_column) + 1
        cells += rows * max(columns, _ROW_CELLS)
        if cells > most:
            raise RaterError(_too_wide(f"{name}, sheet {title}", rows, columns, most))
    if not done.returncode:
        return
    rows, columns = _extent(path)
    if rows * columns > most:
        raise RaterError(_too_wide(name, rows, columns, most))
    if done.returncode == _UNREADABLE:
        raise CalamineError(done.stderr.decode(errors="replace"))
    raise RaterError(
        f"{name} is damaged, or its cells need more time or memory than the limit for its size "
        f"({memory >> 20:,} MB). {_MEND}"
    )


def _too_wide(name: str, rows: int, columns: int, most: int) -> str:
    letters, left = "", columns
    while left:
        left, letter = divmod(left - 1, 26)
        letters = chr(65 + letter) + letters
    return f"{name} spans over {most:,} cells, the limit for its size: from A1 to {letters}{rows}. {_MEND}"


class _Extent:
    """Follows the rows and cells of XLSX and ODS."""

    def __init__(self) -> None:
        self.rows = self.columns = self._row = self._column = 0

    def enter(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        given = {key.rpartition(":")[2]: value[:12] for key, value in attributes.items()}
        if tag in ("table", "sheetData"):
            self._row = 0
        elif tag in ("table-row", "row"):
            self._row = int(given.get("r") or self._row + int(given.get("number-rows-repeated", 1)))
            self._column = 0
        elif tag in ("table-cell", "covered-table-cell", "c"):
            self._column += int(given.get("number-columns-repeated", 1))
            if place := re.fullmatch("([A-Z]+)([0-9]+)", given.get("r", "")):
                self._column = sum((ord(each) - 64) * 26**at for at, each in enumerate(place[1][::-1]))
                self._row = int(place[2])
        if tag in ("v", "is") or "value-type" in given:
            self.rows, self.columns = max(self.rows, self._row), max(self.columns, self._column)


def _extent(path: Path) -> tuple[int, int]:
    """The last row and column that hold a value, as far as a short look tells."""
    extent, left = _Extent(), _SCANNED_BYTES
    damage = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, LookupError, OSError)
    with suppress(*damage), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if left and (member == "content.xml" or "worksheets/" in member):
                parser = expat.ParserCreate()
                parser.StartElementHandler = extent.enter
                with archive.open(member) as xml, suppress(expat.ExpatError):
                    left -= len(text := xml.read(left))
                    parser.Parse(text)
    return extent.rows, extent.columns
