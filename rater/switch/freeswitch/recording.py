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
        self._core = ""
        self._heard_us = 0
        self._cut_by_restart = 0
        self._turned_away = False

    def feed(self, data: bytes) -> None:
        # The protocol has no carriage returns, so any are from saving the recording as Windows text.
        self._read(self._reader.feed(data.replace(b"\r", b"")))

    def finish(self) -> list[str]:
        """Report what is still held back, and say what could not be read or timed."""
        self._read(self._reader.finish())
        still_up = sum(1 for leg in self._tracker.forget_all() if leg.answered_us and leg.trunk)
        counts = {
            "Answered trunk legs that were still up when the recording ended, and have no CDR": still_up,
            "Legs cut short by a restart of FreeSWITCH, and timed to the last event before it": (
                self._cut_by_restart
            ),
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
        if event.core != self._core and event.core:
            if self._core:
                self._end_all()
            self._core = event.core
        self._heard_us = max(self._heard_us, event.at_us)
        self._tracker.handle(event)

    def _end_all(self) -> None:
        for leg in self._tracker.forget_all():
            leg.ended_us, leg.estimated = max(self._heard_us, leg.answered_us), True
            self._cut_by_restart += bool(leg.answered_us)
            self._sink.ended(leg)
        self._heard_us = 0
