"""FusionPBX's CDR export, and others like it, to trunk legs.

FreeSWITCH's own `direction` is a channel's, so every caller's row is inbound. Here it is the whole call's.
"""

import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.cells import squash
from rater.readers.sheets.table import Table
from rater.readers.usage.record import INTERNAL, JOINED, Entry, Skipped, UsageRecord
from rater.readers.usage.rows import RowReader, redial

HELD_ROWS = 10_000
_OWN_TITLES = {"xmlcdruuid", "domainuuid", "callerdestination", "calldirection"}
_SUBSCRIBER_DIGITS = 7
_OUTSIDE_NUMBER = re.compile(rf"\+?[0-9]{{{_SUBSCRIBER_DIGITS},}}")


def gives_call_direction(table: Table) -> bool:
    if "direction" not in table.index:
        return False
    if not _OWN_TITLES.isdisjoint(map(squash, table.header.titles)):
        return True
    if table.index.keys() & {"channel", "bleg_uuid", "originating_leg_uuid"}:
        return False
    said = set(map(squash, table.grid.values(table.index["direction"], table.header.line)))
    return "uniqueid" not in table.index or bool(said - {"inbound"})


class _Row(NamedTuple):
    entry: Entry
    uuid: str = ""
    bridge_uuid: str = ""
    parent_uuid: str = ""
    leg: str = ""
    did: str = ""
    extension: str = ""
    domain: str = ""


class FusionPbxRows:
    def __init__(self, rows: RowReader) -> None:
        self._rows = rows
        self._cells = rows.picker("uniqueid bridge_uuid originating_leg_uuid leg did extension domain_name")
        # Answered rows, by their own id and by their peer's, for files that log both legs of a call.
        self._callers: dict[str, UsageRecord] = {}
        self._sent_out: dict[str, None] = {}

    def _note(self, row: _Row) -> None:
        if not isinstance(row.entry, UsageRecord):
            return
        if row.leg != "b":
            self._callers.update(dict.fromkeys(filter(None, (row.uuid, row.bridge_uuid)), row.entry))
        elif row.entry.usage.direction == "out":
            self._sent_out.update(dict.fromkeys(filter(None, (row.uuid, row.bridge_uuid, row.parent_uuid))))
        for known in (self._callers, self._sent_out):
            if len(known) > 12 * HELD_ROWS:
                for uuid in list(known)[: 6 * HELD_ROWS]:
                    del known[uuid]

    def _sift(self, row: _Row) -> list[Entry]:
        record = row.entry
        if not isinstance(record, UsageRecord):
            return [record]
        usage = record.usage
        if usage.direction == INTERNAL:
            return [Skipped(record.line_number, INTERNAL)]
        if row.leg == "b":
            caller = next(
                filter(None, map(self._callers.get, (row.parent_uuid, row.uuid, row.bridge_uuid))), None
            )
            if usage.direction == "in" or (caller and caller.usage.direction == "out"):
                return [Skipped(record.line_number, JOINED)]
            record.account = record.account or (caller.account if caller else "")
        record = replace(record, usage=replace(usage), unique_id=row.uuid, times_caller=row.leg != "b")
        if row.extension and not record.account:
            record.endpoint = f"{row.extension}@{row.domain}".rstrip("@")
        legs = [record] if usage.direction == "out" else self._came_in(row, record)
        for leg in legs:
            if dialling := self._rows.options.freeswitch_trunks(leg.trunk, "") or self._rows.options.dialling:
                redial(leg.usage, dialling)
        return [*legs]

    def _came_in(self, row: _Row, record: UsageRecord) -> list[UsageRecord]:
        number = record.usage.number
        incoming = record.as_incoming(row.did or number)
        incoming.times_caller = False
        forwarded = (
            _OUTSIDE_NUMBER.fullmatch(number)
            and _OUTSIDE_NUMBER.fullmatch(row.did)
            and number[-_SUBSCRIBER_DIGITS:] != row.did[-_SUBSCRIBER_DIGITS:]
            and number != row.extension
        )
        if not forwarded or row.uuid in self._sent_out or row.bridge_uuid in self._sent_out:
            return [incoming]
        record.usage.direction = "out"
        incoming.follow(record)
        return [record, incoming]

    def __iter__(self) -> Iterator[Entry]:
        held: deque[_Row] = deque()
        for row in self._rows.table.rows():
            if isinstance(row, Problem):
                held.append(_Row(row))
            else:
                held.append(_Row(self._rows.entry(*row), *map(str.strip, self._cells(row[1]))))
                self._note(held[-1])
            if len(held) > HELD_ROWS:
                yield from self._sift(held.popleft())
        for each in held:
            yield from self._sift(each)
