"""Calls through a real switch of each kind and the real daemon, held to what the trunk saw."""

import math
import time
from datetime import datetime
from decimal import Decimal

import pytest

from tests.support.live import ASKING_PHONE, PHONE, PHONE_WITHOUT_CODE
from tests.support.waiting import wait_until

pytestmark = pytest.mark.system

MOBILE = "0612345678"
PER_SECOND = Decimal("0.10")  # of the desk's dear plan


def epoch(text):
    return datetime.fromisoformat(text).timestamp()


def total(cdrs):
    return sum(Decimal(cdr["amount"]) for cdr in cdrs)


def wait_for_live_calls(desk, count):
    wait_until(lambda: desk.metric("rater_live_calls", state="answered") == count, f"{count} live calls")


def end_the_call_and_check_its_charge(pbx, desk):
    """Suspending the account ends the call only if the daemon has taken it up."""
    wait_for_live_calls(desk, 1)
    desk.run("account", "suspend", "acme")
    [call], [cdr] = pbx.wait_for_ends(), desk.cdrs(1)
    assert (cdr["number"], cdr["estimated"], cdr["cut"]) == ("+31612345678", "", "suspended")
    assert epoch(cdr["answer"]) == pytest.approx(call.answered, abs=0.25)
    assert call.seconds - 0.5 < int(cdr["quantity"]) < call.seconds + 1.5
    assert desk.balance() == Decimal("10.00") - int(cdr["quantity"]) * PER_SECOND


def test_one_call_gives_one_cdr_one_debit_and_the_metrics(pbx, desk):
    pbx.start(ring_seconds=1)
    desk.configure(pbx)
    desk.add_prepaid("10.00", "allbest/per-minute")
    desk.start()

    pbx.call(MOBILE, seconds=3.3).wait()

    [call], [cdr] = pbx.wait_for_ends(), desk.cdrs(1)
    # The price list: 0.0765 to start and 0.0690 a minute, so 0.0811 for 4 s, rounded up.
    expected = {
        "account": "acme",
        "number": "+31612345678",
        "trunk": "trunk",
        "quantity": "4",
        "amount": "0.09",
    }
    assert {key: cdr[key] for key in expected} == expected
    assert epoch(cdr["answer"]) == pytest.approx(call.answered, abs=0.25)
    assert epoch(cdr["end"]) == pytest.approx(call.ended, abs=0.25)
    assert desk.balance() == Decimal("9.91")
    wait_until(lambda: desk.metric("rater_calls_total"), "the call to be counted")
    assert desk.metric("rater_calls_total", plan="allbest/per-minute") == 1
    assert desk.metric("rater_call_seconds_total") == 4
    assert desk.metric("rater_revenue_total") == 0.09
    assert desk.metric("rater_live_calls") == 0
    assert pbx.settings["secret"] not in desk.log


def test_with_no_account_code_the_line_finds_the_account_or_the_cdr_is_unrated(pbx, desk):
    pbx.start()
    desk.configure(pbx)
    desk.run("account", "add", "initech", "--plan", desk.dear_plan)
    desk.run("line", "add", "initech", PHONE_WITHOUT_CODE)
    desk.start()

    for phone in (PHONE_WITHOUT_CODE, PHONE):  # the second has a code, but no such account exists
        pbx.call(MOBILE, seconds=0.3, phone=phone).wait()

    cdrs = {
        (cdr["account"], cdr["line"].partition("@")[0], cdr["status"], cdr["amount"]) for cdr in desk.cdrs(2)
    }
    assert cdrs == {("initech", PHONE_WITHOUT_CODE, "rated", "0.10"), ("acme", PHONE, "unrated", "")}
    assert desk.balance("initech") == -PER_SECOND


def test_a_call_that_began_before_the_daemon_is_charged_from_its_answer(pbx, desk):
    pbx.start(ring_seconds=1)
    desk.configure(pbx, slice_seconds=60)
    desk.add_prepaid("10.00")
    pbx.call(MOBILE)
    pbx.wait_for_answers()

    desk.start()

    end_the_call_and_check_its_charge(pbx, desk)


def test_the_dialplan_is_allowed_with_credit_and_refused_without_but_never_for_112(pbx, desk):
    pbx.start()
    desk.configure(pbx)
    desk.add_prepaid("0")
    desk.start()

    assert pbx.call(MOBILE, phone=ASKING_PHONE).wait().refused
    assert not pbx.trunk.calls
    assert desk.metric("rater_refusals_total", reason="no-credit") == 1
    assert pbx.call("112", seconds=1.4, phone=ASKING_PHONE).wait().seconds >= 1.3
    desk.run("account", "topup", "acme", "1.00")
    assert pbx.call(MOBILE, seconds=1.4, phone=ASKING_PHONE).wait().seconds >= 1.3

    assert {(cdr["number"], cdr["amount"]) for cdr in desk.cdrs(2)} == {
        ("112", "0.00"),
        ("+31612345678", "0.20"),
    }
    assert desk.balance() == Decimal("0.80")


@pytest.mark.parametrize("when_down", ["allow", "refuse"])
def test_with_no_daemon_one_setting_decides_but_112_always_passes(pbx, when_down):
    pbx.start(when_down)
    assert bool(pbx.call(MOBILE, seconds=0.1, phone=ASKING_PHONE).wait().answered) == (when_down == "allow")
    assert pbx.call("112", seconds=0.1, phone=ASKING_PHONE).wait().answered


