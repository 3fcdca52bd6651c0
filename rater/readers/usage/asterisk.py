"""Asterisk's CDR rows to trunk legs.

A row is a pair of channels for as long as they were bridged, so a transfer or a Local channel spreads one
leg over several rows. Rows are held back for a while, and those of one trunk channel are joined.
"""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from rater.readers.sheets.blocks import Problem
from rater.readers.usage.record import AS_WRITTEN, INTERNAL, JOINED, Dialling, Entry, Skipped, UsageRecord
from rater.readers.usage.rows import RowReader, proves_e164, redial
from rater.units.times import SECOND_US, started_seconds

HELD_ROWS = 20_000
_CHANNEL = re.compile(r"([^/]+)/(.+?)(?:-[0-9a-f]+(?:;[12])?)?")
_NUMBERED_CHANNEL = re.compile(r"(\w+)/.*-([0-9a-f]{8})")
_NUMBER = re.compile(r"[wW]*[0-9*#+][0-9*#+wWpP]*(;.*)?")
# The rows of one leg abut, except around the consultation of an attended transfer.
_ABUTTING_US = 2 * SECOND_US
_CONSULTATION_US = 600 * SECOND_US
_LASTDATA_CHARS = 79  # Asterisk cuts it off here
# These only put channels together that were there already.
_MEETING_APPS = {
    "confbridge",
    "meetme",
    "bridge",
    "bridgeadd",
    "bridgewait",
    "park",
    "parkedcall",
    "pickup",
    "pickupchan",
}
# These dial numbers that the row does not give.
_HUNTING_APPS = {"queue", "followme"}
_PLACED = "placed by the switch, to a number that the file does not give"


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


def _is_older(channel: str, other: str) -> bool:
    """A technology numbers its channels as it makes them."""
    one, two = _NUMBERED_CHANNEL.fullmatch(channel), _NUMBERED_CHANNEL.fullmatch(other)
    return bool(one and two and one[1] == two[1] and one[2] < two[2])


def _gap_us(channel: str) -> int:
    return _CONSULTATION_US if _NUMBERED_CHANNEL.fullmatch(channel) else _ABUTTING_US


@dataclass(slots=True)
class _Leg:
    """What is known of one trunk channel."""

    channel: str
    record: UsageRecord
    sent: str = ""  # the number in the dial string that made it
    unpriced: str = ""  # why it gives no record

    def absorb(self, part: UsageRecord, gap_us: int, early_us: int = _ABUTTING_US) -> bool:
        """Stretch over another row of the same trunk channel, unless the name belongs to another call."""
        record, usage = self.record, self.record.usage
        if not usage.start_us - early_us <= part.usage.start_us <= _end_us(record) + gap_us:
            return False
        if _end_us(part) > _end_us(record):
            record.end_us = _end_us(part)
            usage.quantity = started_seconds(usage.start_us, record.end_us)
        record.account = record.account or part.account
        return True

    def entries(self) -> list[Entry]:
        if not self.unpriced:
            return [self.record]
        return [] if self.record.shares_row else [Skipped(self.record.line_number, self.unpriced)]


def _end_us(record: UsageRecord) -> int:
    return record.end_us or record.usage.start_us + record.usage.quantity * SECOND_US


@dataclass(slots=True)
class _Row:
    record: UsageRecord
    channel: str
    dstchannel: str
    lastapp: str
    lastdata: str
    unique_id: str
    did: str


