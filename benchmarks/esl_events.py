"""Whole calls per CPU-second, from Event Socket bytes to leg events.

Run `python -m benchmarks.esl_events [CALLS]`.
Each call is a real recording, as our filters leave it, with ids of its own. A hundred run at once.
"""

import re
import sys
import time

from rater.switch.freeswitch.events import Event
from rater.switch.freeswitch.frames import FrameReader
from rater.switch.freeswitch.tracker import Tracker
from rater.switch.settings import SwitchSettings
from tests.support.esl import capture, filtered, split

TARGET = 2000
AT_ONCE = 100
READ_BYTES = 65_536


class Counter:
    def __init__(self):
        self.billed = 0

    def ended(self, leg):
        self.billed += bool(leg.answered_us and leg.parties.account_code)

    def is_line(self, switch, endpoint):
        return False

    def dialled(self, *_):
        pass

    answered = caller_gone = listed = dialled


def reads(form, calls):
    """The stream in socket-sized pieces, made a batch at a time to spare memory."""
    recorded = split(filtered(capture("answered_caller_hangs_up"), form))
    frames = [(raw, event["Unique-ID"]) for raw, event in recorded if event and "Unique-ID" in event]
    id_starts = re.compile("|".join({id[:8] for _, id in frames}).encode())
    # Six characters of each id make way for the call's serial number.
    pieces = [id_starts.sub(lambda start: b"\0" + start[0][:2], raw).split(b"\0") for raw, _ in frames]
    for first in range(0, calls, AT_ONCE):
        serials = range(first, min(first + AT_ONCE, calls))
        batch = b"".join((b"%06x" % serial).join(frame) for frame in pieces for serial in serials)
        yield [batch[at : at + READ_BYTES] for at in range(0, len(batch), READ_BYTES)]


def measure(form, calls):
    counter, reader = Counter(), FrameReader()
    tracker = Tracker(SwitchSettings(name="pbx", kind="freeswitch"), counter)
    seconds = size = 0
    for batch in reads(form, calls):
        began = time.process_time()
        for data in batch:
            for frame in reader.feed(data):
                if isinstance(frame, Event):
                    tracker.handle(frame)
        seconds += time.process_time() - began
        size += sum(map(len, batch))
    if counter.billed != calls or reader.skipped or tracker.channels:
        sys.exit(f"{form}: {counter.billed} of {calls} calls were billed, {reader.skipped} frames skipped")
    return calls / seconds, size / calls


def main():
    calls = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    rates = []
    for form, use in (("json", "what rater subscribes to"), ("plain", "as in most recordings")):
        rate, size = measure(form, calls)
        rates.append(rate)
        print(f"{form:5}  {rate:7,.0f} calls per CPU-second  {size / 1000:.0f} KB a call  ({use})")
    if min(rates) < TARGET:
        sys.exit(f"below the target of {TARGET:,}")


if __name__ == "__main__":
    main()
