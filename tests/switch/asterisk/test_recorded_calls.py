import csv
import re
from decimal import Decimal

import pytest

from tests.support.ami import CAPTURES, capture, filtered, messages, replay
from tests.support.leg_log import payer
from tests.support.programs import DATA

EXPECTED = list(csv.DictReader((DATA / "asterisk" / "expected.csv").read_text().splitlines()))
WITH_TIMES = [name for name, path in CAPTURES.items() if path.parent.name == "asterisk"]
WITH_TIMES = sorted(set(WITH_TIMES) - {"no_timestamps", "connect_mid_call"})
MOBILE = "0612345678"


def micros(epoch):
    return int(Decimal(epoch) * 1_000_000)


def without_codes(name):
    return re.sub(rb"AccountCode: \w+", b"AccountCode: ", capture(name))


@pytest.mark.parametrize("name", WITH_TIMES)
def test_a_recording_gives_the_legs_that_the_trunk_answered(name):
    log = replay(capture(name))
    assert sorted(
        (leg.answered_us, leg.ended_us, leg.parties.account_code, leg.parties.number) for leg in log.billed
    ) == [
        (micros(row["answer_epoch"]), micros(row["end_epoch"]), row["account"], row["number_sent_to_trunk"])
        for row in EXPECTED
        if row["capture"] == name
    ]
    assert len(log.ends) == len(log.legs)
    assert not log.notes


@pytest.mark.parametrize("name", CAPTURES)
def test_our_event_filter_and_repeated_events_change_no_leg(name):
    legs = replay(capture(name)).ends
    assert replay(filtered(name)).ends == legs
    assert replay([message * 2 for message in messages(name)]).ends == legs
    assert replay(capture(name) * 2).ends == legs


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("local_optimised", ("acme", "1015", "1015")),
        ("originate_click_to_call", ("acme", "1001", "1001")),
        ("originate_through_local", ("globex", "1002", "1002")),
        ("attended_transfer", ("acme", "1017", "1017")),
        ("redirect_302", ("acme", "1002", "1002")),
        ("redirect_302_without_code", ("", "1004", "1004")),
        ("refer_by_called_phone", ("globex", "1002", "1002")),
        ("v16_refer", ("globex", "1002", "1002")),
        ("refer_by_queue_agent", ("globex", "1002", "0205550104")),
        ("blind_transfer_inbound_to_external", ("acme", "1002", "0205550100")),
        ("inbound_forwarded", ("acme", "", "0205550101")),
        ("ring_group_inbound", ("", "", "0205550102")),
        ("queue_member_on_trunk", ("", "", "0205550103")),
        ("transferred_twice", ("", "1004", "1004")),
        ("transfer_of_a_conference", ("globex", "1002", "1002")),
        ("follow_me", ("acme", "1001", "1001")),
    ],
)
def test_the_payer_is_named_with_and_without_account_codes(name, expected):
    assert {payer(leg) for leg in replay(capture(name)).billed} == {expected}
    assert {payer(leg) for leg in replay(without_codes(name)).billed} == {("", *expected[1:])}


@pytest.mark.parametrize(
    ("name", "trunk"),
    [
        ("dial_by_uri", "trunk"),
        ("queue_member_on_trunk", "trunk"),
        ("v16_chan_sip", "trunk-old"),
        ("iax2", "trunk-iax"),
    ],
)
def test_other_drivers_and_dial_strings_give_the_number(name, trunk):
    assert [(leg.parties.trunk, leg.parties.number) for leg in replay(capture(name)).billed] == [
        (trunk, MOBILE)
    ]


@pytest.mark.parametrize(("pattern", "trunk"), [("DAHDI/*", "i1"), ("g0", "g0")])
def test_a_dahdi_trunk_is_known_by_its_span_or_its_group(pattern, trunk):
    data = capture("answered_callee_hangup").replace(b"0612345678@trunk", b"g0/0612345678")
    data = data.replace(b"PJSIP/trunk-", b"DAHDI/i1/0612345678-")
    assert [(leg.parties.trunk, leg.parties.number) for leg in replay(data, trunks=[pattern]).billed] == [
        (trunk, MOBILE)
    ]


def test_only_calls_from_phone_to_phone_are_on_net():
    [leg] = replay(capture("extension_to_extension")).ends
    assert (leg.parties.trunk, leg.parties.called_endpoint, leg.parties.number, payer(leg)) == (
        "",
        "1002",
        "1002",
        ("acme", "1001", "1001"),
    )
    for name in ("inbound", "originate_click_to_call", "blind_transfer_outbound"):
        assert all(leg.parties.trunk for leg in replay(capture(name)).legs)


def test_a_trunk_that_the_settings_miss_shows_as_on_net_with_the_number_sent():
    [leg] = replay(capture("prefix_9_stripped"), trunks=["carrier"]).ends
    assert (leg.parties.trunk, leg.parties.called_endpoint, leg.parties.number) == ("", "trunk", "0201234567")


def test_a_caller_that_never_dials_is_reported_gone():
    assert len(replay(capture("fastagi_slow")).gone) == 1


def test_a_listing_in_the_recording_times_a_call_that_began_before_it():
    [row] = [row for row in EXPECTED if row["capture"] == "connect_mid_call"]
    [leg] = replay(capture("connect_mid_call")).billed
    assert abs(leg.answered_us - micros(row["answer_epoch"])) < 1000
    assert (leg.ended_us, leg.parties.number) == (micros(row["end_epoch"]), row["number_sent_to_trunk"])
    assert payer(leg) == ("acme", "1001", "1001")


def test_a_leg_whose_dial_was_missed_is_billed_as_estimated():
    [leg] = replay([event for event in filtered("hold") if b"DialBegin" not in event]).billed
    assert (leg.parties.number, leg.estimated, leg.answered_us) == ("0201234567", True, 1797728895_723286)


@pytest.mark.parametrize(
    ("events", "why"),
    [
        (messages("no_timestamps"), "timestampevents = yes"),
        (
            [event for event in messages("connect_mid_call") if b"Event: Status" not in event],
            "before the recording",
        ),
        ([event for event in filtered("hold") if b"Event: Hangup" in event], "before the recording"),
        ([event for event in filtered("hold") if b"Event: Hangup" not in event], "still up"),
    ],
    ids=["no-timestamps", "listed-only", "hangup-only", "no-hangup"],
)
def test_a_leg_with_no_times_is_named_and_not_billed(events, why):
    log = replay(events)
    assert not log.billed
    [note] = log.notes
    assert note.startswith("1 ") and why in note


def test_a_forwarder_whose_own_code_was_missed_is_not_given_the_callers():
    [leg] = replay([event for event in filtered("redirect_302") if b"Newchannel" not in event]).billed
    assert payer(leg) == ("", "1002", "1002")
