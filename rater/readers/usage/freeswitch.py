"""FreeSWITCH's CDR rows to trunk legs.

A row is one channel. The leg to a gateway has the true times but seldom the account, which is on the
caller's row, before or after it. So rows are held back for a while, and sifted when they are let go.
"""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from rater.readers.sheets.blocks import Problem
from rater.readers.usage.record import INTERNAL, Entry, Skipped, UsageRecord
from rater.readers.usage.rows import RowReader, proves_e164, redial
from rater.units.times import SECOND_US, started_seconds

HELD_ROWS = 10_000
_NUMBER = re.compile(r"\+?[0-9]+(;.*)?")
_SENT_OUT = re.compile(r"sofia/(?:external|gateway/[^/]+)/(\+?[0-9]{3,})(?:@.*)?")
CALLERS_LEG = "the caller's side of a call on another line"


@dataclass(slots=True)
class _Channel:
    entry: Entry
    uuid: str = ""
    name: str = ""
    parent_uuid: str = ""
    child_uuid: str = ""
    peer_name: str = ""
    context: str = ""
    gateway: str = ""
    account: str = ""
    number: str = ""

    @property
    def user(self) -> str:
        """The last part of `sofia/internal/1001@host`."""
        return self.name.rpartition("/")[2].removeprefix("sip:").partition("@")[0]

    @property
    def is_phone(self) -> bool:
        return self.name.startswith("sofia/") and not (
            self.gateway or self.name.startswith("sofia/external/")
        )


