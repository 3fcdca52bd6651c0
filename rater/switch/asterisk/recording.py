"""A recording of AMI, read by the same parser and tracker as a live connection."""

from rater.switch.asterisk.messages import MessageParser
from rater.switch.asterisk.tracker import Tracker
from rater.switch.legs import LegSink
from rater.switch.settings import SwitchSettings


class Recording:
    def __init__(self, settings: SwitchSettings, sink: LegSink) -> None:
        self._parser = MessageParser()
        self._tracker = Tracker(settings, sink)
        self._held_back = b""

    def feed(self, data: bytes) -> None:
        # An editor or a terminal may have changed the line ends.
        data = self._held_back + data
        whole = data.rstrip(b"\r")
        self._held_back = data[len(whole) :][:1]
        lines = whole.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self._tracker.feed(self._parser.feed(lines.replace(b"\n", b"\r\n")), 0)

    def finish(self) -> list[str]:
        """What could not be timed or read, in sentences."""
        tracker = self._tracker
        self.feed(b"")
        cut_off = self._parser.unfinished
        # The last event counts if only its empty line is missing, which a whole last line shows.
        self.feed(b"\n")
        notes = []
        if tracker.untimed and tracker.unstamped:
            notes.append(
                f"{tracker.untimed} answered leg(s) could not be timed, as the events have no timestamps. "
                "Set timestampevents = yes in manager.conf and record again."
            )
        elif tracker.untimed:
            notes.append(f"{tracker.untimed} leg(s) could not be timed: answered before the recording began.")
        channels = tracker.roster.channels.values()
        if still_up := sum(bool(c.dialling and (c.leg.answered_us if c.leg else c.row)) for c in channels):
            notes.append(f"{still_up} leg(s) could not be timed: still up when the recording ends.")
        if skipped := tracker.skipped + self._parser.oversized:
            notes.append(f"{skipped} malformed or oversized event(s) were skipped.")
        if cut_off and self._parser.unfinished:
            notes.append("The recording ends in the middle of an event.")
        return notes
