"""Asterisk's CDR rows to trunk legs.

A row is a pair of channels for as long as they were bridged, so a transfer or a Local channel spreads one
leg over several rows. Rows are held back for a while, and those of one trunk channel are joined.
"""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from rater.readers.sheets.blocks import Problem
from rater.readers.usage.record import Entry, Skipped, UsageRecord
from rater.readers.usage.rows import RowReader, proves_e164, redial
from rater.units.times import SECOND_US, started_seconds

HELD_ROWS = 20_000
_CHANNEL = re.compile(r"([^/]+)/(.+?)(?:-[0-9a-f]+(?:;[12])?)?")
_NUMBERED_CHANNEL = re.compile(r".*-[0-9a-f]{8}")
_NUMBER = re.compile(r"\+?[0-9*#]+")
# The rows of one leg abut, except around the consultation of an attended transfer.
_ABUTTING_US = 2 * SECOND_US
_CONSULTATION_US = 600 * SECOND_US
_LASTDATA_CHARS = 79  # Asterisk cuts it off here
_JOINED = "part of a call on another line"


def _endpoint(channel: str) -> tuple[str, str]:
    """The endpoint and technology of `PJSIP/trunk-0000001f`."""
    found = _CHANNEL.fullmatch(channel.strip())
    return (found[2], found[1]) if found else ("", "")


def _numbers_dialled(lastdata: str, trunk: str, technology: str) -> list[str]:
    """From `NUMBER@trunk`, `trunk/NUMBER`, `trunk/sip:NUMBER@host` and `g0/NUMBER`, in the order dialled."""
    dials = lastdata.strip().partition(",")[0].split("&")
    if len(lastdata) >= _LASTDATA_CHARS and "," not in lastdata:
        dials.pop()
    numbers = []
    for dial in dials:
        kind, _, resource = dial.partition("/")
        route, _, target = resource.rpartition("/")
        user, _, host = re.sub(r"^sips?:", "", target).partition("@")
        over_trunk = trunk in (route, host) or (technology.upper() == "DAHDI" and route)
        if kind.lower() == technology.lower() and over_trunk and _NUMBER.fullmatch(user):
            numbers.append(user)
    return numbers


@dataclass(slots=True)
class _Leg:
    record: UsageRecord
    sent: str

    def absorb(self, part: UsageRecord, gap_us: int) -> bool:
        """Stretch over another row of the same trunk channel, unless the name belongs to a later call."""
        record, usage = self.record, self.record.usage
        if not usage.start_us - _ABUTTING_US <= part.usage.start_us <= _end_us(record) + gap_us:
            return False
        if _end_us(part) > _end_us(record):
            record.end_us = _end_us(part)
            usage.quantity = started_seconds(usage.start_us, record.end_us)
        record.account = record.account or part.account
        return True


def _end_us(record: UsageRecord) -> int:
    return record.end_us or record.usage.start_us + record.usage.quantity * SECOND_US


class AsteriskRows:
    def __init__(self, rows: RowReader) -> None:
        self._rows = rows
        self._find_trunk = rows.options.asterisk_trunks
        self._cells = rows.picker("channel dstchannel lastdata uniqueid")
        self._legs: dict[str, _Leg] = {}  # by trunk channel
        self._fork: tuple[str, str] = ("", "")
        self._branches: dict[str, int] = {}
        self.other_endpoints: set[str] = set()  # answered, with names that could be a trunk's

    def _branch(self, channel: str, lastdata: str, trunk: str) -> int:
        """Which of a fork's calls to this trunk the row is: they are written in the order dialled."""
        if self._fork != (channel, lastdata):
            self._fork, self._branches = (channel, lastdata), {}
        self._branches[trunk] = self._branches.get(trunk, -1) + 1
        return self._branches[trunk]

    def _why_unpriced(self, channel: str, dstchannel: str) -> str:
        (source, source_kind), (target, target_kind) = _endpoint(channel), _endpoint(dstchannel)
        if "Local" in (source_kind, target_kind):
            return "Local channels"
        if self._find_trunk(source, source_kind):
            return "inbound"
        if target and not target.isdigit() and len(self.other_endpoints) < 10:
            self.other_endpoints.add(target)
        return "internal"

    def _sift(self, record: Entry, cells: list[str]) -> tuple[Entry, str]:
        """The row's entry, and the trunk channel if it opens a leg."""
        channel, dstchannel, lastdata, unique_id = map(str.strip, self._cells(cells))
        trunk, technology = _endpoint(dstchannel)
        branch = self._branch(channel, lastdata, trunk)
        if not isinstance(record, UsageRecord):
            return record, ""
        line, usage = record.line_number, record.usage
        continues = channel in self._legs and self._legs[channel].absorb(record, _ABUTTING_US)
        dialling = self._find_trunk(trunk, technology)
        if not dialling:
            return Skipped(line, _JOINED if continues else self._why_unpriced(channel, dstchannel)), ""
        numbers = _numbers_dialled(lastdata, trunk, technology)
        sent = numbers[min(branch, len(numbers) - 1)] if numbers else usage.number
        endpoint, kind = _endpoint(channel)
        endpoint = "" if kind == "Local" or self._find_trunk(endpoint, kind) else endpoint
        if leg := self._legs.get(dstchannel):
            if numbers:
                same_dial = (leg.record.unique_id, leg.sent) == (unique_id, sent)
                resumed = leg.record.usage.start_us < _end_us(leg.record) <= usage.start_us
                joined = same_dial and resumed and leg.absorb(record, SECOND_US)
            else:
                unique = _NUMBERED_CHANNEL.fullmatch(dstchannel)
                joined = leg.absorb(record, _CONSULTATION_US if unique else _ABUTTING_US)
            if joined:
                leg.record.endpoint = leg.record.endpoint or endpoint
                return Skipped(line, _JOINED), ""
        if not sent:
            return Problem(line, "the number is empty."), ""
        usage.number = f"+{sent}" if proves_e164(sent, usage.number) else sent
        usage.direction = "out"
        redial(usage, dialling)
        record.trunk, record.endpoint, record.unique_id, record.times_caller = (
            trunk,
            endpoint,
            unique_id,
            True,
        )
        self._legs[dstchannel] = _Leg(record, sent)
        return record, dstchannel

    def __iter__(self) -> Iterator[Entry]:
        held: deque[tuple[Entry, str]] = deque()
        for row in self._rows.table.rows():
            held.append((row, "") if isinstance(row, Problem) else self._sift(self._rows.entry(*row), row[1]))
            if len(held) > HELD_ROWS:
                entry, trunk_channel = held.popleft()
                if trunk_channel in self._legs and self._legs[trunk_channel].record is entry:
                    del self._legs[trunk_channel]
                yield entry
        yield from (entry for entry, _ in held)
