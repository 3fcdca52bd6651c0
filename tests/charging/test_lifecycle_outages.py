"""A call's life with the store, the link or the archive down, or after a restart. A second costs a cent."""

from pathlib import Path

import pytest

from rater.charging.lifecycle import (
    ASK_ARCHIVE,
    AWAIT_STORE,
    FORGET,
    HANG_UP,
    REFUSE,
    SETTLE_LATE,
    SPOOL,
)
from rater.charging.settling import Settled, settle
from rater.tariff.catalog import Catalog
from tests.support.carriers import carrier_plan
from tests.support.one_call import DOWN, OUT, Customer, at
from tests.support.runtimes import write_plan

PLENTY = 10_000


def cut_off(account):
    account.store_is_up = False
    return account


def settle_spooled(call):
    settle(call.account.wallet, call.account.rules, call.spooled, at(call.now))
    return call.account.charged


@pytest.mark.parametrize(
    ("terms", "policy", "refusal", "timer"),
    [
        ({"cents": PLENTY}, "refuse", "store-down", None),
        ({"cents": PLENTY}, "allow", "", 100),
        ({}, "refuse", "", None),
        ({"suspended": "unpaid"}, "allow", "suspended", None),
        ({"cents": PLENTY, "bars": ["all"]}, "allow", "barred", None),
    ],
)
def test_with_the_store_down_a_new_call_is_decided_on_the_account_as_last_seen(
    acme, terms, policy, refusal, timer
):
    call = cut_off(acme(store_down=policy, **terms)).ringing()
    assert (call.hangups, call.timer) == ([(REFUSE, refusal, 0)] if refusal else [], timer)
    assert AWAIT_STORE in call.commands


def test_a_call_that_rings_when_the_store_fails_keeps_its_grant_and_is_charged_later(acme):
    call = acme(PLENTY).ringing(-200)
    cut_off(call.account)
    assert call.tell("changed").until(-1).timer >= 49
    assert (call.until(0).answer().until(100.5).timer, call.hangups) == (100, [])
    assert (call.hang_up().is_forgotten, settle_spooled(call)) == (False, [100])


@pytest.mark.parametrize("policy", ["refuse", "allow"])
def test_a_suspension_ends_a_running_call_with_the_store_down_too(acme, policy):
    call = acme(PLENTY, policy).talking().until(10)
    cut_off(call.account).change(suspended="unpaid")
    assert call.tell("changed").hangups == [(HANG_UP, "suspended", 10)]


@pytest.mark.parametrize("policy", ["refuse", "allow"])
def test_a_limit_that_cannot_be_checked_spares_a_call_that_had_none(acme, policy):
    call = acme(store_down=policy).talking()
    cut_off(call.account).change(prepaid=True)
    assert (call.tell("changed").until(500).timer, call.hangups) == (None, [])


def test_a_daemon_with_no_store_hangs_up_no_call_since_another_may_have_seen_a_top_up(acme):
    call = acme(30).talking().until(29)
    cut_off(call.account)
    assert call.until(100).hangups == []


@pytest.mark.parametrize("back", [81, 99.5])
def test_a_store_that_is_back_before_the_slice_ends_renews_it(acme, back):
    call = acme(PLENTY).talking()
    cut_off(call.account)
    call.until(back).account.store_is_up = True
    assert (AWAIT_STORE in call.commands, call.tell("changed").timer) == (True, 200)


def test_allow_gives_a_slice_at_a_time_when_it_is_due_and_all_is_owed(acme):
    call = acme(400, "allow").talking()
    cut_off(call.account)
    assert [call.until(now).tell("changed").timer for now in (79, 80, 159, 160)] == [100, 180, 180, 260]
    assert (call.until(1000).hang_up().hangups, settle_spooled(call)) == ([], [1000])


def test_a_call_that_was_allowed_past_its_credit_is_cut_when_the_store_is_back_and_owed_in_full(acme):
    account = cut_off(acme(30, "allow"))
    call = account.talking().until(50)
    account.store_is_up = True
    assert call.tell("changed").hangups == [(HANG_UP, "no-credit", 50)]
    call.hang_up()
    assert account.charged == [50]


@pytest.mark.parametrize("cents", [50, 53])
def test_an_allowed_call_that_its_credit_covers_when_the_store_is_back_cannot_overdraw(acme, cents):
    account = cut_off(acme(cents, "allow"))
    call = account.talking().until(50)
    account.store_is_up = True
    call.tell("changed").until(70).hang_up()  # the switch is slow to obey
    assert account.charged == [cents]


def test_what_allow_gave_is_not_reserved_on_top_when_the_store_is_back(acme):
    account = cut_off(acme(PLENTY, "allow"))
    call = account.talking().until(79)
    account.store_is_up = True
    assert (call.until(80).timer, account.reserved) == (180, 180)


