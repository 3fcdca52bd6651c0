"""3CX's call report to trunk legs.

A row is two parties for as long as they talked. A row with no time, or with the same call id, is the
next part of the call above it.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.cells import CellError, squash
from rater.readers.sheets.table import Table
from rater.readers.usage.record import AS_WRITTEN, INTERNAL, JOINED, Entry, Skipped, UsageRecord
from rater.readers.usage.rows import RowReader, redial
from rater.units.times import SECOND_US

_MAX_PARTS = 1000
_NAMED_PARTY = re.compile(r".*\S\s*\((\+?[0-9*#]+)\)|Ext\.? ?([0-9]+)\b.*", re.DOTALL)
_NUMBER = re.compile(r"[+*#(]*[0-9][0-9*#() .-]*(;.*)?")


def is_call_report(table: Table) -> bool:
    return "talking" in map(squash, table.header.titles) and "ringing" in table.index


class ThreeCxRows:
    def __init__(self, rows: RowReader) -> None:
        self._rows = rows
        index = rows.table.index
        self._times_at = [index[field] for field in ("start", "answer", "time") if field in index]
        self._lengths = rows.picker("ringing quantity")
        self._direction = rows.picker("direction")
        self._numbers = rows.table.numbers("quantity")
        self._times: list[str] = []  # of the call's first row
        self._elapsed_seconds = 0
        self._legs: dict[str, UsageRecord] = {}  # of this call, by the outside party
        self._rung_seconds: dict[str, int] = {}  # before each of them was answered
        self._ringing_seconds = 0  # of this row

    def _party(self, text: str) -> tuple[str, bool]:
        """Its number, and whether it is an extension."""
        named = _NAMED_PARTY.fullmatch(text)
        number = (named[1] or named[2]) if named else text
        return number, bool(named) and len(number) <= max(self._rows.options.extension_digits, 5)

    def _stretch(self, party: str, part: UsageRecord) -> bool:
        if leg := self._legs.get(party):
            waited = (part.usage.start_us - leg.usage.start_us) // SECOND_US - self._rung_seconds[party]
            leg.usage.quantity = max(leg.usage.quantity, waited + self._ringing_seconds + part.usage.quantity)
        return leg is not None

    def _open(self, party: str, leg: UsageRecord) -> UsageRecord:
        redial(leg.usage, self._rows.options.dialling or AS_WRITTEN)
        self._legs[party], self._rung_seconds[party] = leg, self._ringing_seconds
        return leg

    def _sift(self, record: UsageRecord, said: str) -> list[Entry]:
        usage = record.usage
        (usage.number, to_extension), (usage.caller, from_extension) = map(
            self._party, (usage.number, usage.caller)
        )
        number, caller = usage.number, usage.caller
        if said:
            comes_in, goes_out = usage.direction == "in", usage.direction == "out"
        else:
            digits = sum(map(str.isdigit, caller))
            goes_out = not to_extension and bool(_NUMBER.fullmatch(number) or from_extension)
            comes_in = not from_extension and (not goes_out or caller in self._legs) and not 0 < digits < 6
        record.endpoint = caller if from_extension else ""
        incoming = outgoing = None
        if comes_in and not self._stretch(caller, record):
            incoming = self._open(caller, record.as_incoming(number))
        if goes_out and not self._stretch(number, record):
            self._stretch(caller, record)
            outgoing = self._open(number, record)
        return [leg for leg in (outgoing, incoming) if leg] or [
            Skipped(record.line_number, JOINED if comes_in or goes_out else INTERNAL)
        ]

    def _read(self, line: int, cells: list[str], continues: bool) -> list[Entry]:
        if continues:
            for at, text in zip(self._times_at, self._times, strict=False):
                cells[at] = text
        else:
            self._times, self._elapsed_seconds = [cells[at] for at in self._times_at], 0
        entry, before_seconds = self._rows.entry(line, cells), self._elapsed_seconds
        lengths = [0, 0]
        for at, text in enumerate(self._lengths(cells)):
            with suppress(CellError):  # a row whose talk time cannot be read is rejected by `entry`
                lengths[at] = self._numbers.seconds(text.strip() or "0", "duration")
        self._ringing_seconds = lengths[0]
        self._elapsed_seconds += sum(lengths)
        if not isinstance(entry, UsageRecord):
            return [entry]
        entry.usage.start_us += before_seconds * SECOND_US
        return self._sift(entry, self._direction(cells).strip())

    def __iter__(self) -> Iterator[Entry]:
        call: list[Entry] = []
        call_id, id_at = "", self._rows.table.index.get("id")
        for row in self._rows.table.rows():
            if isinstance(row, Problem):
                self._times = []
                call.append(row)
                continue
            continues = bool(self._times) and not any(row[1][at].strip() for at in self._times_at)
            call_id, last_id = "" if id_at is None else row[1][id_at].strip(), call_id
            if not (continues or (call_id and call_id == last_id)) or len(call) > _MAX_PARTS:
                yield from call
                call, self._legs, self._rung_seconds = [], {}, {}
            call += self._read(*row, continues)
        yield from call
