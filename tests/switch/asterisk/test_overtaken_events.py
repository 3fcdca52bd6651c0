"""Asterisk announces a forward or transfer after the call has moved on, so both the next leg and the
dialplan's question can come first."""

import asyncio
import re

import pytest

from rater.switch.asterisk.fastagi import AgiRequest
from rater.switch.asterisk.messages import MessageParser, field
from rater.switch.asterisk.requests import call_request
from rater.switch.asterisk.tracker import Tracker
from rater.switch.settings import SwitchSettings
from tests.support.ami import filtered, replay
from tests.support.leg_log import LegLog, payer
from tests.support.virtual_time import run_in_virtual_time

TO_TRUNK = rb"Event: DialBegin.*DialString: \d+@trunk"
FORWARD = rb"Forward: |DialString: 0612345678@office|TechCause: 302"
TRANSFER = rb"Event: BlindTransfer"


def moved(events, what, to_after):
    """With the events that match `what` delayed until just after the first that matches `to_after`."""
    late = [event for event in events if re.search(what, event, re.S)]
    rest = [event for event in events if event not in late]
    place = 1 + next(n for n, event in enumerate(rest) if re.search(to_after, event, re.S))
    assert late and events.index(late[0]) < events.index(rest[place - 1])
    return rest[:place] + late + rest[place:]


@pytest.mark.parametrize(
    ("name", "late", "expected"),
    [
        ("redirect_302", FORWARD, ("acme", "1002", "1002")),
        ("blind_transfer_inbound_to_external", TRANSFER, ("acme", "1002", "0205550100")),
        ("refer_by_called_phone", TRANSFER, ("globex", "1002", "1002")),
        ("refer_by_queue_agent", TRANSFER, ("globex", "1002", "0205550104")),
        ("transferred_twice", TRANSFER + rb".*Extension: 06", ("", "1004", "1004")),
        ("transfer_of_a_conference", TRANSFER, ("globex", "1002", "1002")),
    ],
)
def test_a_leg_that_overtakes_the_forward_is_still_the_forwarders(name, late, expected):
    events = moved(filtered(name), late, TO_TRUNK)
    assert [payer(leg) for leg in replay(events).billed] == [expected]


def question_before(dial, events):
    """What rater.conf would have sent from the channel that dials."""
    variables = {"uniqueid": "Uniqueid", "channel": "Channel", "accountcode": "AccountCode"}
    headers = {name: field(dial, f"\n{key}: ") for name, key in variables.items()} | {"arg_1": "0612345678"}
    for event in events:
        if "\nForward: 06" in event:
            headers["arg_3"] = field(event, "\nDestChannel: ")
        elif event.startswith("Event: BlindTransfer"):
            headers["arg_5"] = field(event, "\nTransfererChannel: ")
    return AgiRequest("".join(f"agi_{name}: {value}\n" for name, value in headers.items()))


@pytest.mark.parametrize(
    "name",
    [
        "redirect_302",
        "redirect_302_without_code",
        "blind_transfer_inbound_to_external",
        "refer_by_called_phone",
        "refer_by_queue_agent",
        "transferred_twice",
        "transfer_of_a_conference",
        "local_optimised",
        "follow_me",
        "originate_through_local",
    ],
)
def test_the_question_names_the_legs_payer_however_many_events_it_overtakes(name, monkeypatch):
    [leg] = replay(filtered(name)).billed
    events = MessageParser().feed(b"".join(filtered(name)))
    dial = next(event for event in events if re.search(TO_TRUNK.decode(), event, re.S))
    events = events[: events.index(dial)]
    question = question_before(dial, events)

    async def main():
        for arrived in range(len(events) + 1):
            tracker = Tracker(SwitchSettings(name="pbx1"), LegLog())
            tracker.feed(events[:arrived], 0)
            asking = asyncio.create_task(call_request(question, "pbx1", tracker))
            await asyncio.sleep(0.5)
            for event in events[arrived:]:
                tracker.feed([event], 0)
                await asyncio.sleep(0.01)
            assert asking.done(), arrived
            assert payer(asking.result()) == payer(leg), arrived

    run_in_virtual_time(main, monkeypatch)
