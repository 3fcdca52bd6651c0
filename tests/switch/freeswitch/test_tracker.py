"""Who pays, in cases that the recordings do not have, and the tracker's bounds."""

import itertools

import pytest

from rater.switch.freeswitch import tracker as limits
from rater.switch.freeswitch.events import ANSWER, CREATE, DUMP, EXECUTE, HANGUP, Event
from rater.switch.freeswitch.tracker import Tracker
from rater.switch.settings import SwitchSettings
from tests.support.esl import Sink

DESK = {"channel": "sofia/internal/1001@pbx", "direction": "inbound", "user": "1001", "ani": "1001"}
OUTSIDER = {
    "channel": "sofia/external/0687654321@carrier",
    "direction": "inbound",
    "context": "public",
    "ani": "0687654321",
    "request_user": "0207654321",
}
TRUNK = {"channel": "sofia/external/0612345678", "direction": "outbound", "gateway_out": "trunk"}
OTHER_DESK = {"channel": "sofia/internal/sip:x@192.0.2.7", "direction": "outbound", "dialled_user": "2001"}


class Script:
    """Makes events as FreeSWITCH does: numbered, and each with all that is known of its channel."""

    def __init__(self, **settings):
        self.sink = Sink()
        self.tracker = Tracker(SwitchSettings(name="pbx", kind="freeswitch", **settings), self.sink)
        self._channels = {}
        self._sequence = itertools.count(1)

    def make(self, name, id, **changes):
        sequence = next(self._sequence)
        state = self._channels.setdefault(id, {"created_us": sequence})
        state |= changes | {ANSWER: {"answered_us": sequence}, HANGUP: {"ended_us": sequence}}.get(name, {})
        return Event(name=name, id=id, sequence=sequence, at_us=sequence, **{"application": "bridge"} | state)

    def send(self, name, id, **changes):
        self.tracker.handle(self.make(name, id, **changes))

    def dial(self, parent, number, id, leg, **parent_changes):
        self.send(EXECUTE, parent, destination=number, **parent_changes)
        self.send(CREATE, id, origin=parent, other_destination=number, **leg)


@pytest.fixture
def script():
    script = Script()
    yield script
    assert not script.sink.faults


def test_a_leg_waits_for_the_account_that_the_dialplan_sets(script):
    script.send(CREATE, "a", **DESK, account="acme")
    bridge = script.make(EXECUTE, "a", destination="0612345678", account="globex")
    script.send(CREATE, "b", **TRUNK, origin="a", other_destination="0612345678")
    assert script.sink.by_id == {}
    script.tracker.handle(bridge)
    assert script.sink.payers["b"][0] == "globex"


def test_a_code_in_the_dial_string_beats_the_callers(script):
    script.send(CREATE, "a", **DESK, account="acme")
    script.dial("a", "0612345678", "b", TRUNK | {"account": "globex"})
    assert script.sink.payers["b"][0] == "globex"


@pytest.mark.parametrize("hangup_is_late", [False, True])
def test_the_phone_that_redirects_pays_even_if_the_callers_code_is_exported(script, hangup_is_late):
    script.send(CREATE, "a", **DESK, account="acme")
    script.dial("a", "2001", "b", OTHER_DESK)
    redirect = script.make(
        HANGUP, "b", cause="REDIRECTION_TO_NEW_DESTINATION", redirected_to="sofia/internal/x"
    )
    if not hangup_is_late:
        script.tracker.handle(redirect)
    script.dial("a", "0612345678", "c", TRUNK | {"account": "acme"}, redirected_to="sofia/internal/x")
    script.tracker.handle(redirect)
    assert script.sink.payers["c"] == ("", "2001", "2001")


@pytest.mark.parametrize("exported_code", ["", "acme"])
def test_the_phone_that_transfers_its_caller_pays(script, exported_code):
    script.send(CREATE, "a", **DESK, account="acme")
    script.dial("a", "2001", "b", OTHER_DESK | {"account": exported_code})
    script.send(ANSWER, "b")
    script.dial("a", "0612345678", "c", TRUNK, referred_to="<sip:0612345678@pbx>")
    script.send(HANGUP, "b", account="globex")
    assert script.sink.payers == {"b": ("acme", "1001", "1001"), "c": ("globex", "2001", "2001")}


def test_the_phone_that_transfers_its_callee_pays(script):
    script.send(CREATE, "a", **DESK, account="acme")
    script.dial("a", "2001", "b", OTHER_DESK)
    script.send(ANSWER, "b")
    script.dial("b", "0612345678", "c", TRUNK, account="globex", referred_to="<sip:0612345678@pbx>")
    assert script.sink.payers["c"] == ("acme", "1001", "1001")


