"""Hard call shapes through a real Asterisk and the real daemon, held to what the trunk saw."""

import math
import time
from decimal import Decimal

import pytest

from tests.support.ami import INCOMING_PLAN
from tests.support.asterisk import INBOUND_PORT
from tests.support.sipp import TRUNK_PORT
from tests.support.waiting import wait_until

pytestmark = pytest.mark.system

MOBILE = "0612345678"


def talk(call, seconds):
    call.wait_for("answered")
    wait_until(lambda: time.time() > call.answered + seconds)
    assert not call.ended
    call.hang_up()


def test_an_incoming_call_at_1_00_a_started_minute_is_refused_on_0_50_of_credit(asterisk, desk):
    desk.dear_plan.write_text(INCOMING_PLAN)
    asterisk.phone("trunk", TRUNK_PORT)
    asterisk.start()
    phone, outside = asterisk.phone("1004", ring_seconds=1), asterisk.phone("0307654321", INBOUND_PORT)
    desk.configure(asterisk)
    desk.add_prepaid("0.50")
    numbers = [f"--number=02055501{end}" for end in ("00", "05", "06")]
    desk.run("line", "add", "acme", "1004", *numbers)
    desk.start()

    outside.call("0205550105").wait_for("refused")  # the dialplan asks first
    assert not phone.calls
    outside.call("0205550100").wait_for("refused")  # it does not
    assert not any(call.answered for call in phone.calls)

    desk.run("account", "topup", "acme", "1.00")
    talk(outside.call("0205550106"), 1.3)  # forwarded to a mobile
    assert {(cdr["direction"], cdr["number"], cdr["amount"]) for cdr in desk.cdrs(2)} == {
        ("in", "+31205550106", "1.00"),
        ("out", "+31612345678", "0.20"),
    }
    assert desk.balance() == Decimal("0.30")


def test_with_no_credit_emergency_and_internal_calls_still_connect(asterisk, desk):
    asterisk.edit("rater.conf", "exten => 911,1,", "exten => 0112,1,Goto(rater-pass,s,1)\nexten => 911,1,")
    asterisk.phone("trunk", TRUNK_PORT, ring_seconds=0.5)
    asterisk.start()
    phone = asterisk.phone("1005")
    desk.configure(asterisk)
    desk.add_prepaid("0")
    desk.start()

    phone.call(MOBILE).wait_for("refused")
    calls = [phone.call("0112"), phone.call("41"), asterisk.phone("1022").call("144"), phone.call("26")]
    for call in calls:
        talk(call, 0.5)

    assert [(cdr["status"], cdr["amount"]) for cdr in desk.cdrs(4)] == [("rated", "0.00")] * 4


def test_an_internal_call_does_not_count_against_max_calls(asterisk, desk):
    asterisk.start()
    asterisk.phone("1002")
    phone = asterisk.phone("1005")
    desk.configure(asterisk)
    desk.run("account", "add", "acme", "--plan", desk.dear_plan, "--max-calls", "1")
    desk.start()

    phone.call(MOBILE).wait_for("answered").hold()
    talk(phone.call("1002"), 0.3)
    phone.call(MOBILE).wait_for("refused")


def test_calls_that_end_while_the_daemon_is_dead_are_charged_what_was_talked(asterisk, desk):
    trunk = asterisk.phone("trunk", TRUNK_PORT)
    asterisk.start()
    asterisk.phone("1002", ring_seconds=1)
    phone = asterisk.phone("1005")
    desk.configure(asterisk, slice_seconds=5)
    desk.add_prepaid("10.00")
    desk.start()
    moved = phone.call("0201234567").wait_for("answered")
    wait_until(lambda: asterisk.is_talking("1005"))
    moved.hold()
    moved.transfer(phone.call("1002").wait_for("ringing"))
    # The transfer erases the leg's timer, and only a running daemon sets it again.
    wait_until(lambda: asterisk.is_talking("1002"))
    (leg,) = (name for name in asterisk.channels() if "/trunk-" in name)
    wait_until(lambda: asterisk.has_timer(leg), "the timer to be set again")
    calls = [phone.call(MOBILE), asterisk.phone("1022").call(MOBILE)]
    wait_until(lambda: desk.metric("rater_live_calls", state="answered") >= 3)
    moved.wait_for("ended")

    desk.kill()
    for call in calls:
        talk(call, 2.4)
    assert trunk.calls[0].wait_for("ended").seconds < 10.5  # with its grant, renewed once at most
    desk.start()

    cdrs = [cdr for cdr in desk.cdrs(3) if cdr["trunk"]]
    talked = sorted(call.seconds for call in trunk.calls)
    assert [math.ceil(seconds) for seconds in talked[:2]] == [3, 3]
    assert sorted(int(cdr["quantity"]) for cdr in cdrs) == pytest.approx([3, 3, talked[2]], abs=0.99)
    assert desk.balance() == Decimal("10.00") - sum(Decimal(cdr["amount"]) for cdr in cdrs)
    desk.run("audit")


def test_release_1s_snippets_and_filter_keep_working_and_the_doctor_says_what_new_ones_gain(asterisk, desk):
    asterisk.use_release_1("manager.conf", "rater.conf", "freepbx.conf")
    trunk = asterisk.phone("trunk", TRUNK_PORT)
    asterisk.start()
    phone = asterisk.phone("1021")
    desk.configure(asterisk)
    desk.add_prepaid("0.20")
    desk.start()

    assert phone.call(MOBILE).wait_for("ended").seconds == pytest.approx(2, abs=0.3)
    [cdr] = desk.cdrs(1)
    assert (cdr["quantity"], cdr["amount"], cdr["cut"]) == ("2", "0.20", "no-credit")
    phone.call(MOBILE).wait_for("refused")
    assert len(trunk.calls) == 1
    talk(phone.call("112"), 0.3)

    advice = desk.run("doctor")
    assert "--show manager.conf" in advice and "--show rater.conf" in advice
