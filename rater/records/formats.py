"""CDRs as the text of a CSV or JSON Lines file."""

from collections.abc import Iterable
from typing import TextIO

import msgspec

from rater.rating.cdr import COLUMNS, Cdr, cdr_row
from rater.readers.sheets.writing import CsvWriter

_encode = msgspec.json.Encoder().encode


def cdr_object(cdr: Cdr) -> dict[str, object]:
    """The columns of the CSV, with counts as numbers. The amount stays a string, so that it stays exact."""
    fields: dict[str, object] = dict(zip(COLUMNS, cdr_row(cdr), strict=True))
    fields.update(quantity=cdr.quantity, billed=cdr.billed, revision=cdr.revision, estimated=cdr.estimated)
    fields["amount"] = fields["amount"] or None
    fields["cost"] = fields["cost"] or None
    return fields


def write_cdrs(stream: TextIO, cdrs: Iterable[Cdr], file_format: str, header: bool = True) -> None:
    if file_format == "jsonl":
        stream.writelines(f"{_encode(cdr_object(cdr)).decode()}\n" for cdr in cdrs)
        return
    writer = CsvWriter(stream)
    if header:
        writer.row(list(COLUMNS))
    writer.rows(map(cdr_row, cdrs))
