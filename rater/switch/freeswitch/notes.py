"""The note that the snippet leaves when a leg ends, which tells its true times after an outage of ours.

A note is the group name of a scheduler task that does nothing, so it needs no module and expires by itself.
It holds variables of the leg and of its caller. We make events of those, so the usual rules find the payer.
"""

from collections import deque
from collections.abc import Callable, Set
from urllib.parse import unquote

import msgspec

from rater.switch.clock import monotonic_us
from rater.switch.freeswitch.commands import Commands
from rater.switch.freeswitch.events import DUMP, HANGUP, Event
from rater.switch.freeswitch.link import Link
from rater.switch.freeswitch.payers import Directory
from rater.switch.freeswitch.routes import CARRIER_CONTEXT
from rater.switch.freeswitch.tracker import Tracker
from rater.switch.legs import Leg, LegSink
from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US

NOTE_PREFIX = "rater_note|"
KEPT_US = 10 * SECOND_US  # after the leg was reported, by when its charge has been stored
# The fields of `Event`, in the order in which rater.xml writes them.
_LEG = ("id", "created_us", "answered_us", "ended_us", "direction", "channel", "caller")
_INCOMING = ("gateway_in", "address", "request_user", "to_user")
_OUTGOING = ("gateway_out", "redirected_to", "emergency", "account")
_CALLER = (
    *("direction", "channel", "caller", *_INCOMING, "account", "user", "domain", "paying_endpoint"),
    *("destination", "last_destination", "last_transfer", "dialled_user", "referred_to", "referred_by"),
)
_LOOK_UPS = 4  # that one payer can need, one after another


def parse_note(group: str) -> list[Event]:
    """The caller as it dialled, if there is one, and the leg's hangup. Nothing for a note we cannot read."""
    values = [unquote(value).replace("_undef_", "") for value in group.removeprefix(NOTE_PREFIX).split("|")]
    try:
        if len(values) == len(_LEG + _INCOMING):
            return [_event(HANGUP, (*_LEG, *_INCOMING, "context"), [*values, CARRIER_CONTEXT])]
        own = len(_LEG + _OUTGOING)
        leg, caller = _event(HANGUP, _LEG + _OUTGOING, values[:own]), _event(DUMP, _CALLER, values[own + 1 :])
    except ValueError:
        return []
    caller.id = leg.origin = f"caller-of-{leg.id}"
    leg.account = leg.account or values[own]  # its parent's, which differs from the caller's after a loopback
    leg.redirects = "1" if leg.redirected_to else ""
    caller.sequence = leg.sequence = 1
    if caller.direction == "outbound":
        caller.dialled_user = ""  # it may be of a phone that it called since
    return [caller, leg]


def _event(name: str, fields: tuple[str, ...], values: list[str]) -> Event:
    known = {
        field: int(value or 0) if field.endswith("_us") else value
        for field, value in zip(fields, values, strict=True)
    }
    return msgspec.structs.replace(Event(name=name), **known)


class Notes:
    """The notes of one connection."""

    def __init__(
        self, settings: SwitchSettings, sink: LegSink, tracker: Tracker, directory: Directory, link: Link
    ) -> None:
        self._settings = settings
        self._sink = sink
        self._tracker = tracker
        self._directory = directory
        self._link = link
        self._spent: deque[tuple[int, int]] = deque()  # when to delete which task
        self._read: set[int] = set()

    def spend(self, task_id: int) -> None:
        """We have reported this note's leg, or hear of its end in an event."""
        if task_id not in self._read:
            self._read.add(task_id)
            self._spent.append((monotonic_us() + KEPT_US, task_id))

    def delete_spent(self, commands: Commands) -> None:
        while self._spent and self._spent[0][0] <= monotonic_us():
            _, task_id = self._spent.popleft()
            self._read.discard(task_id)
            # All in one queue, so that they keep no more than one connection from the timers.
            commands.send(NOTE_PREFIX, f"api sched_del {task_id}")

    async def report(self, tasks: dict[int, str], handle: Callable[[Event], None]) -> None:
        """Report the legs that ended while we were not listening."""
        groups = {id: group for id, group in tasks.items() if group.startswith(NOTE_PREFIX)}
        unheard = Tracker(self._settings, _OnlyEnds(self._sink), self._directory)
        for task_id, group in groups.items():
            events = [] if task_id in self._read else parse_note(group)
            if events and events[-1].id in self._tracker.channels:
                handle(events[-1])
            elif events and not self._tracker.has_ended(events[-1].id):
                for event in events:
                    unheard.handle(event)
        for _ in range(_LOOK_UPS):
            if unheard.held:
                await self._link.ask("api strmicroepoch")  # answered after the directory's questions
                for awaited in set(unheard.held.awaited.values()):
                    unheard.wake(awaited)
        unheard.forget_all()
        for task_id in groups:
            self.spend(task_id)


class _OnlyEnds:
    """A LegSink that passes on nothing but the ends of legs."""

    def __init__(self, sink: LegSink) -> None:
        self._sink = sink

    def ended(self, leg: Leg) -> None:
        leg.picked_up, leg.origin = True, ""
        self._sink.ended(leg)

    def is_line(self, switch: str, endpoint: str) -> bool:
        return self._sink.is_line(switch, endpoint)

    def dialled(self, leg: Leg) -> None: ...

    def answered(self, leg: Leg) -> None: ...

    def timer_lost(self, leg: Leg) -> None: ...

    def caller_gone(self, switch: str, channel_id: str) -> None: ...

    def listed(self, switch: str, channel_ids: Set[str], asked_us: int) -> None: ...
