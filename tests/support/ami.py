"""Recordings of AMI, taken apart so that tests can reorder, repeat and damage their events."""

import gzip
import re

from rater.switch.asterisk.recording import Recording
from rater.switch.settings import SwitchSettings
from tests.support.leg_log import LegLog
from tests.support.programs import DATA, ROOT

CAPTURES = {path.name.removesuffix(".ami.gz"): path for path in sorted((DATA / "asterisk").rglob("*.ami.gz"))}
END = b"\r\n\r\n"


def capture(name):
    return gzip.decompress(CAPTURES[name].read_bytes())


def messages(name):
    return [message + END for message in capture(name).split(END) if message]


def filtered(name):
    """What the eventfilter of our manager.conf leaves. Replies are never filtered."""
    [pattern] = re.findall(
        rb"^eventfilter = (.*)", (ROOT / "deploy/asterisk/manager.conf").read_bytes(), re.M
    )
    pattern = pattern.replace(b"[[:space:]]", rb"\s")
    return [
        message for message in messages(name) if re.search(pattern, message) or b"\nActionID: " in message
    ]


def replay(chunks, **settings):
    """The log of the legs, with the recording's closing remarks as `notes`."""
    log = LegLog()
    recording = Recording(SwitchSettings(name="pbx1", **settings), log)
    for chunk in [chunks] if isinstance(chunks, bytes) else chunks:
        recording.feed(chunk)
    log.notes = recording.finish()
    assert not log.faults
    return log
