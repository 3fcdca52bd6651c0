"""Reads the legs in a recording of an Event Socket connection, with the code that runs live."""

from rater.switch.freeswitch.events import Event, MalformedEventError, parse_dump
from rater.switch.freeswitch.frames import REJECTION, FrameReader, Reply
from rater.switch.freeswitch.tracker import Tracker
from rater.switch.legs import LegSink
from rater.switch.settings import SwitchSettings


class Recording:
    def __init__(self, settings: SwitchSettings, sink: LegSink) -> None:
        self._sink = sink
        self._reader = FrameReader()
        self._tracker = Tracker(settings, sink)
        self._heard_us: dict[str, int] = {}  # the last event of each run of FreeSWITCH
        self._turned_away = False

    def feed(self, data: bytes) -> None:
        # The protocol has no carriage returns, so any are from saving the recording as Windows text.
        self._read(self._reader.feed(data.replace(b"\r", b"")))

    def finish(self) -> list[str]:
        """Report what is still held back, and say what could not be read or timed."""
        self._read(self._reader.finish())
        last_us = max(self._heard_us.values(), default=0)
        heard_us = {id: self._heard_us[channel.state.core] for id, channel in self._tracker.channels.items()}
        still_up = cut_by_restart = 0
        for leg in self._tracker.forget_all():
            if leg.answered_us and heard_us[leg.id] < last_us:
                leg.ended_us, leg.estimated = max(heard_us[leg.id], leg.answered_us), True
                self._sink.ended(leg)
                cut_by_restart += 1
            elif leg.answered_us and leg.parties.trunk and leg.parties.direction == "out":
                still_up += 1
        counts = {
            "Answered trunk legs with no CDR, as they were still up at the end": still_up,
            "Legs cut short by a restart, and timed to the last event before it": cut_by_restart,
            "Truncated, oversized or malformed frames that were skipped": self._reader.skipped,
            "XML events that were skipped (record with `event plain`)": self._reader.xml_events,
        }
        remarks = [f"{what}: {count}." for what, count in counts.items() if count]
        if self._turned_away:
            remarks.append("FreeSWITCH refused the recording client's password or address.")
        return remarks

    def _read(self, frames: list[Event | Reply]) -> None:
        for frame in frames:
            if isinstance(frame, Event):
                self._handle(frame)
            elif frame.kind == REJECTION or frame.body == b"-ERR invalid":
                self._turned_away = True
            else:
                try:
                    dump = parse_dump(frame.body)
                except MalformedEventError:
                    self._reader.skipped += 1
                    continue
                if dump is not None:
                    self._handle(dump)

    def _handle(self, event: Event) -> None:
        if event.at_us >= self._heard_us.get(event.core, 0):
            self._heard_us[event.core] = event.at_us
        self._tracker.handle(event)