def test_a_call_that_needed_no_credit_in_an_outage_is_not_owed_past_a_later_limit(acme):
    account = cut_off(acme())
    call = account.talking().until(50)
    account.store_is_up = True
    account.change(prepaid=True)
    account.top_up(30)
    call.hang_up()
    assert account.charged == [30]


def test_an_allowed_call_that_is_then_suspended_is_owed_from_its_first_second(acme):
    account = cut_off(acme(0, "allow"))
    call = account.talking().until(2)
    account.change(suspended="unpaid")
    assert settle_spooled(call.tell("changed").until(10).hang_up()) == [10]


@pytest.mark.parametrize(("policy", "late"), [("refuse", "store-down"), ("allow", 200)])
def test_over_http_an_outage_leaves_a_call_its_grant_until_that_has_run_out(acme, policy, late):
    call = acme(PLENTY, policy).over_http(answered=0)
    call.ask()
    cut_off(call.account)
    assert call.until(99.9).ask() == (100 if policy == "refuse" else 200)
    assert (call.until(100).ask(), AWAIT_STORE in call.commands) == (late, False)


@pytest.mark.parametrize(("cents", "answered", "seconds"), [(PLENTY, None, 100), (None, 0, None)])
def test_over_http_the_grant_of_a_call_that_rings_or_had_no_limit_does_not_run_out(
    acme, cents, answered, seconds
):
    call = acme(cents).over_http(answered=answered)
    call.ask()
    cut_off(call.account).change(prepaid=True)
    assert call.until(150).ask() == seconds


def test_with_the_link_down_nothing_more_is_reserved_and_the_timer_is_renewed_when_it_is_back(acme):
    account = acme(PLENTY)
    call = account.talking()
    call.link = None
    assert (call.until(90).timer, account.reserved) == (100, 100)
    call.link = 2
    assert call.tell("link_restored").until(98).timer == 200


@pytest.mark.parametrize("store_is_up", [True, False])
@pytest.mark.parametrize(("answers", "timer"), [(False, 110), (True, 100)])
def test_a_timer_that_was_dropped_with_the_link_is_set_when_it_is_back(acme, answers, timer, store_is_up):
    account = acme(PLENTY)
    call = account.meet()
    call.link = None
    call.tell("changed")
    if answers:
        call.answer()
    call.link, account.store_is_up = 2, store_is_up
    assert call.until(10).tell("link_restored").timer == timer


def picked_up(account, now, reserved, **facts):
    call = account.meet(now, picked_up=True, **facts)
    return call.run(call.life.begin(None, False)).tell("payer_found", call.life.call, reserved)


@pytest.mark.parametrize("store_is_up", [True, False])
@pytest.mark.parametrize("reserved", [True, False])
def test_a_call_that_is_picked_up_is_not_refused_as_a_new_one_would_be(acme, store_is_up, reserved):
    account = acme()
    if reserved:
        account.talking()
    account.rules.settings.unknown_account = "refuse"
    account.wallet.account, account.rules.accounts, account.store_is_up = None, {}, store_is_up
    assert picked_up(account, 50, reserved, answered=0).hangups == []
    assert account.ringing(name="pbx:new").hangups == [(REFUSE, "unknown-account", 0)]


@pytest.mark.parametrize("cents", [0, 30])
def test_a_call_that_ran_on_no_reservation_before_it_was_picked_up_is_cut_and_owed_in_full(acme, cents):
    account = acme(cents)
    assert picked_up(account, 50, False, answered=0).hang_up().hangups == [(HANG_UP, "no-credit", 50)]
    assert account.charged == [50]


def test_a_call_that_is_picked_up_while_it_rings_and_refused_owes_nothing(acme):
    account = acme(0)
    picked_up(account, 0, False).answer().until(10).hang_up()
    assert account.charged == [0]


def test_a_new_call_that_is_answered_before_its_payer_is_found_cannot_overdraw(acme):
    account = acme(0)
    call = account.meet()
    call.run(call.life.begin(None, True)).answer().until(1).tell("payer_found", call.life.call, False)
    call.until(10).hang_up()
    assert account.charged == [0]


def test_a_reserved_call_that_is_picked_up_keeps_its_timer_if_the_store_then_fails(acme):
    account = acme(PLENTY)
    account.talking()
    call = picked_up(cut_off(account), 50, True, answered=0)
    assert (call.hangups, call.until(60).hang_up().spooled.unchecked) == ([], False)


@pytest.mark.parametrize(("alive", "cents"), [(None, 1), (30, 30), (500, 100)])
def test_a_lost_call_is_charged_until_it_was_last_alive_within_its_grant(acme, alive, cents):
    account = acme(PLENTY)
    account.talking().until(60).tell("ended", 0, at(alive), True)
    assert (account.charged, account.wallet.cdrs[0].estimated) == ([cents], True)