class FreeswitchRows:
    def __init__(self, rows: RowReader) -> None:
        self._rows = rows
        self._options = rows.options
        self._cells = rows.picker(
            "uniqueid channel originating_leg_uuid bleg_uuid bridge_channel context trunk account number"
        )
        self._by_uuid: dict[str, _Channel] = {}
        self._bridged_from: dict[str, _Channel] = {}
        self._e164_gateways: set[str] = set()
        index = rows.table.index
        self.names_gateways = "trunk" in index and any(
            cells[index["direction"]].strip() == "outbound" if "direction" in index else cells[index["trunk"]]
            for _, cells in rows.table.grid.head
            if len(cells) > max(index["trunk"], index.get("direction", 0))
        )

    def _callers(self, channel: _Channel) -> list[_Channel]:
        """The channels that led to this one, nearest first."""
        found = (self._by_uuid.get(channel.parent_uuid), self._bridged_from.get(channel.uuid))
        return [caller for caller in found if caller and caller is not channel]

    def _note_format(self, channel: _Channel) -> None:
        if channel.gateway and len(self._e164_gateways) < HELD_ROWS:
            sent = channel.user or channel.number
            if any(proves_e164(sent, caller.number) for caller in self._callers(channel)):
                self._e164_gateways.add(channel.gateway)

    def _came_in(self, channel: _Channel) -> bool:
        """Whether the channel is a call from a trunk."""
        if self.names_gateways:
            inbound = isinstance(channel.entry, UsageRecord) and channel.entry.usage.direction == "in"
            return inbound and (bool(channel.gateway) or channel.name.startswith("sofia/external/"))
        parent = self._by_uuid.get(channel.parent_uuid) or self._bridged_from.get(channel.uuid)
        if (
            parent
            and parent is not channel
            and (parent.uuid != channel.child_uuid or _is_later(channel, parent))
        ):
            return False
        return (
            bool(channel.gateway) or channel.context == "public" or channel.name.startswith("sofia/external/")
        )

    def _why_unpriced(self, channel: _Channel, record: UsageRecord) -> str:
        """Empty if the channel went out over a trunk."""
        child = self._by_uuid.get(channel.child_uuid)
        if self.names_gateways:
            if record.usage.direction == "out" and channel.gateway:
                return "" if self._options.freeswitch_trunks(channel.gateway, "") else "on other gateways"
            return CALLERS_LEG if child and child.gateway else INTERNAL
        # With no gateway in the file, only the context and the number tell where a call went.
        if (
            child
            and child is not channel
            and not (child.child_uuid == channel.uuid and _is_later(channel, child))
        ):
            return CALLERS_LEG
        callers = self._callers(channel)
        if any(self._came_in(caller) and caller.number == channel.number for caller in callers):
            return INTERNAL  # it only repeats the number that was called
        is_outside = (
            _NUMBER.fullmatch(channel.number) and len(channel.number) > self._options.extension_digits
        )
        return "" if is_outside and not channel.peer_name.startswith("sofia/internal/") else INTERNAL

    def _sift(self, channel: _Channel) -> list[Entry]:
        record = channel.entry
        if not isinstance(record, UsageRecord):
            return [record]
        if record.usage.direction == INTERNAL:
            return [Skipped(record.line_number, INTERNAL)]
        # billsec cuts both times to whole seconds before it subtracts, and so can miss a started one.
        if record.end_us % SECOND_US and record.usage.start_us % SECOND_US:
            record.usage.quantity = started_seconds(record.usage.start_us, record.end_us)
        record.unique_id = channel.uuid
        if not self._came_in(channel):
            return [self._outgoing(channel, record)]
        incoming = record.as_incoming(record.usage.number)
        if dialling := self._options.freeswitch_trunks(channel.gateway, "") or self._options.dialling:
            redial(incoming.usage, dialling)
        # Where only callers' legs are logged, the peer's name alone tells that the call went out again.
        sent = _SENT_OUT.fullmatch(channel.peer_name)
        if not sent or self.names_gateways or channel.child_uuid in self._by_uuid:
            return [incoming]
        outgoing = replace(
            record, usage=replace(record.usage, number=sent[1], direction="out"), times_caller=True
        )
        if self._options.dialling:
            redial(outgoing.usage, self._options.dialling)
        incoming.follow(outgoing)
        return [outgoing, incoming]

    def _outgoing(self, channel: _Channel, record: UsageRecord) -> Entry:
        if reason := self._why_unpriced(channel, record):
            return Skipped(record.line_number, reason)
        usage, callers = record.usage, self._callers(channel)
        usage.direction = "out"
        record.times_caller = not (self.names_gateways or callers)
        record.account = next(filter(None, (each.account for each in [channel, *callers])), "")
        record.endpoint = next((each.user for each in [*callers, channel] if each.is_phone), "")
        record.forwarded_from = next((each.number for each in callers if self._came_in(each)), "")
        if channel.gateway and _NUMBER.fullmatch(channel.user):  # a transfer overwrites destination_number
            usage.number = channel.user
        if dialling := self._options.freeswitch_trunks(channel.gateway, "") or self._options.dialling:
            redial(usage, dialling)
        if channel.gateway in self._e164_gateways and proves_e164(usage.number, f"+{usage.number}"):
            usage.number = f"+{usage.number}"
        return record

    def _hold(self, line: int, cells: list[str]) -> _Channel:
        channel = _Channel(self._rows.entry(line, cells), *map(str.strip, self._cells(cells)))
        if channel.uuid:
            self._by_uuid[channel.uuid] = channel
        rival = self._bridged_from.get(channel.child_uuid)
        if channel.child_uuid and not (rival and rival.account):
            self._bridged_from[channel.child_uuid] = channel
        for known in (self._by_uuid, self._bridged_from):
            if len(known) > 4 * HELD_ROWS:
                for uuid in list(known)[: 2 * HELD_ROWS]:
                    del known[uuid]
        return channel

    def __iter__(self) -> Iterator[Entry]:
        held: deque[_Channel] = deque()
        for row in self._rows.table.rows():
            held.append(_Channel(row) if isinstance(row, Problem) else self._hold(*row))
            if len(held) > HELD_ROWS:
                self._note_format(held[0])
                yield from self._sift(held.popleft())
        for channel in held:
            self._note_format(channel)
        for channel in held:
            yield from self._sift(channel)


def _is_later(one: _Channel, other: _Channel) -> bool:
    """Of two rows that name each other, the one written later is priced."""
    lines = [each.entry.line_number for each in (one, other) if not isinstance(each.entry, Problem)]
    return len(lines) < 2 or lines[0] > lines[1]
