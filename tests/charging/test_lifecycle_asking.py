"""The life of a call whose switch asks: from its dialplan, or over HTTP. A second costs a cent."""

import pytest

from rater.charging.lifecycle import RINGING, TALKING
from tests.support.one_call import OUT, at

PLENTY = 10_000


@pytest.mark.parametrize(
    ("terms", "outcome", "reserved"),
    [
        ({"cents": PLENTY}, 100, 100),
        ({"cents": 0}, "no-credit", 0),
        ({}, None, 0),
        ({"suspended": "unpaid"}, "suspended", 0),
        ({"bars": ["national"]}, "barred", 0),
    ],
)
@pytest.mark.parametrize("asker", ["dialplan", "over_http"])
def test_who_asks_is_told_the_seconds_or_the_reason_and_gets_no_command(
    acme, asker, terms, outcome, reserved
):
    account = acme(**terms)
    call = getattr(account, asker)()
    call.link = 1
    assert (call.ask(), account.reserved, call.timer, call.hangups) == (outcome, reserved, None, [])


@pytest.mark.parametrize("asker", ["dialplan", "over_http"])
def test_an_emergency_call_is_allowed_with_no_credit_and_no_word_from_the_store(acme, asker):
    call = getattr(acme(0, suspended="unpaid"), asker)(parties=OUT.but(number="112"))
    call.is_slow = True
    assert (call.ask(), call.verdict.allowed) == (None, True)


@pytest.mark.parametrize(("link_then", "reserved"), [(1, 0), (2, 100), (None, 100)])
def test_an_authorisation_is_freed_after_15_seconds_unless_the_link_had_a_gap(acme, link_then, reserved):
    account = acme(PLENTY)
    call = account.dialplan()
    call.ask()
    call.link = link_then
    assert (call.until(14.9).is_forgotten, account.reserved) == (False, 100)
    assert (call.until(15).is_forgotten, account.reserved) == (True, reserved)


def test_an_authorisation_is_freed_when_its_caller_hangs_up(acme):
    account = acme(PLENTY)
    call = account.dialplan()
    call.ask()
    assert (call.hang_up().is_forgotten, account.reserved, account.charged) == (True, 0, [])


@pytest.mark.parametrize(("policy", "outcome"), [("refuse", "store-down"), ("allow", 100)])
@pytest.mark.parametrize("down", ["store", "link"])
def test_with_the_store_or_the_link_down_the_setting_answers_the_dialplan(acme, down, policy, outcome):
    account = acme(PLENTY, policy)
    call = account.dialplan()
    account.store_is_up, call.link = down != "store", None if down == "link" else 1
    assert (call.ask(), account.reserved, call.timer) == (outcome, 0, None)


@pytest.mark.parametrize(("policy", "outcome"), [("refuse", "store-down"), ("allow", 100)])
def test_the_dialplan_waits_a_second_for_the_store_and_what_is_reserved_later_is_freed(acme, policy, outcome):
    account = acme(PLENTY, policy)
    call = account.dialplan()
    call.is_slow = True
    assert [call.ask(), call.until(0.99).outcome, call.until(1).outcome] == ["waits", "waits", outcome]
    assert (call.finish().outcome, account.reserved) == (outcome, 100)
    assert (call.until(15).is_forgotten, account.reserved) == (True, 0)


def test_a_payer_that_is_found_after_the_dialplan_was_answered_reserves_nothing_with_the_link_down(acme):
    account = acme(PLENTY)
    call = account.dialplan()
    call.link = None
    call.run(call.life.begin(None, True)).ask()
    assert call.until(1).outcome == "store-down"
    assert (call.life.payer_found(at(2), call.life.call, False), account.reserved) == ((), 0)


def renewed(call, now):
    return call.until(now).tell("answered", at(0), False).ask()


def test_over_http_a_grant_grows_only_when_it_is_asked_for_in_its_last_15_seconds(acme):
    account = acme(PLENTY)
    call = account.over_http(-5)
    assert call.ask() == 100
    assert [renewed(call, now) for now in (0, 84, 85, 85, 184, 199)] == [100, 100, 200, 200, 200, 300]
    assert (call.until(400).timer, account.reserved) == (None, 300)


def test_over_http_another_daemon_renews_by_the_stored_answer_or_else_by_the_one_it_is_told(acme):
    account = acme(PLENTY)
    account.over_http(-5).ask()
    assert account.over_http(90, answered=0).ask() == 200
    assert account.over_http(190, answered=50).ask() == 300


def test_over_http_a_long_ring_and_a_call_with_no_limit_reserve_no_more(acme):
    ringing, unlimited = acme(PLENTY).over_http(), acme().over_http(answered=0)
    assert [ringing.until(now).ask() for now in (0, 95)] == [100, 100]
    assert [renewed(unlimited, now) for now in (0, 95)] == [None, None]


def test_over_http_the_last_grant_is_given_again_and_the_switch_does_the_cut(acme):
    call = acme(3).over_http(answered=0)
    assert [renewed(call, now) for now in (0, 2, 3, 4)] == [3] * 4
    assert (call.verdict.reason, call.hangups) == ("no-credit", [])


@pytest.mark.parametrize(("answered", "state"), [(None, RINGING), (0, TALKING)])
def test_over_http_a_refusal_holds_for_one_request(acme, answered, state):
    account = acme(PLENTY)
    call = account.over_http(answered=answered)
    call.ask()
    account.change(suspended="unpaid")
    assert call.ask() == "suspended"
    account.change(suspended="")
    assert (call.ask(), call.life.state) == (100, state)


def test_over_http_asking_again_does_not_answer_a_call(acme):
    account = acme(PLENTY)
    call = account.over_http()
    call.ask()
    call.tell("cut", "operator").ask()
    call.until(30).hang_up()
    assert (account.charged, account.reserved) == ([], 0)


@pytest.mark.parametrize(("cents", "silent"), [(PLENTY, 400), (None, 300)])
def test_over_http_a_call_is_kept_for_its_grant_and_three_slices_and_then_left_to_the_sweep(
    acme, cents, silent
):
    account = acme(cents)
    call = account.over_http(answered=0)
    call.ask()
    assert [call.until(now).is_forgotten for now in (silent - 0.5, silent)] == [False, True]
    assert ([*account.wallet.reservations], account.charged) == (["pbx:a"], [])


def test_over_http_a_call_that_was_never_granted_is_forgotten_with_its_refusal(acme):
    call = acme(0).over_http()
    assert (call.ask(), call.is_forgotten) == ("no-credit", True)


@pytest.mark.parametrize(
    ("source", "estimated", "answer", "cents"),
    [
        ("api", False, 10, [20]),
        ("api", False, None, []),
        ("api", True, None, [30]),
        ("live", False, 10, [30]),
    ],
)
def test_only_an_end_that_is_reported_over_http_overrules_the_answer(acme, source, estimated, answer, cents):
    account = acme(PLENTY)
    account.meet(30, source=source, answered=0).tell("ended", at(answer), at(30), estimated)
    assert account.charged == cents


@pytest.mark.parametrize(("number", "cents"), [(OUT.number, 30), ("112", 0)])
def test_over_http_an_end_is_confirmed_only_once_it_is_charged(acme, number, cents):
    account = acme(PLENTY)
    call = account.over_http(30, answered=0, parties=OUT.but(number=number))
    call.is_slow = True
    assert call.hang_up().ask() == "waits"
    assert (call.finish().outcome, account.charged) == ("", [cents])
