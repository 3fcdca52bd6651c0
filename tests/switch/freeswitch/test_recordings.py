"""Traffic from a real FreeSWITCH gives the legs that its own CDRs show, however it is delivered."""

import csv
import itertools
import random
import re

import pytest

from rater.rating.parties import Parties
from rater.units.times import started_seconds
from tests.support.esl import CAPTURES, FOLDER, capture, filtered, replay, split

every_capture = pytest.mark.parametrize("name", CAPTURES)


def expected(name):
    with (FOLDER / "expected.csv").open() as rows:
        return [
            (
                row["account"],
                row["number_sent_to_trunk"],
                int(row["answer_epoch"].replace(".", "")),
                int(row["end_epoch"].replace(".", "")),
                int(row["billable_seconds"]),
            )
            for row in csv.DictReader(rows)
            if row["capture"] == name
        ]


def billed(sink):
    return [
        (
            sink.payers[leg.id][0],
            leg.parties.number,
            leg.answered_us,
            leg.ended_us,
            started_seconds(leg.answered_us, leg.ended_us),
        )
        for leg in sink.billed
    ]


def test_every_expected_row_has_its_recording():
    assert sum(len(expected(name)) for name in CAPTURES) == len(
        (FOLDER / "expected.csv").read_text().splitlines()[1:]
    )


@every_capture
def test_a_recording_gives_its_expected_legs(name):
    sink = replay(capture(name))
    assert billed(sink) == expected(name)
    assert not any(leg.estimated for leg in sink.by_id.values())
    assert len(sink.ends) == len(sink.by_id)
    assert len(sink.remarks) == (name == "wrong_password")


@every_capture
@pytest.mark.parametrize("form", ["plain", "json"])
def test_our_filters_leave_the_same_legs(name, form):
    assert replay(filtered(capture(name), form)).by_id == replay(capture(name)).by_id


@every_capture
def test_legs_do_not_depend_on_where_reads_end(name):
    stream, choose = capture(name), random.Random(name)
    cuts = sorted({*range(300), *(choose.randrange(len(stream)) for _ in range(400)), len(stream)})
    sink = replay(*(stream[start:end] for start, end in itertools.pairwise(cuts)))
    assert (sink.by_id, sink.remarks) == (replay(stream).by_id, replay(stream).remarks)


@every_capture
def test_repeated_events_change_nothing(name):
    stream = filtered(capture(name), "json")
    assert replay(b"".join(raw * 2 for raw, _ in split(stream)), stream).by_id == replay(stream).by_id


@every_capture
@pytest.mark.parametrize("order", ["channels race", "any"])
def test_events_out_of_order_give_the_same_legs(name, order):
    frames = split(filtered(capture(name), "json"))
    for seed in range(25):
        choose = random.Random(seed)
        shuffled = choose.sample(frames, len(frames))
        if order == "channels race":
            queues = {}
            for raw, event in frames:
                queues.setdefault(event and event.get("Unique-ID"), []).append(raw)
            shuffled = [(queues[event and event.get("Unique-ID")].pop(0), event) for _, event in shuffled]
        assert billed(replay(*(raw for raw, _ in shuffled))) == expected(name), seed


def test_calls_that_run_at_once_are_kept_apart():
    queues = [[raw for raw, _ in split(capture(name))] for name in CAPTURES]
    choose = random.Random(1)
    turns = [queue for queue in queues for _ in queue]
    choose.shuffle(turns)
    sink = replay(*(queue.pop(0) for queue in turns))
    assert sorted(billed(sink)) == sorted(row for name in CAPTURES for row in expected(name))


@pytest.mark.parametrize(
    ("name", "payer"),
    [
        ("answered_caller_hangs_up", ("", "1001@127.0.0.1", "1001")),
        ("loopback", ("", "1001@127.0.0.1", "1001")),
        ("originate", ("", "1001@127.0.0.1", "1001")),
        ("blind_transfer", ("", "1001@127.0.0.1", "1001")),
        ("connect_mid_call", ("", "1001@127.0.0.1", "1001")),
        ("inbound_forwarded_out", ("", "", "0207654322")),
    ],
)
def test_the_payer_is_named_when_there_are_no_account_codes(name, payer):
    sink = replay(capture(name).replace(b"variable_accountcode", b"variable_other_thing"))
    assert set(sink.payers.values()) == {payer}


def test_a_call_between_desks_is_on_net():
    (leg,) = replay(capture("extension_to_extension")).ends
    assert (
        leg.parties.trunk,
        leg.parties.called_endpoint,
        leg.parties.endpoint,
        leg.parties.account_code,
    ) == ("", "1002@127.0.0.1", "1001@127.0.0.1", "acme")
    assert leg.answered_us


@pytest.mark.parametrize("name", ["inbound", "originate", "blind_transfer_callee_to_desk"])
def test_a_desk_rung_from_outside_or_by_a_click_is_not_on_net(name):
    assert [leg for leg in replay(capture(name)).by_id.values() if not leg.parties.trunk] == []


def test_a_refused_caller_is_reported_gone():
    sink = replay(capture("authorise_refused"))
    assert (sink.by_id, len(sink.gone)) == ({}, 1)


def test_a_gateway_that_trunks_leaves_out_is_marked_as_unlisted():
    legs = replay(capture("failover"), trunks=["bud*"]).by_id.values()
    assert [(leg.parties.trunk, leg.parties.unlisted) for leg in legs] == [("budget", False), ("trunk", True)]


def test_an_incoming_call_is_a_leg_and_a_forwarded_one_is_two():
    incoming, outgoing = replay(capture("inbound_forwarded_out")).by_id.values()
    assert incoming.parties == Parties(
        direction="in", number="0207654322", caller="0687654321", trunk="trunk"
    )
    assert incoming.answered_us >= outgoing.answered_us > 0
    assert (outgoing.parties.direction, outgoing.parties.payer_caller_id) == ("out", "")


def test_the_trunks_number_format_is_applied():
    (leg,) = replay(capture("answered_json"), number_format="e164").billed
    assert leg.parties.number == "+4930123456"


def test_a_recording_saved_as_windows_text_is_read():
    sink = replay(capture("fork").replace(b"\n", b"\r\n"))
    assert (billed(sink), sink.remarks) == (expected("fork"), [])


def until_the_hangup(name):
    stream = capture(name)
    return stream[: stream.rindex(b"Content-Length", 0, stream.index(b"Event-Name: CHANNEL_HANGUP\n"))]


def test_a_call_still_up_at_the_end_is_mentioned_and_not_billed():
    sink = replay(until_the_hangup("answered_caller_hangs_up"))
    assert sink.billed == []
    assert "still up" in sink.remarks[0]


def test_a_restart_ends_running_legs_at_the_last_event_before_it():
    before = until_the_hangup("answered_caller_hangs_up")
    after = re.sub(rb"Core-UUID: \w{8}", b"Core-UUID: 00000000", capture("shutdown_mid_call"))
    sink = replay(before, after)
    cut, whole = sink.billed
    assert cut.estimated and not whole.estimated
    assert cut.ended_us == max(
        int(event["Event-Date-Timestamp"]) for _, event in split(filtered(before, "json")) if event
    )
