"""Recordings of AMI, taken apart so that tests can reorder, repeat and damage their events."""

import gzip
import re

from rater.switch.asterisk.recording import Recording
from rater.switch.settings import SwitchSettings
from tests.support.leg_log import LegLog
from tests.support.operator_desk import DEAR_PLAN
from tests.support.programs import DATA, ROOT

CAPTURES = {path.name.removesuffix(".ami.gz"): path for path in sorted((DATA / "asterisk").rglob("*.ami.gz"))}
RELEASE_1 = ROOT / "tests/release1/snippets/asterisk"
END = b"\r\n\r\n"
# An incoming call costs 1.00 a started minute, and an outgoing one ten cents a second.
INCOMING_PLAN = f"""{DEAR_PLAN}
[[rate]]
name = "Incoming"
direction = "in"
to = "NL"
per_minute = "1.00"
increment = "60/60"
"""


def capture(name):
    return gzip.decompress(CAPTURES[name].read_bytes())


def messages(name):
    return [message + END for message in capture(name).split(END) if message]


def filtered(name, folder=ROOT / "deploy/asterisk"):
    """What the eventfilter of our manager.conf leaves. Replies are never filtered."""
    [pattern] = re.findall(rb"^eventfilter = (.*)", (folder / "manager.conf").read_bytes(), re.M)
    wanted = re.compile(pattern.replace(b"[:space:]", rb"\s"), re.S)
    return [message for message in messages(name) if wanted.search(message) or b"\nActionID: " in message]


def replay(chunks, lines=(), **settings):
    """The log of the legs, with the recording's closing remarks as `notes`."""
    log = LegLog()
    log.lines = set(lines)
    recording = Recording(SwitchSettings(name="pbx1", **settings), log)
    for chunk in [chunks] if isinstance(chunks, bytes) else chunks:
        recording.feed(chunk)
    log.notes = recording.finish()
    assert not log.faults
    return log
