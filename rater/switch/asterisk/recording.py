"""A recording of AMI, read by the same parser and tracker as a live connection."""

from rater.switch.asterisk.messages import MOST_MESSAGE_BYTES, MessageParser
from rater.switch.asterisk.tracker import Tracker
from rater.switch.legs import LegSink
from rater.switch.settings import SwitchSettings


class Recording:
    def __init__(self, settings: SwitchSettings, sink: LegSink) -> None:
        self._parser = MessageParser()
        self._tracker = Tracker(settings, sink)
        self._rest = b""

    def feed(self, data: bytes) -> None:
        data = self._rest + data
        # A carriage return near the end may be the start of a longer line end.
        cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -2)) + 1
        if len(data) - cut > 2 * MOST_MESSAGE_BYTES:
            data = data[: cut + 2 * MOST_MESSAGE_BYTES]  # still oversized, but no longer growing
        self._rest = data[cut:]
        self._read(data[:cut])

    def _read(self, text: bytes) -> None:
        # An editor or a terminal may have changed the line ends, or padded the lines.
        lines = map(bytes.rstrip, text.replace(b"\r\r\n", b"\n").splitlines())
        self._tracker.feed(self._parser.feed(b"\r\n".join([*lines, b""])), 0)

    def finish(self) -> list[str]:
        """What could not be timed or read, in sentences."""
        tracker = self._tracker
        is_cut_off = bool(self._rest.strip()) and not self._rest.endswith(b"\r")
        if not is_cut_off:
            self._read(self._rest + b"\n\n")  # the last event counts if it lacks only its empty line
        notes, untimed = [], tracker.reports.untimed
        if untimed and tracker.unstamped:
            notes.append(
                f"{untimed} answered leg(s) could not be timed, as the events have no timestamps. "
                "Set timestampevents = yes in manager.conf and record again."
            )
        elif untimed:
            notes.append(f"{untimed} leg(s) could not be timed: answered before the recording began.")
        outgoing = [c for c in tracker.table.channels.values() if c.dialling and not c.inbound]
        if still_up := sum(bool(c.answered_us if c.leg else c.row) for c in outgoing):
            notes.append(f"{still_up} leg(s) could not be timed: still up when the recording ends.")
        if skipped := tracker.skipped + self._parser.oversized:
            notes.append(f"{skipped} malformed or oversized event(s) were skipped.")
        if is_cut_off:
            notes.append("The recording ends in the middle of an event.")
        return notes
