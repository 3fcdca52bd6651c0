"""Transfers, queues, conferences, redirects and a crash, as a real FreeSWITCH and FusionPBX gave them."""

import csv
import random

import pytest

from rater.switch.freeswitch.events import Event
from rater.switch.freeswitch.frames import FrameReader
from rater.switch.freeswitch.tracker import Tracker
from rater.switch.settings import SwitchSettings
from tests.support.esl import FOLDER, Sink, capture, filtered, replay, split

with (FOLDER / "hard" / "expected.csv").open() as file:
    EXPECTED = {row["capture"]: row for row in csv.DictReader(file)}

# The endpoint that acted, and what it did.
ACTED = {
    "refer_attended_then_blind": ("2001@pbx.example", "transferred"),
    "park_retrieve_then_blind": ("2001@pbx.example", "transferred"),
    "no_gateway_host_not_listed": ("1001@pbx.example", "dialled"),
    "conference_auto_outcall": ("1001@pbx.example", "conference"),
    "carrier_302_other_number": ("1001@pbx.example", "dialled"),
    "phone_302_to_carrier_host": ("2001@pbx.example", "forwarded"),
    "fusion_forward_no_answer_local": ("104@b.example", "forwarded"),
    "fusion_forward_all_inbound": ("103@b.example", "forwarded"),
    "fusion_ring_group_then_blind": ("101@b.example", "transferred"),
    "fusion_queue_agent_on_mobile": ("@b.example", "called"),
    "kill9_and_recover": ("4001@pbx.example", "dialled"),
}
# These codes are in no event, but only in the directory of the switch.
DIRECTORY = {"104@b.example": "b.example-sales", "103@b.example": "b.example", "101@b.example": "b.example"}

every_capture = pytest.mark.parametrize("name", EXPECTED)


def check(sink, name, account):
    [leg], row = sink.billed, EXPECTED[name]
    assert (leg.parties.account_code, leg.parties.number) == (account, row["number_sent_to_trunk"])
    assert (leg.parties.endpoint, leg.parties.action) == ACTED[name]
    assert (leg.answered_us, leg.ended_us, leg.estimated) == (
        int(row["answer_epoch"].replace(".", "")),
        int(row["end_epoch"].replace(".", "")),
        False,
    )


def code_in_events(name):
    return "" if ACTED[name][0] in DIRECTORY else EXPECTED[name]["account"]


@every_capture
def test_a_recording_gives_the_right_leg_with_or_without_our_filters(name):
    stream = capture(f"hard/{name}")
    whole = replay(stream)
    check(whole, name, code_in_events(name))
    assert whole.remarks == []
    assert replay(filtered(stream, "json")).by_id == whole.by_id


@every_capture
def test_with_the_switchs_directory_every_account_is_found(name):
    class Directory:
        account_code = (DIRECTORY | {"2001@pbx.example": "globex"}).get

    sink = Sink()
    tracker = Tracker(SwitchSettings(name="pbx", kind="freeswitch"), sink, Directory())
    for frame in FrameReader().feed(capture(f"hard/{name}")):
        if isinstance(frame, Event):
            tracker.handle(frame)
    check(sink, name, EXPECTED[name]["account"])


@every_capture
def test_events_of_different_channels_may_overtake_each_other(name):
    events = [(raw, event) for raw, event in split(filtered(capture(f"hard/{name}"), "json")) if event]
    for seed in range(40):
        choose, late_us, queued = random.Random(seed), {}, []
        for raw, event in events:
            channel = event.get("Unique-ID")
            due_us = int(event["Event-Date-Timestamp"]) + choose.randrange(100_000)
            late_us[channel] = max(due_us, late_us.get(channel, 0) + 1)
            queued.append((late_us[channel], raw))
        check(replay(*(raw for _, raw in sorted(queued))), name, code_in_events(name))


@pytest.mark.parametrize(
    ("name", "host"),
    [("no_gateway_host_not_listed", "127.0.0.1"), ("phone_302_to_carrier_host", "127.0.0.3")],
)
@pytest.mark.parametrize("listed", [False, True])
def test_a_call_to_a_host_names_it_and_says_whether_it_is_listed(name, host, listed):
    [leg] = replay(capture(f"hard/{name}"), trunks=["*", host] if listed else []).billed
    assert (leg.parties.trunk, leg.parties.unlisted) == (host, not listed)


def test_an_outside_callers_id_is_in_no_field_that_picks_the_payer():
    [leg] = replay(capture("hard/fusion_queue_agent_on_mobile")).billed
    assert (leg.parties.caller, leg.parties.payer_number, leg.parties.payer_caller_id) == (
        "0205551001",
        "0205557620",
        "",
    )


def test_a_recovered_leg_has_lost_its_timer():
    sink = replay(capture("hard/kill9_and_recover"))
    assert sink.timers_lost == sink.billed != []
