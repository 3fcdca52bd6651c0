"""The harder calls through a real FreeSWITCH and the real daemon, held to what the carrier saw."""

import math
from decimal import Decimal

import pytest

from tests.support.freeswitch_office import MOBILE
from tests.support.waiting import wait_until

pytestmark = pytest.mark.system

INCOMING_RATE = """
[[rate]]
name = "Freephone"
direction = "in"
to = "NL"
per_minute = "1.00"
increment = "60/60"
"""


def start(office, desk, balance, name="acme"):
    office.pbx.start()
    desk.configure(office.pbx)
    desk.add_prepaid(balance, name=name)
    desk.start()


def wait_for_talking(desk):
    wait_until(
        lambda: desk.metric("rater_live_calls", state="answered") == 1, "the daemon to take the call up"
    )


def test_an_incoming_call_at_a_euro_a_started_minute_needs_a_euro_of_credit(office, desk):
    asking, not_asking = "08005552002", "0205552002"
    desk.dear_plan.write_text(desk.dear_plan.read_text() + INCOMING_RATE)
    start(office, desk, "0.50", "globex")
    desk.run("line", "add", "globex", "2002", "--number", asking, "--number", not_asking)
    office.b.ring_seconds = 1
    wait_until(lambda: office.call_in(asking).wait_for("refused"))
    assert office.b.calls == []
    assert not office.call_in(not_asking).wait_for("refused").answered

    desk.run("account", "topup", "globex", "0.50")
    call = office.call_in(asking).wait_for("answered")
    wait_for_talking(desk)
    call.hang_up()
    wait_until(lambda: desk.balance("globex") == 0, "the charge")
    [cdr] = [cdr for cdr in desk.cdrs(1) if cdr["status"] == "rated"]
    assert (cdr["account"], cdr["direction"], cdr["amount"], cdr["cut"]) == ("globex", "in", "1.00", "")


def test_with_no_credit_an_emergency_route_is_free_and_a_forward_goes_on_to_the_desk(office, desk):
    start(office, desk, "0")
    desk.run("line", "add", "acme", "2001", "--number", "0205557002", "--number", "0205557003")
    office.carrier.ring_seconds = 1
    for number in ("0205557002", "0205557003"):
        office.call_in(number).wait_for("answered")
    assert (len(office.b.calls), office.pbx.answered_calls()) == (2, [])

    call = office.a.call("999").wait_for("answered")
    wait_until(lambda: office.bridged("0201234567"))
    assert not call.ended
    call.hang_up()
    [cdr] = wait_until(lambda: [cdr for cdr in desk.cdrs(1) if cdr["number"].endswith("201234567")])
    assert (cdr["status"], cdr["amount"], cdr["cut"], desk.balance()) == ("rated", "0.00", "", 0)


def test_a_call_by_a_host_that_is_not_listed_gives_a_cdr_and_an_alert(office, desk):
    start(office, desk, "10.00")
    call = office.a.call(f"83{MOBILE}").wait_for("answered")
    wait_for_talking(desk)
    call.hang_up()
    [cdr] = desk.cdrs(1)
    assert (cdr["account"], cdr["trunk"], cdr["status"]) == ("acme", "127.0.0.1", "rated")
    wait_until(
        lambda: any("alert" in line and "127.0.0.1" in line for line in desk.log.splitlines()), "the alert"
    )


def test_a_phone_that_redirects_to_another_host_pays_and_is_cut_at_its_own_credit(office, desk):
    start(office, desk, "10.00")
    desk.add_prepaid("0.30", name="globex")
    office.b.on_call = lambda call: call.redirect(
        f"sip:{MOBILE}@127.0.0.3:{office.carrier.port};maddr=127.0.0.1"
    )
    office.a.call("2002")
    [call], [cdr] = office.pbx.wait_for_ends(), desk.cdrs(1)
    assert call.seconds == pytest.approx(3, abs=1.1)
    assert (cdr["account"], cdr["number"], cdr["trunk"]) == ("globex", "+31612345678", "127.0.0.3")
    assert desk.balance() == Decimal("10.00")


def test_a_guest_that_a_conference_dials_is_cut_at_the_credit_of_who_began_it(office, desk):
    start(office, desk, "0.30")
    office.a.call("7006").wait_for("answered")
    wait_until(lambda: "2001" in office.pbx.api("conference room list"))
    office.carrier.ring_seconds = 1
    office.pbx.api(f"conference room bgdial sofia/gateway/trunk/{MOBILE}")
    [call], [cdr] = office.pbx.wait_for_ends(), desk.cdrs(1)
    assert (cdr["account"], call.seconds) == ("acme", pytest.approx(3, abs=1.1))


def test_a_call_that_ends_while_the_daemon_is_dead_is_charged_its_true_seconds(office, desk):
    start(office, desk, "10.00")
    office.a.call(MOBILE)
    wait_for_talking(desk)
    desk.kill()
    [call] = office.pbx.wait_for_ends()  # by its timer
    desk.start()
    [cdr] = desk.cdrs(1)
    assert cdr["estimated"] == ""
    assert call.seconds - 1 < int(cdr["quantity"]) <= math.ceil(call.seconds + 0.1)
    assert desk.balance() == Decimal("10.00") - Decimal("0.10") * int(cdr["quantity"])


def test_a_call_that_is_recovered_after_a_crash_is_cut_at_its_credit_and_charged_once(office, desk):
    office.pbx.edit("freeswitch.xml", '"track-calls" value="false"', '"track-calls" value="true"')
    start(office, desk, "2.50")  # 25 s
    office.a.call(MOBILE)
    wait_for_talking(desk)
    wait_until(lambda: office.bridged("2001", MOBILE))
    office.pbx.kill()
    office.pbx.start()
    office.pbx.api("fsctl recover")
    [call], [cdr] = office.pbx.wait_for_ends(), desk.cdrs(1)
    assert call.seconds == pytest.approx(25, abs=1.1)
    assert (cdr["estimated"], cdr["cut"]) == ("", "no-credit")
    assert desk.balance() in (0, Decimal("0.10"))