@pytest.mark.parametrize(
    ("estimated", "outcomes", "last"),
    [
        (False, [Settled.BEFORE], FORGET),
        (False, [DOWN], SPOOL),
        (False, [None], SETTLE_LATE),
        (False, [None, Settled.NOW], FORGET),
        (False, [None, None], SPOOL),
        (False, [None, DOWN], SPOOL),
        (False, [Settled.BEFORE_BY_ESTIMATE], SETTLE_LATE),
        (True, [Settled.BEFORE_BY_ESTIMATE], FORGET),
    ],
)
def test_an_end_is_forgotten_only_once_it_is_charged_and_a_true_one_corrects_an_estimate(
    acme, estimated, outcomes, last
):
    call = acme(PLENTY).talking()
    call.is_slow = True
    call.tell("ended", at(0), at(30), estimated)
    for outcome in outcomes:
        call.tell("step_done", outcome)
    assert call.commands[-1] is last


@pytest.mark.parametrize(
    ("source", "answered", "in_archive", "reserved", "is_forgotten"),
    [
        ("live", None, False, 100, False),
        ("live", 0, True, 0, True),
        ("live", None, DOWN, 0, False),
        ("api", None, True, 0, True),
        ("api", None, DOWN, 100, False),
        ("api", 0, DOWN, 0, False),
    ],
)
def test_an_old_id_gets_credit_only_if_the_archive_lacks_it_or_is_down_before_the_call_is_made(
    acme, source, answered, in_archive, reserved, is_forgotten
):
    account = acme(PLENTY)
    call = account.ringing(source=source, answered=answered, is_new=False)
    assert (call.commands[-1], account.reserved) == (ASK_ARCHIVE, 0)
    call.tell("archive_answered", in_archive, 2000)
    assert (account.reserved, call.is_forgotten) == (reserved, is_forgotten)


@pytest.mark.parametrize(("in_archive", "cents", "last"), [(False, [30], FORGET), (True, [], SETTLE_LATE)])
def test_an_old_id_that_ends_while_the_archive_is_asked_is_charged_only_if_it_is_not_there(
    acme, in_archive, cents, last
):
    account = acme(PLENTY)
    call = account.ringing(answered=0, is_new=False).until(30).hang_up()
    assert (call.tell("archive_answered", in_archive, 2000).commands[-1], account.charged) == (last, cents)


def test_the_archive_is_not_needed_for_a_call_that_is_reserved_for_unanswered_or_marked(acme):
    account = acme(PLENTY)
    account.talking()
    for answered in (0, 0, None):
        name = "pbx:unanswered" if answered is None else "pbx:a"
        assert account.meet(30, name=name, answered=answered, is_new=False).hang_up().is_forgotten
    assert account.charged == [30]


def test_over_http_a_call_that_another_daemon_has_charged_is_told_that_it_has_ended(acme):
    account = acme(PLENTY)
    call = account.over_http(answered=0)
    call.ask()
    account.over_http(30, answered=0).hang_up()
    assert (call.until(31).ask(), call.is_forgotten, account.reserved) == ("", True, 0)


@pytest.fixture
def dearer_from_noon(tmp_path):
    """A cost plan that leaves a margin only until noon."""
    more = '[[rate]]\nto = "+3120"\nper_minute = "0.59"\nvalid_from = 2026-03-02T12:00:00+01:00\n'
    return carrier_plan(tmp_path, more=more)


@pytest.mark.parametrize("cents", [None, PLENTY])
@pytest.mark.parametrize("store_is_up", [True, False])
def test_the_least_margin_stops_only_a_new_call_with_the_store_down_too(
    acme, dearer_from_noon, store_is_up, cents
):
    account = acme(cents, cost_plan=dearer_from_noon)
    call = account.ringing(-5)
    account.store_is_up = store_is_up
    assert call.until(0).answer().until(99).hangups == []
    assert account.ringing(name="pbx:new").hangups == [(REFUSE, "low-margin", 0)]


@pytest.mark.parametrize("number", [OUT.number, "112"])
def test_the_dialplan_gets_its_routes_with_the_store_down(acme, dearer_from_noon, number):
    call = cut_off(acme(cost_plan=dearer_from_noon)).dialplan(now=-5, parties=OUT.but(number=number))
    call.ask()
    assert [(route.trunk, route.number) for route in call.verdict.routes] == [("trunk", number)]


@pytest.mark.parametrize("policy", ["refuse", "allow"])
def test_a_running_call_keeps_a_rate_that_its_tariff_drops_with_the_store_down_too(tmp_path, policy):
    plan = Path(write_plan(tmp_path, "0.60", "1/1"))
    account = Customer(str(plan), PLENTY, store_down=policy)
    call = account.talking()
    plan.write_text(plan.read_text().replace('"+31"', '"+32"'))
    cut_off(account).rules.catalog = Catalog()
    assert call.until(99).hangups == []
    assert account.ringing(99, name="pbx:new").hangups == [(REFUSE, "no-price", 99)]
