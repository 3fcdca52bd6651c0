"""Opens a usage file of any kind: usage records, our own CDR CSV, a switch's CDR file, JSON Lines."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rater.readers.sheets.grid import Grid, open_grids
from rater.readers.sheets.header import NoHeaderError
from rater.readers.sheets.options import ReadOptions
from rater.readers.sheets.table import Table, choose_table
from rater.readers.usage.asterisk import AsteriskRows
from rater.readers.usage.freeswitch import FreeswitchRows
from rater.readers.usage.fusionpbx import FusionPbxRows, gives_call_direction
from rater.readers.usage.jsonlines import json_table
from rater.readers.usage.layouts import COLUMNS, stock_header
from rater.readers.usage.record import Entry, UsageOptions
from rater.readers.usage.rows import RowReader
from rater.readers.usage.three_cx import ThreeCxRows, is_call_report

_BARE_DATE = re.compile(r"\w+[-/. ]\w+[-/., ]+[0-9]{1,4}|[0-9]{5}|[0-9]{8}")


class UsageFile:
    """Iterating gives one entry for each row that is not empty, in the file's order, in constant memory."""

    def __init__(self, table: Table, options: UsageOptions) -> None:
        self.table = table
        self.name = table.name
        self.rows = RowReader(table, options)
        self.switch_rows: Iterable[Entry] | None = None
        if "dstchannel" in table.index:
            self.switch_rows = AsteriskRows(self.rows)
        elif table.index.keys() & {"hangup_cause", "bleg_uuid"}:
            self.switch_rows = (FusionPbxRows if gives_call_direction(table) else FreeswitchRows)(self.rows)
        elif is_call_report(table):
            self.switch_rows = ThreeCxRows(self.rows)

    def __iter__(self) -> Iterator[Entry]:
        if self.switch_rows:
            yield from self.switch_rows
        else:
            for block in self.table.grid.blocks():
                yield from self.rows.entries(block)

    @property
    def fraction_read(self) -> float:
        return self.table.grid.fraction_read

    @property
    def notes(self) -> list[str]:
        """What the user should know about the rows read so far."""
        notes = self.table.grid.notes
        lengths = self.rows.first_values("quantity")
        if lengths and all(re.fullmatch(r"[0-9]+:[0-9]{2}:00", length) for length in lengths):
            notes.append(
                f"Warning: durations such as {lengths[0]} were read as hours and minutes. A spreadsheet "
                "makes that of a typed 1:05; if so, export that column again as text."
            )
        if lengths and all(re.fullmatch(r"0[.,][0-9]{5,}", length) for length in lengths):
            notes.append(
                f"Warning: durations such as {lengths[0]} may be a spreadsheet's parts of a day, and were "
                "not read so. If they are, format that column as a time and export it again."
            )
        days = self.rows.first_values("answer") or self.rows.first_values("start")
        if days and not self.rows.first_values("time") and all(map(_BARE_DATE.fullmatch, days)):
            notes.append(
                f"Warning: dates such as {days[0]} have no time, and were read as midnight. "
                "If another column has it, give --column time=TITLE."
            )
        if self.rows.times_by_end:
            notes.append(
                "No column gives a duration, so each call lasts from its start to its end. If that includes "
                "ringing, give --column quantity=TITLE or --column answer=TITLE."
            )
        if self.rows.titled_zone:
            notes.append(f"Times with no offset were read in {self.rows.titled_zone}, as their title says.")
        if isinstance(self.switch_rows, AsteriskRows):
            notes.append(
                "Warning: Asterisk's Master.csv times the caller, not the trunk. A call that was answered "
                "before it was dialled out includes prompts and ringing, and parts of a second are lost."
            )
            if names := ", ".join(sorted(self.switch_rows.other_endpoints)):
                notes.append(
                    f"Calls to {names} were taken as internal. If one is a trunk, give --trunks NAME."
                )
        elif isinstance(self.switch_rows, FreeswitchRows) and not self.switch_rows.names_gateways:
            notes.append(
                "Warning: this FreeSWITCH file names no gateway legs, so it times the caller, not the trunk. "
                "Calls in the context `public` were taken as inbound, and numbers of up to "
                f"{self.rows.options.extension_digits} digits as internal (--extension-digits)."
            )
        return notes


def _usage_table(grids: list[Grid], options: ReadOptions) -> Table:
    if len(grids) == 1 and (table := json_table(grids[0], options)):
        return table
    try:
        return choose_table(grids, COLUMNS, options)
    except NoHeaderError as error:
        header = stock_header(grids[0]) if len(grids) == 1 and not options.columns else None
        if header is None and "quantity=N" in str(error):
            raise NoHeaderError(f"{error} If calls have only an end time, give --column end=N.") from None
        if header is None:
            raise
        return Table(grids[0], header, options)


@contextmanager
def open_usage(path: Path, options: UsageOptions) -> Iterator[UsageFile]:
    with open_grids(path, options.read, COLUMNS.count_titles) as grids:
        yield UsageFile(_usage_table(grids, options.read), options)