class AsteriskRows:
    def __init__(self, rows: RowReader) -> None:
        self._rows = rows
        self._find_trunk = rows.options.asterisk_trunks
        self._cells = rows.picker("channel dstchannel lastapp lastdata uniqueid did direction")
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

    def _trunk(self, channel: str, by_direction: bool) -> Dialling | None:
        """`by_direction`: the file's own direction says that this side of the row is outside."""
        name, technology = _endpoint(channel)
        found = self._find_trunk(name, technology)
        if found is None and by_direction and name and technology != "Local":
            return self._rows.options.dialling or AS_WRITTEN
        return found

    def _why_unpriced(self, row: _Row) -> str:
        (_, source_kind), (target, target_kind) = _endpoint(row.channel), _endpoint(row.dstchannel)
        if "Local" in (source_kind, target_kind):
            return "Local channels"
        if target and not target.isdigit() and len(self.other_endpoints) < 10:
            self.other_endpoints.add(target)
        return INTERNAL

    def _calling_leg(self, row: _Row, dialling: Dialling) -> _Leg | None:
        """The leg that a row opens whose first channel is a trunk's. None if it continues one."""
        known = self._legs.get(row.channel)
        gap_us = _ABUTTING_US if known and known.sent else _gap_us(row.channel)
        if known and known.unpriced != JOINED:
            if known.absorb(row.record, gap_us):
                return None
            if known.sent and 0 <= row.record.usage.start_us - _end_us(known.record) <= _gap_us(row.channel):
                return None
        record = row.record.as_incoming(row.did or row.record.usage.number)
        record.trunk, record.unique_id = _endpoint(row.channel)[0], row.unique_id
        redial(record.usage, dialling)
        leg = _Leg(row.channel, record, unpriced=_PLACED if row.lastapp.lower().startswith("appdial") else "")
        if known and known.unpriced == JOINED:
            leg.absorb(known.record, _gap_us(row.channel), early_us=_gap_us(row.channel))
        return leg

    def _continues(self, leg: _Leg, row: _Row, sent: str) -> bool:
        record = row.record
        if not sent:
            return leg.absorb(record, _gap_us(row.dstchannel))
        same_dial = (leg.record.unique_id, leg.sent) == (row.unique_id, sent)
        resumed = leg.record.usage.start_us < _end_us(leg.record) <= record.usage.start_us
        return same_dial and resumed and leg.absorb(record, SECOND_US)

    def _called_leg(self, row: _Row, dialling: Dialling, branch: int, from_trunk: bool) -> _Leg | None:
        """The same for a row whose second channel is a trunk's."""
        trunk, technology = _endpoint(row.dstchannel)
        numbers = _numbers_dialled(row.lastdata, trunk, technology)
        sent = numbers[min(branch, len(numbers) - 1)] if numbers else ""
        endpoint, kind = _endpoint(row.channel)
        endpoint = "" if kind == "Local" or from_trunk else endpoint
        known = self._legs.get(row.dstchannel)
        if known and self._continues(known, row, sent):
            if not known.record.only_if_priced:
                known.record.endpoint = known.record.endpoint or endpoint
            return None
        usage = replace(row.record.usage, direction="out")
        record = replace(
            row.record,
            usage=usage,
            trunk=trunk,
            endpoint=endpoint,
            unique_id=row.unique_id,
            times_caller=True,
        )
        leg = _Leg(row.dstchannel, record, sent)
        if sent:
            usage.number = f"+{sent}" if proves_e164(sent, usage.number) else sent
        elif row.lastapp.lower() in _MEETING_APPS or _is_older(row.dstchannel, row.channel):
            leg.unpriced = JOINED  # another row tells how this channel began
        elif row.lastapp.lower() in _HUNTING_APPS or not usage.number:
            usage.number = "unknown"
        redial(usage, dialling)
        # The rows of a call's later parts can be written before the row that dialled it.
        if sent and known and not known.sent and leg.absorb(known.record, _gap_us(row.dstchannel)):
            known.unpriced, record.endpoint = JOINED, record.endpoint or known.record.endpoint
        return leg

    def _sift(self, entry: Entry, cells: list[str]) -> list[Entry | _Leg]:
        channel, dstchannel, lastapp, lastdata, unique_id, did, said = map(str.strip, self._cells(cells))
        branch = self._branch(channel, lastdata, _endpoint(dstchannel)[0])
        if not isinstance(entry, UsageRecord):
            return [entry]
        said = said and entry.usage.direction
        if said == INTERNAL:
            return [Skipped(entry.line_number, INTERNAL)]
        row = _Row(entry, channel, dstchannel, lastapp, lastdata, unique_id, did)
        source, target = self._trunk(channel, said == "in"), self._trunk(dstchannel, said == "out")
        if not source and not target:
            return [Skipped(entry.line_number, self._why_unpriced(row))]
        calling = source and self._calling_leg(row, source)
        called = target and self._called_leg(row, target, branch, bool(source))
        self._legs.update({leg.channel: leg for leg in (calling, called) if leg})
        if calling and called:
            if called.unpriced:
                called.record.shares_row = True
            else:
                calling.record.follow(called.record)
        elif called and source and (first := self._legs[channel].record).only_if_priced:
            called.record.forwarded_from = first.usage.number
        return [leg for leg in (called, calling) if leg] or [Skipped(entry.line_number, JOINED)]

    def _release(self, held: list[Entry | _Leg]) -> Iterator[Entry]:
        for each in held:
            if not isinstance(each, _Leg):
                yield each
                continue
            if self._legs.get(each.channel) is each:
                del self._legs[each.channel]
            yield from each.entries()

    def __iter__(self) -> Iterator[Entry]:
        held: deque[list[Entry | _Leg]] = deque()
        for row in self._rows.table.rows():
            held.append([row] if isinstance(row, Problem) else self._sift(self._rows.entry(*row), row[1]))
            if len(held) > HELD_ROWS:
                yield from self._release(held.popleft())
        for each in held:
            yield from self._release(each)
