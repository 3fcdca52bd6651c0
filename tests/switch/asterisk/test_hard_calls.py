"""Recordings of calls that are hard to bill, held to what the trunk itself logged."""

import csv

import pytest

from rater.units.times import SECOND_US
from tests.support.ami import RELEASE_1, capture, filtered, replay
from tests.support.programs import DATA

ROWS = list(csv.DictReader((DATA / "asterisk" / "hard" / "expected.csv").read_text().splitlines()))
NAMES = sorted({row["capture"] for row in ROWS})
# No event shows the redirect, so a live test has this one.
NAMES.remove("trunk_302_uri_pjsip")


def account(parties):
    """As the charging core would find it, with the lines of these recordings."""
    if parties.account_code:
        return parties.account_code
    if parties.endpoint:
        return "wholesale" if parties.endpoint == "trunk-cust" else f"a{parties.endpoint}"
    return parties.payer_number.replace("020555", "a")


def legs_of(name, **how):
    return sorted(replay(capture(name), **how).billed, key=lambda leg: leg.answered_us)


@pytest.mark.parametrize("name", NAMES)
def test_the_right_account_pays_for_the_trunks_own_seconds(name):
    rows = [row for row in ROWS if row["capture"] == name and row["account"]]
    legs = legs_of(name, lines=["trunk-cust"])
    assert [(account(leg.parties), leg.parties.number) for leg in legs] == [
        (row["account"], row["number_sent_to_trunk"]) for row in rows
    ]
    for leg, row in zip(legs, rows, strict=True):
        # The machine that recorded them was busy, and Asterisk up to 0.18 s behind the trunk.
        assert leg.answered_us / SECOND_US == pytest.approx(float(row["answer_epoch"]), abs=0.2)
        assert leg.ended_us / SECOND_US == pytest.approx(float(row["end_epoch"]), abs=0.2)


@pytest.mark.parametrize(
    ("name", "action"),
    [
        ("ari_forward_inbound", "called"),
        ("borrowed_caller_id_page_nocode_prepaid", "paged"),
        ("callback_long_ring_low", "originated"),
        ("click_to_call_phone_forwards", "forwarded"),
        ("confbridge_originate_local", "conference"),
        ("dial_A_announcement", "dialled"),
        ("fpbx_call_forward_internal_caller_prepaid", "forwarded"),
    ],
)
def test_a_leg_says_what_its_payer_did(name, action):
    assert {leg.parties.action for leg in legs_of(name)} == {action}


@pytest.mark.parametrize("name", NAMES)
def test_only_the_emergency_route_is_marked_as_one(name):
    assert all(leg.parties.emergency == name.startswith("fpbx_emergency") for leg in legs_of(name))


@pytest.mark.parametrize(
    "name",
    [
        "ari_forward_inbound",
        "borrowed_caller_id_page_nocode_prepaid",
        "card_second_card",
        "click_to_call_phone_forwards",
        "transfer_to_dialplan_forward",
    ],
)
def test_release_1s_filter_is_enough_for_these_payers(name):
    legs = sorted(replay(filtered(name, RELEASE_1)).billed, key=lambda leg: leg.answered_us)
    assert [account(leg.parties) for leg in legs] == [
        row["account"] for row in ROWS if row["capture"] == name
    ]


def test_an_outside_callers_id_never_picks_the_payer_also_when_the_program_names_no_originator():
    data = capture("ari_forward_inbound")
    [leg] = replay(data).billed
    [incoming] = [each for each in replay(data).ends if each.parties.direction == "in"]
    for role in (b"", b"Dest"):
        ids = b"%sUniqueid: %s\r\n%sLinkedid: " % (role, leg.id.encode(), role)
        assert ids + incoming.id.encode() in data
        data = data.replace(ids + incoming.id.encode(), ids + leg.id.encode())
    [leg] = replay(data).billed
    assert (leg.parties.payer_number, leg.parties.payer_caller_id) == ("0205553102", "")


def test_the_digits_in_a_phones_contact_are_not_the_number():
    [leg] = replay(capture("dial_contacts_numeric_contact")).ends
    assert (leg.parties.trunk, leg.parties.called_endpoint, leg.parties.number) == ("", "3702", "3702")


def test_a_transfer_to_a_ringing_phone_loses_the_timer():
    log = replay(capture("refer_ringing_to_colleague_dead"))
    assert log.timers_lost == log.billed


def test_a_customers_pbx_makes_no_incoming_leg_and_is_named_even_with_no_lines():
    name = "wholesale_trunk_customer_nocode_prepaid"
    assert [leg.parties.direction for leg in replay(capture(name), lines=["trunk-cust"]).ends] == ["out"]
    assert [leg.parties.endpoint for leg in legs_of(name)] == ["trunk-cust"]


@pytest.mark.parametrize(
    "events", [capture, lambda name: filtered(name, RELEASE_1)], ids=["all", "release-1"]
)
def test_a_forwarded_incoming_call_gives_two_legs(events):
    incoming, out = sorted(replay(events("inbound_forwarded")).ends, key=lambda leg: leg.parties.direction)
    parties = incoming.parties
    assert (parties.direction, parties.number, parties.trunk) == ("in", "0205550101", "trunk")
    assert parties.caller == out.parties.caller
    assert incoming.answered_us == pytest.approx(out.answered_us, abs=1000)


def test_a_code_that_the_dialplan_gave_an_incoming_call_does_not_beat_the_line_that_transfers_it():
    name = "blind_transfer_inbound_to_external"
    events = [event.replace(b"AccountCode: acme", b"AccountCode: ") for event in filtered(name)]
    dial = next(n for n, event in enumerate(events) if b"DialBegin" in event)
    events[dial] = events[dial].replace(b"AccountCode: ", b"AccountCode: tenant")
    assert [leg.parties.account_code for leg in replay(events).billed] == ["tenant"]
    assert [leg.parties.account_code for leg in replay(events, lines=["1002"]).billed] == [""]


def test_an_incoming_call_sent_to_a_trunk_that_the_settings_miss_is_still_a_leg():
    data = capture("inbound_forward_did_in_to_header").replace(
        b"PJSIP/trunk-00000056", b"PJSIP/other-00000056"
    )
    [leg] = [leg for leg in replay(data).ends if leg.parties.direction == "out"]
    assert (leg.parties.called_endpoint, leg.parties.number, account(leg.parties)) == (
        "other",
        "0612440001",
        "a4402",
    )
