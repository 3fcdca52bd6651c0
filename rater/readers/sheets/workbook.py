"""The worksheets of XLSX, XLS and ODS files, as the text that a CSV of them would hold."""

import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import islice
from pathlib import Path

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from rater.errors import RaterError
from rater.readers.sheets.blocks import CellBlock
from rater.readers.sheets.limits import FREE_UNPACKED_BYTES, MAX_WORKBOOK_BYTES, UNPACKED_PER_BYTE
from rater.readers.sheets.trial import check_sheets

_BLOCK_ROWS = 4000


def cell_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        # A spreadsheet keeps 15 digits. What lies beyond is binary noise, not part of the price typed.
        text = f"{value:.15g}"
        return format(Decimal(text), "f") if "e-" in text else text
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(value, datetime | time):
        return value.isoformat()
    return str(value)


class Worksheet:
    def __init__(self, book: CalamineWorkbook, title: str, name: str) -> None:
        self._book = book
        self.title = title
        self.name = name
        self.fraction_read = 0.0

    @cached_property
    def _sheet(self) -> CalamineSheet:
        try:
            return self._book.get_sheet_by_name(self.title)
        except CalamineError as error:
            raise RaterError(f"{self.name} cannot be read ({error}). Save it again, or as CSV.") from None

    def blocks(self) -> Iterator[CellBlock]:
        sheet, line = self._sheet, 1
        if sheet.end is None:
            return
        rows = sheet.iter_rows()
        # iter_rows keeps empty rows above the data, but not empty columns left of it.
        margin = [""] * (sheet.start[1] if sheet.start else 0)
        while cells := [[*margin, *map(cell_text, row)] for row in islice(rows, _BLOCK_ROWS)]:
            self.fraction_read = (line + len(cells) - 1) / (sheet.end[0] + 1)
            yield CellBlock(line, cells)
            line += len(cells)


def _check_archive(path: Path, name: str) -> None:
    packed_bytes = unpacked_bytes = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
            if "[Content_Types].xml" not in members and "content.xml" not in members:
                raise RaterError(f"{name} is a ZIP archive, not a workbook. Unpack it first.")
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
    limit = min(MAX_WORKBOOK_BYTES, FREE_UNPACKED_BYTES + UNPACKED_PER_BYTE * packed_bytes)
    if unpacked_bytes > limit:
        raise RaterError(
            f"{name} unpacks to over the limit of {limit >> 20:,} MB for its size. Save it as CSV."
        )


def worksheets(path: Path, name: str, wanted: str) -> list[Worksheet]:
    """The visible worksheets, or the one whose title or number is `wanted`."""
    try:
        _check_archive(path, name)
        check_sheets(path, name, wanted)
        with path.open("rb") as file:  # by content: the name's ending may be wrong or in capitals
            book = CalamineWorkbook.from_filelike(file)
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        ValueError,
        OSError,
    ) as error:
        raise RaterError(
            f"{name} cannot be read as a workbook ({error}). Save it again, with no password, or as CSV."
        ) from None
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if wanted:
        named = [sheet.name for sheet in sheets if sheet.name.strip().casefold() == wanted.strip().casefold()]
        chosen = named or [title for number, title in enumerate(titles, 1) if str(number) == wanted]
        if not chosen:
            raise RaterError(f"{name} has no sheet {wanted!r}. Give --sheet one of: {', '.join(titles)}.")
        titles = chosen[:1]
    return [Worksheet(book, title, f"{name}, sheet {title}" if len(sheets) > 1 else name) for title in titles]