def test_with_no_dialplan_change_a_call_without_credit_is_ended_as_it_rings(pbx, desk):
    pbx.start(ring_seconds=3)
    desk.configure(pbx)
    desk.add_prepaid("0")
    desk.start()

    assert pbx.call(MOBILE).wait().refused
    assert not pbx.answered_calls()
    assert desk.balance() == 0


@pytest.mark.parametrize("phone", [PHONE, ASKING_PHONE], ids=["events-alone", "asking-first"])
def test_three_calls_share_a_small_balance_and_end_when_it_is_spent(pbx, desk, phone):
    pbx.start()
    desk.configure(pbx)
    desk.add_prepaid("1.50")  # 15 s in all, which takes renewals
    desk.start()

    for _ in range(3):
        pbx.call(MOBILE, phone=phone)

    calls, cdrs = pbx.wait_for_ends(3), desk.cdrs(3)
    talked = sum(call.seconds for call in calls)
    assert 15 - 3 * pbx.timer_early_seconds <= talked <= 15 + 3 * pbx.timer_late_seconds
    assert min(call.seconds for call in calls) > 3 - pbx.timer_early_seconds
    assert [cdr["cut"] for cdr in cdrs] == ["no-credit"] * 3
    assert 0 <= desk.balance() == Decimal("1.50") - total(cdrs)
    desk.run("audit")


@pytest.mark.parametrize("phone", [PHONE, ASKING_PHONE], ids=["events-alone", "asking-first"])
def test_three_calls_end_within_the_balance_when_the_daemon_is_killed(pbx, desk, phone):
    pbx.start()
    desk.configure(pbx, slice_seconds=4)
    desk.add_prepaid("1.50")
    desk.start()
    for _ in range(3):
        pbx.call(MOBILE, phone=phone)
    [first, *_] = pbx.wait_for_answers(3)
    wait_until(lambda: time.time() > first.answered + 1.5)

    desk.kill()
    killed = time.time()

    calls = pbx.wait_for_ends(3)
    assert min(call.ended for call in calls) > killed
    assert sum(call.seconds for call in calls) <= 15 + 3 * pbx.timer_late_seconds
    desk.start()
    cdrs = desk.cdrs(3)
    assert [cdr["estimated"] for cdr in cdrs] == ["" if phone == ASKING_PHONE else "yes"] * 3
    assert sum(int(cdr["quantity"]) for cdr in cdrs) <= sum(math.ceil(call.seconds) for call in calls)
    assert 0 <= desk.balance() == Decimal("1.50") - total(cdrs)
    assert Decimal(desk.account()["reserved"]) == 0
    desk.run("audit")


def test_a_daemon_killed_mid_call_takes_it_up_again_and_charges_it_once(pbx, desk):
    pbx.start()
    desk.configure(pbx, slice_seconds=60)  # time enough to start again on a busy machine
    desk.add_prepaid("10.00")
    desk.start()
    pbx.call(MOBILE)
    wait_for_live_calls(desk, 1)

    desk.kill()
    desk.start()

    end_the_call_and_check_its_charge(pbx, desk)


def test_a_crash_of_the_switch_settles_its_call_by_estimate_and_charging_goes_on(pbx, desk):
    pbx.start()
    desk.configure(pbx, ping_seconds=0.2)
    desk.add_prepaid("10.00")
    desk.start()
    pbx.call(MOBILE)
    [call] = pbx.wait_for_answers()
    wait_until(lambda: time.time() > call.answered + 3.5)

    pbx.kill()
    crashed = time.time()
    wait_until(lambda: desk.get("/readyz")[0] == 503, "the loss to show")
    pbx.start()

    [lost] = desk.cdrs(1)
    assert lost["estimated"] == "yes"
    assert call.answered + 1 < epoch(lost["end"]) <= crashed
    pbx.call(MOBILE, seconds=0.3).wait()
    assert (
        desk.balance() == Decimal("10.00") - total(desk.cdrs(2)) == 10 - Decimal(lost["amount"]) - PER_SECOND
    )
    assert Decimal(desk.account()["reserved"]) == 0


def test_a_wrong_password_is_named_and_keeps_the_daemon_from_being_ready(pbx, desk):
    pbx.start()
    desk.configure(pbx, secret="not-the-secret")
    desk.start(until_ready=False)

    def names_the_cause():
        log = desk.log.replace(desk.folder.name, "")  # which is named after this test
        return "secret" in log or "password" in log

    wait_until(names_the_cause, "the log to name the cause")
    assert desk.get("/readyz")[0] == 503
    assert "not-the-secret" not in desk.log
    assert "Traceback" not in desk.log


def test_asterisk_without_write_permission_is_named_with_its_mend(asterisk, desk):
    asterisk.edit("manager.conf", "write = call", "write = log")
    asterisk.start()
    desk.configure(asterisk)
    desk.start(until_ready=False)

    wait_until(lambda: "write = call" in desk.log, "the log to name the mend")
    assert desk.get("/readyz")[0] == 503


def test_asterisk_without_timestamps_is_timed_by_arrival_with_a_warning(asterisk, desk):
    asterisk.edit("manager.conf", "timestampevents = yes", "timestampevents = no")
    asterisk.start(ring_seconds=1)
    desk.configure(asterisk)
    desk.add_prepaid("10.00")
    desk.start()

    asterisk.call(MOBILE, seconds=1.4).wait()

    [cdr] = desk.cdrs(1)
    assert (cdr["quantity"], cdr["amount"]) == ("2", "0.20")
    assert "timestampevents = yes" in desk.log
