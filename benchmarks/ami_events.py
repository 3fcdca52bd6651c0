"""Whole calls per CPU-second, from AMI bytes to leg events.

Run `python -m benchmarks.ami_events [CALLS]`.
Each call is a real recording with ids of its own. A hundred run at once.
"""

import re
import sys
import time

from benchmarks.esl_events import AT_ONCE, READ_BYTES, Counter
from rater.switch.asterisk.messages import MessageParser
from rater.switch.asterisk.tracker import Tracker
from rater.switch.settings import SwitchSettings
from tests.support.ami import filtered, messages

RECORDING = "answered_caller_hangup"


def measure(recorded, calls):
    # The call's serial number goes in front of each unique id.
    events = [re.split(rb"(?<=Uniqueid: )|(?<=Linkedid: )", m) for m in recorded if m.startswith(b"Event")]
    counter, parser = Counter(), MessageParser()
    tracker = Tracker(SwitchSettings(name="pbx"), counter)
    seconds = size = 0
    for first in range(0, calls, AT_ONCE):
        serials = range(first, min(first + AT_ONCE, calls))
        batch = b"".join((b"%d-" % serial).join(event) for event in events for serial in serials)
        reads = [batch[at : at + READ_BYTES] for at in range(0, len(batch), READ_BYTES)]
        began = time.process_time()
        for data in reads:
            tracker.feed(parser.feed(data), 0)
        seconds += time.process_time() - began
        size += len(batch)
    if counter.billed != calls or tracker.skipped or tracker.table.channels:
        sys.exit(f"{counter.billed} of {calls} calls were billed, {tracker.skipped} events skipped")
    return calls / seconds, len(events), size / calls


def main():
    calls = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    for name, recorded in (("our event filter", filtered(RECORDING)), ("read = all", messages(RECORDING))):
        rate, events, size = measure(recorded, calls)
        print(f"{name:16}  {rate:7,.0f} calls per CPU-second  {events} events, {size / 1000:.1f} KB a call")


if __name__ == "__main__":
    main()
