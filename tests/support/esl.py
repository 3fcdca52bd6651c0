"""Event Socket recordings: taking them apart with no help from rater, and reading their legs."""

import json
import lzma
import re
from urllib.parse import unquote

from rater.switch.freeswitch.events import FILTERS, SUBSCRIBED
from rater.switch.freeswitch.recording import Recording
from rater.switch.settings import SwitchSettings
from tests.support.freeswitch import event_frame
from tests.support.leg_log import LegLog, payer
from tests.support.programs import DATA

FOLDER = DATA / "freeswitch"
CAPTURES = sorted(path.name.removesuffix(".esl.xz") for path in FOLDER.glob("*.esl.xz"))


class Sink(LegLog):
    """Also looks legs up by their id."""

    def __init__(self):
        super().__init__()
        self.by_id = {}
        self.payers = {}  # as they were when the leg was dialled

    def dialled(self, leg):
        super().dialled(leg)
        self.by_id[leg.id] = leg
        if leg.parties.direction == "out":
            self.payers[leg.id] = payer(leg)

    def listed(self, switch, channel_ids, asked_us):
        self.listings.append(set(channel_ids))

    @property
    def billed(self):
        return sorted(super().billed, key=lambda leg: leg.answered_us)


def capture(name, suffix=".esl"):
    return lzma.decompress((FOLDER / f"{name}{suffix}.xz").read_bytes())


def split(stream):
    """Each frame's bytes, with its event's headers (None if it is no event)."""
    frames, at = [], 0
    while at < len(stream):
        body_at = stream.index(b"\n\n", at) + 2
        head = _headers(stream[at:body_at])
        end = body_at + int(head.get("Content-Length", 0))
        read = {"text/event-plain": _headers, "text/event-json": json.loads}.get(head["Content-Type"])
        frames.append((stream[at:end], read(stream[body_at:end]) if read else None))
        at = end
    return frames


def passes_our_filters(event):
    return event["Event-Name"] in SUBSCRIBED and any(
        re.search(value[1:-1], event.get(name, "")) if value[0] == "/" else event.get(name) == value
        for name, value in FILTERS
    )


def filtered(stream, form):
    """What FreeSWITCH would have sent to us, as plain or JSON events."""
    return b"".join(
        event_frame(event, form).encode() if event else raw
        for raw, event in split(stream)
        if event is None or passes_our_filters(event)
    )


def replay(*chunks, **settings):
    sink = Sink()
    recording = Recording(SwitchSettings(name="pbx", kind="freeswitch", **settings), sink)
    for chunk in chunks:
        recording.feed(chunk)
    sink.remarks = recording.finish()
    assert not sink.faults
    return sink


def _headers(block):
    lines = block.partition(b"\n\n")[0].decode().split("\n")
    return {name: unquote(value) for name, _, value in (line.partition(": ") for line in lines)}