def test_an_outside_caller_passed_on_is_paid_for_by_the_desk_or_number_called(script):
    script.send(CREATE, "a", **OUTSIDER)
    script.dial("a", "0207654321", "b", OTHER_DESK)
    script.send(ANSWER, "b")
    moved = {"last_peer": "b", "last_transfer": "1:x:bl_xfer:0612345678/default/XML"}
    script.dial("a", "0612345678", "c", TRUNK | {"caller": "0687654321"}, **moved)
    script.send(HANGUP, "b")
    assert script.sink.payers == {"c": ("", "2001", "0207654321")}


def test_the_number_called_at_a_registered_gateway_is_in_the_to_header(script):
    script.send(CREATE, "a", **OUTSIDER | {"request_user": "gw+trunk", "to_user": "0207654329"})
    script.dial("a", "0612345678", "b", TRUNK)
    assert script.sink.payers["b"] == ("", "", "0207654329")


def test_the_dialplan_can_name_the_extension_that_forwards(script):
    script.send(CREATE, "a", **DESK)
    script.dial("a", "0612345678", "b", TRUNK, paying_endpoint="2001")
    assert script.sink.payers["b"] == ("", "2001", "2001")


def test_an_orphan_is_not_charged_to_its_caller_id(script):
    script.send(HANGUP, "b", **TRUNK, origin="never-seen", caller="0687654321")
    script.tracker.forget_all()
    assert script.sink.payers["b"] == ("", "", "")
    assert [leg.id for leg in script.sink.ends] == ["b"]


def test_a_leg_picked_up_after_its_loopback_dropped_out_belongs_to_whom_it_talks_to(script):
    script.send(DUMP, "b", **TRUNK, origin="gone", bonded_to="a")
    script.send(DUMP, "a", **DESK, account="acme")
    script.tracker.release(script.tracker.held["b"])
    assert script.sink.payers["b"] == ("acme", "1001", "1001")


@pytest.mark.parametrize(
    ("name", "trunks", "lines", "expected"),
    [
        (
            "external/%2B31612345678@sip.example.net:5060",
            ["*"],
            [],
            ("sip.example.net", "+31612345678", True),
        ),
        ("carriers/0612345678@sip.example.net", ["*"], [], ("sip.example.net", "0612345678", True)),
        (
            "carriers/0612345678@sip.example.net",
            ["*.example.net"],
            [],
            ("sip.example.net", "0612345678", False),
        ),
        (
            "external/0612345678@sip.example.net",
            ["*.example.net"],
            ["sip.example.net"],
            ("", "0612345678", False),
        ),
        ("internal/0612345678@192.0.2.7", ["*"], ["0612345678"], ("", "0612345678", False)),
        ("internal/sip:40213376@192.0.2.7", ["*"], [], ("", "40213376", False)),
        ("external/2001@branch.example.net", ["*"], [], ("", "2001", False)),
    ],
)
def test_a_host_is_a_trunk_an_unlisted_carrier_or_on_net(name, trunks, lines, expected):
    script = Script(trunks=trunks)
    script.sink.lines = set(lines)
    script.send(CREATE, "a", **DESK)
    script.dial("a", "0612345678", "b", {"channel": f"sofia/{name}", "direction": "outbound"})
    parties = script.sink.by_id["b"].parties
    assert (parties.trunk, parties.number, parties.unlisted) == expected
    assert bool(parties.called_endpoint) != bool(parties.trunk)


@pytest.mark.parametrize(
    ("sent", "number"),
    [
        ("0612345678,,1234#", "0612345678"),
        ("ww0612345678w1", "0612345678"),
        ("020w1234567", "0201234567"),
        ("112p1", "112"),
        ("9w112", "9112"),
        ("0612345678%23", "0612345678"),
        ("+31-6-1234.5678;user=phone", "+31612345678"),
        ("%2331%230612345678", "#31#0612345678"),
    ],
)
def test_pauses_and_punctuation_do_not_hide_the_number(script, sent, number):
    script.send(CREATE, "a", **DESK)
    script.dial("a", "0612345678", "b", TRUNK | {"channel": f"sofia/external/{sent}"})
    assert script.sink.by_id["b"].parties.number == number


