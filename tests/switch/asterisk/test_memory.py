"""The daemon's collector never frees a cycle that it has seen alive, so ended calls must leave none."""

import gc

import pytest

from rater.switch.asterisk import channel_table
from rater.switch.asterisk.channels import Channel
from rater.switch.asterisk.sources import find_source
from rater.switch.asterisk.tracker import Tracker
from rater.switch.settings import SwitchSettings
from tests.support.leg_log import LegLog

PHONE, TRUNK = "PJSIP/1001-00000001", "PJSIP/trunk-00000002"
OUTER, INNER = "Local/600@follow-me-00000001", "Local/0612345678@out-00000002"


def event(kind, channel, dest=None, **more):
    headers = {"Event": kind, "Privilege": "call,all", "Timestamp": "1773748800.000000", **more}
    for role, name in (("", channel), ("Dest", dest)):
        if name:
            headers |= {f"{role}Channel": name, f"{role}Uniqueid": name, f"{role}Linkedid": PHONE}
    return "".join(f"{name}: {value}\r\n" for name, value in headers.items())


def call(tracker, *dials):
    names = [name for dial in dials for name in dial]
    tracker.feed([event("Newchannel", name) for name in names], 0)
    tracker.feed([event("DialBegin", *dial, DialString="0612345678@trunk") for dial in dials], 0)
    tracker.feed([event("DialEnd", *dial, DialStatus="ANSWER") for dial in reversed(dials)], 0)
    return names


@pytest.fixture
def tracker():
    gc.collect()
    gc.disable()
    yield Tracker(SwitchSettings(name="pbx1"), LegLog())
    gc.enable()


def let_others_come_and_go(tracker):
    for serial in range(channel_table._JUST_NOW):
        tracker.feed([event(kind, f"PJSIP/1002-{serial:08x}") for kind in ("Newchannel", "Hangup")], 0)


def left_of(tracker, names):
    let_others_come_and_go(tracker)
    return [each.name for each in gc.get_objects() if isinstance(each, Channel) and each.name in names]


def test_a_call_through_two_local_channels_is_freed(tracker):
    names = call(tracker, (PHONE, f"{OUTER};1"), (f"{OUTER};2", f"{INNER};1"), (f"{INNER};2", TRUNK))
    tracker.feed([event("Hangup", name) for name in names], 0)
    assert left_of(tracker, names) == []


def test_a_call_whose_hangups_were_missed_is_freed(tracker):
    names = call(tracker, (PHONE, TRUNK))
    for name in names:
        tracker.table.remove(name)  # as a listing does
    assert left_of(tracker, names) == []


def test_a_click_to_call_still_leads_to_its_phone_when_its_local_channel_is_long_gone(tracker):
    call(tracker, (f"{OUTER};2", PHONE), (f"{OUTER};1", f"{INNER};1"))
    tracker.feed([event("Newchannel", f"{INNER};2")], 0)
    tracker.feed([event("Hangup", f"{OUTER};{half}") for half in (1, 2)], 0)
    let_others_come_and_go(tracker)
    assert find_source(tracker.table.channels[f"{INNER};2"]).payer.endpoint == "1001"
