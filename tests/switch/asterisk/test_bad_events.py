import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rater.switch.asterisk import channel_table as table
from rater.switch.asterisk.messages import MOST_MESSAGE_BYTES, MessageParser
from rater.switch.asterisk.tracker import Tracker
from rater.switch.settings import SwitchSettings
from tests.support.ami import END, capture, filtered, replay
from tests.support.leg_log import LegLog

CALL = b"".join(filtered("caller_name_utf8")).replace(b"acme", "café".encode())
TRANSFERS = b"".join(filtered("redirect_302") + filtered("attended_transfer") + filtered("connect_mid_call"))
OTHER_CALL = b"".join(filtered("hold"))


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


@pytest.mark.parametrize("size", [1, 3, 1000])
def test_reads_may_end_anywhere_even_inside_a_character(size):
    parser = MessageParser()
    assert [m for piece in pieces(CALL, size) for m in parser.feed(piece)] == CALL.decode().split("\r\n\r\n")[
        :-1
    ]


def test_a_latin1_name_does_not_garble_a_utf8_account_code():
    [leg] = replay(capture("v16_caller_name_latin1").replace(b"acme", "café".encode())).billed
    assert leg.parties.account_code == "café"


def test_a_callers_name_cannot_pose_as_a_header():
    [leg] = replay(CALL.replace(b"CallerIDName: ", b"CallerIDName: DestAccountCode: globex ")).billed
    assert leg.parties.account_code == "café"


@pytest.mark.parametrize("size", [4096, 10_000_000])
@pytest.mark.parametrize(
    "bad",
    [
        b"\x00\xff not AMI",
        b"Event: Hangup\r\nCause: 16",
        b"Event: DialBegin\r\nDestUniqueid: 7",
        b"Event: Hangup\r\nTimestamp: soon\r\nUniqueid: 7",
        b"Event: Hangup\r\nTimestamp: " + b"9" * 5000 + b"\r\nUniqueid: 7",
        b"Event: Newchannel\r\nUniqueid: 7\r\nChannel: PJSIP/a-1\nAction: Logoff",
        b"Event: Newchannel\r\nCallerIDName: " + b"x" * 5 * MOST_MESSAGE_BYTES,
    ],
    ids=["noise", "no-id", "no-channel", "bad-time", "huge-time", "line-end", "oversized"],
)
def test_a_bad_event_is_counted_and_costs_no_call(bad, size):
    parser, log = MessageParser(), LegLog()
    tracker = Tracker(SwitchSettings(name="pbx1"), log)
    for piece in pieces(CALL + bad + END + OTHER_CALL, size):
        tracker.feed(parser.feed(piece), 0)
    assert len(log.billed) == 2
    assert tracker.skipped + parser.oversized == 1


@given(
    st.lists(
        st.tuples(st.integers(0, len(TRANSFERS)), st.integers(0, 900), st.binary(max_size=4)), max_size=8
    )
)
def test_damage_anywhere_keeps_the_order_of_reports_and_spares_the_next_call(cuts):
    data = TRANSFERS
    for start, length, noise in cuts:
        data = data[:start] + noise + data[start + length :]
    assert replay(data + END + OTHER_CALL).billed[-1] == replay(OTHER_CALL).billed[0]


def test_a_sink_that_raises_costs_no_other_event():
    log = LegLog()
    log.caller_gone = lambda *_: 1 / 0
    Tracker(SwitchSettings(name="pbx1"), log).feed(MessageParser().feed(CALL + OTHER_CALL), 0)
    assert len(log.billed) == 2


@pytest.mark.parametrize("hangups_lost", [False, True])
def test_memory_is_bounded(monkeypatch, hangups_lost):
    monkeypatch.setattr(table, "MOST_CHANNELS", 50)
    monkeypatch.setattr(table, "_GONE_KEPT", 25)
    events = [e for e in filtered("attended_transfer") if not (hangups_lost and b"Event: Hangup" in e)]
    log = LegLog()
    tracker = Tracker(SwitchSettings(name="pbx1"), log)
    for call in range(100):
        data = (
            b"".join(events).replace(b"id: 1797", b"id: %d" % call).replace(b"office-0", b"office-%d" % call)
        )
        tracker.feed(MessageParser().feed(data), 0)
    assert len(log.answers) == 200
    kept = [value for part in (tracker, tracker.table) for value in vars(part).values()]
    assert max(len(value) for value in kept if isinstance(value, dict | set | list)) <= 50
    assert bool(tracker.table.channels) == hangups_lost


@pytest.mark.parametrize("line_end", [b"\n", b"\r", b"\r\r\n", b"  \r\n"])
@pytest.mark.parametrize("size", [7, 100_000])
def test_a_recording_whose_line_ends_were_changed_gives_the_same_legs(line_end, size):
    log = replay(pieces(TRANSFERS.replace(b"\r\n", line_end), size))
    assert (log.ends, log.notes) == (replay(TRANSFERS).ends, [])


def test_a_recording_cut_off_in_an_event_says_so():
    assert "middle of an event" in replay(CALL[: CALL.rindex(b"Uniqueid: ") + 15]).notes[-1]


@pytest.mark.parametrize("noise", [b"\x00noise", b"a line\r\n", b"Event: Hang", b"Event: Hangup\r\nPriv"])
def test_noise_in_front_of_an_event_does_not_cost_that_event(noise):
    log = replay(b"".join(noise + event for event in filtered("redirect_302")))
    assert log.billed == replay(capture("redirect_302")).billed
    assert "malformed" in log.notes[0]


def test_an_event_that_breaks_off_lends_no_header_to_the_next():
    events = filtered("hold")
    stumps = (event[: event.find(b"\r\nCallerIDNum")].replace(b"PJSIP/", b"PJSIP/x") for event in events)
    log = replay(b"".join(stump + event for stump, event in zip(stumps, events, strict=True)))
    assert log.billed == replay(OTHER_CALL).billed


def test_a_callers_name_cannot_pose_as_an_event():
    log = replay(re.sub(rb"(CallerIDName: ).*\r", rb"\1Event: Hangup\r", CALL))
    assert (len(log.billed), log.notes) == (1, [])


def test_a_local_channels_name_that_comes_again_after_a_restart_is_another_call():
    call = b"".join(filtered("attended_transfer"))
    before = call[: call.index(b"Event: Hangup")].replace(b"id: 1797", b"id: 1796").replace(b"1017", b"3017")
    assert [leg.parties.endpoint for leg in replay(before + call).billed] == ["1017", "1017"]


def test_a_leg_whose_dialling_was_not_recorded_is_still_its_callers():
    call = b"".join(filtered("answered_caller_hangup"))
    [leg] = replay(call[call.index(b"Event: DialEnd") :]).billed
    assert (leg.parties.endpoint, leg.estimated) == ("1001", True)


@pytest.mark.parametrize(
    ("start", "chosen"), [(b"id: 1797", False), (b"id: pbx-2-1797", False), (b"id: job1797", True)]
)
def test_an_id_that_asterisk_did_not_make_is_known_as_chosen(start, chosen):
    [leg] = replay(CALL.replace(b"id: 1797", start)).billed
    assert leg.chosen_id is chosen