@pytest.mark.parametrize("source", [{"gateway_in": "trunk-acme"}, {"address": "192.0.2.7"}])
def test_a_customers_own_pbx_is_a_phone_although_it_comes_in_as_a_trunk(script, source):
    [endpoint] = script.sink.lines = set(source.values())
    script.send(CREATE, "a", **OUTSIDER | source)
    script.dial("a", "0612345678", "b", TRUNK)
    assert (list(script.sink.by_id), script.sink.payers["b"]) == (["b"], ("", endpoint, "0687654321"))


def test_a_program_that_sends_an_incoming_call_out_with_its_caller_id_does_so_for_the_number_called(script):
    script.send(CREATE, "a", **OUTSIDER, caller="0687654321")
    script.send(CREATE, "b", **TRUNK, caller="0687654321")
    assert (script.sink.payers["b"], script.sink.by_id["b"].parties.payer_caller_id) == (
        ("", "", "0207654321"),
        "",
    )


def test_release_1s_emergency_status_holds_through_failover_but_not_for_the_next_call(script):
    script.send(CREATE, "a", **DESK)
    script.dial("a", "112", "b", TRUNK | {"channel": "sofia/external/112"}, status="emergency")
    script.dial("a", "112", "c", TRUNK | {"channel": "sofia/external/0201234567"})
    script.send(ANSWER, "c")
    script.dial("a", "0612345678", "d", TRUNK)
    assert [script.sink.by_id[id].parties.emergency for id in "bcd"] == [True, True, False]


def test_an_emergency_route_of_fusionpbx_needs_no_snippet(script):
    script.send(CREATE, "a", **DESK)
    script.send(EXECUTE, "a", application="lua", arguments="app.lua emergency 1")
    script.dial("a", "933", "b", TRUNK, application="bridge", arguments="", status="allowed")
    script.dial("a", "0612345678", "c", TRUNK, last_transfer="1:x:bl_xfer:0612345678/default/XML")
    assert [script.sink.by_id[id].parties.emergency for id in "bc"] == [True, False]


def test_a_diversion_that_a_phone_claims_names_no_forwarder(script):
    script.send(CREATE, "a", **DESK, account="acme", last_destination="2001", dialled_extension="2001")
    script.dial("a", "0612345678", "b", TRUNK)
    assert script.sink.payers["b"] == ("acme", "1001", "1001")


def test_the_caller_of_a_refused_forward_is_ended_only_if_its_route_never_stops(script):
    script.send(CREATE, "a", **OUTSIDER)
    verdicts = []
    for serial in range(limits.MOST_REFUSALS):
        script.dial("a", "0612345678", f"b{serial}", TRUNK)
        verdicts.append(script.tracker.refuse(script.sink.by_id[f"b{serial}"]))
    assert verdicts == [False] * (limits.MOST_REFUSALS - 1) + [True]


def test_a_caller_is_left_alone_while_another_branch_rings(script):
    script.send(CREATE, "a", **DESK)
    script.dial("a", "0612345678", "b", TRUNK)
    script.dial("a", "0612345678", "c", TRUNK)
    assert [script.tracker.refuse(script.sink.by_id[id]) for id in "bc"] == [False, True]


def test_channels_that_claim_to_have_dialled_each_other_are_still_reported(script):
    script.send(CREATE, "a", **TRUNK, origin="b")
    script.send(CREATE, "b", **TRUNK, origin="a")
    script.tracker.forget_all()
    assert set(script.sink.by_id) == {"a", "b"}


def test_memory_is_bounded_when_hangups_and_parents_are_lost(script, monkeypatch):
    for limit in ("MOST_CHANNELS", "MOST_ENDED", "MOST_HELD"):
        monkeypatch.setattr(limits, limit, 50)
    for serial in range(500):
        script.send(CREATE, f"up{serial}", **TRUNK, origin=f"lost{serial}")
        script.send(HANGUP, f"ended{serial}", **TRUNK, origin="lost")
    tables = [table for table in vars(script.tracker).values() if isinstance(table, dict)]
    assert max(map(len, tables)) == 50
    assert len(script.sink.by_id) + len(script.tracker.held) == 1000


@pytest.mark.parametrize(
    ("id", "chosen"), [("3d5e9484-55a9-4095-b130-b3d1eb51667b", False), ("job-17", True)]
)
def test_an_id_that_freeswitch_did_not_make_is_known_as_chosen(script, id, chosen):
    script.send(CREATE, "a", **DESK)
    script.dial("a", "0612345678", id, TRUNK)
    assert script.sink.by_id[id].chosen_id is chosen
