"""A watched call's life while all is up, event by event. A second costs a cent, and a slice is 100 s."""

from pathlib import Path

import pytest

from rater.charging.lifecycle import (
    ASKED,
    ENDED,
    ENDING,
    FIND_PAYER,
    HANG_UP,
    REFUSE,
    RINGING,
    SET_TIMER,
    SETTLED,
    TALKING,
)
from tests.support.one_call import CENT, OUT, Customer, OneCall, at
from tests.support.runtimes import GERMANY, MOBILE, write_plan

PLENTY = 10_000
EVENTS = (OneCall.answer, lambda call: call.tell("cut", "operator"), OneCall.hang_up)


@pytest.mark.parametrize(
    ("state", "after"),
    [  # the diagram in docs/architecture.md
        (ASKED, [ASKED, ASKED, SETTLED]),
        (RINGING, [TALKING, ENDING, ENDED]),
        (TALKING, [TALKING, ENDING, ENDED]),
        (ENDING, [ENDING, ENDING, ENDED]),
        (ENDED, [ENDED] * 3),
        (SETTLED, [SETTLED] * 3),
    ],
)
def test_each_event_leads_to_the_state_in_the_diagram(acme, state, after):
    def state_after(event):
        call = acme(PLENTY).meet(state=state)
        call.is_slow = True
        event(call)
        return call.life.state

    assert [*map(state_after, EVENTS)] == after


@pytest.mark.parametrize(
    ("facts", "chosen_id", "looks_up"),
    [
        ({}, False, False),
        ({}, True, True),
        ({"picked_up": True}, False, True),
        ({"source": "api"}, False, True),
        ({"parties": OUT.but(account="")}, False, True),
    ],
)
def test_the_payer_is_looked_up_unless_the_call_is_new_and_its_account_known(
    acme, facts, chosen_id, looks_up
):
    assert acme(PLENTY).meet(**facts).life.begin(None, chosen_id) == (FIND_PAYER,) * looks_up


def test_a_call_that_ends_while_its_payer_is_looked_up_is_charged_from_its_answer(acme):
    account = acme(PLENTY)
    call = account.meet(-5, parties=OUT.but(account=""))
    call.run(call.life.begin(None, False)).until(0).answer().until(30).hang_up()
    assert account.charged == []
    call.tell("payer_found", account.meet(-5).life.call, False)
    assert (account.charged, account.wallet.cdrs[0].account) == ([30], "acme")


def test_ringing_keeps_the_timer_ahead_and_uses_no_credit(acme):
    account = acme(PLENTY)
    call = account.ringing()
    assert call.timer == 100
    for now in range(1, 400, 7):
        assert now + 50 <= call.until(now).timer <= now + 100
    call.hang_up()
    assert (call.hangups, call.is_forgotten, account.reserved, account.charged) == ([], True, 0, [])


def test_a_call_with_one_second_of_credit_rings_on_and_talks_for_that_second(acme):
    call = acme(1).ringing()
    for tenth in range(100):
        assert call.until(tenth / 10).timer > tenth / 10
    assert (call.until(10).answer().timer, call.hangups) == (11, [])


@pytest.mark.parametrize(("picked_up", "at_once"), [(False, 130), (True, 100)])
def test_the_answer_moves_the_timer_before_the_store_replies_unless_the_grant_may_be_stale(
    acme, picked_up, at_once
):
    call = acme(PLENTY).ringing().until(30)
    call.is_slow = True
    assert call.answer(picked_up).timer == at_once
    assert call.finish().timer == 130


@pytest.mark.parametrize(("slice_seconds", "renewed"), [(8, 5.5), (100, 80), (1000, 940)])
def test_a_slice_is_renewed_a_fifth_of_it_ahead_but_from_2_5_to_60_seconds(acme, slice_seconds, renewed):
    account = acme(100 * PLENTY)
    account.rules.settings.slice_seconds = slice_seconds
    call = account.talking()
    assert (call.until(renewed - 0.01).timer, account.reserved) == (slice_seconds, slice_seconds)
    assert (call.until(renewed).timer, account.reserved) == (2 * slice_seconds, 2 * slice_seconds)


def test_other_events_neither_reserve_more_nor_delay_the_renewal(acme):
    account = acme(PLENTY)
    call = account.talking().until(70).tell("changed").answer().until(79)
    assert (account.reserved, call.until(80).timer) == (100, 200)
    assert call.until(90).tell("changed").until(150).timer == 200
    assert (call.until(450).hang_up().hangups, account.charged, account.reserved) == ([], [450], 0)


def test_an_account_with_no_limit_gets_no_timer_and_pays_for_every_second(acme):
    account = acme()
    call = account.talking().until(5000)
    assert (call.timer, call.alarm, call.hang_up().hangups, account.charged) == (None, None, [], [5000])


@pytest.mark.parametrize(
    ("terms", "reason"), [({"cents": 30}, "no-credit"), ({"credit_limit_nanos": 30 * CENT}, "limit-reached")]
)
def test_a_call_is_hung_up_after_its_last_second_and_again_until_it_ends(acme, terms, reason):
    account = acme(**terms)
    call = account.talking()
    assert (call.until(29.99).timer, call.hangups) == (30, [])
    assert [(command, why) for command, why, _ in call.until(30.06).hangups] == [(HANG_UP, reason)]
    assert [len(call.until(now).hangups) for now in (31.9, 32.1, 34.1)] == [1, 2, 3]
    call.hang_up()
    assert (account.charged, account.wallet.cdrs[0].cut) == ([30], reason)


@pytest.mark.parametrize("terms", [{"cents": 30}, {"credit_limit_nanos": 30 * CENT}])
def test_a_slow_store_does_not_delay_the_hangup_of_a_call_whose_money_is_spent(acme, terms):
    call = acme(**terms).talking().until(29)
    call.is_slow = True
    assert [len(call.until(now).hangups) for now in (30, 30.06)] == [0, 1]


def test_a_slow_store_leaves_a_call_that_had_credit_to_the_switchs_timer(acme):
    call = acme(PLENTY).talking()
    call.is_slow = True
    assert (call.until(200).timer, call.hangups) == (100, [])


@pytest.mark.parametrize("paid", [28, 29, 29.5])
def test_a_top_up_in_the_last_seconds_extends_the_call(acme, paid):
    account = acme(30)
    call = account.talking().until(paid)
    account.top_up(PLENTY)
    assert (call.until(paid + 0.5).timer, call.until(60).hangups) == (130, [])


def test_the_last_credit_ends_the_calls_that_ring_but_no_conversation_and_no_free_call(acme):
    account = acme(40)
    call = account.talking()
    ringing, talking = account.ringing(name="pbx:b"), account.talking(name="pbx:c")
    free = account.ringing(name="pbx:d", parties=OUT.but(number="1002", trunk="", on_net="fixed"))
    waiting = account.meet(name="pbx:e")
    last = 40 - account.reserved + call.timer
    assert (call.until(last - 2.1).timer, ringing.hangups) == (last, [])
    call.until(last - 1)
    assert ringing.hangups == [(REFUSE, "no-credit", 0)]
    assert [each.hangups for each in (call, talking, free, waiting)] == [[]] * 4


@pytest.mark.parametrize(("answers", "command"), [(False, REFUSE), (True, HANG_UP)])
def test_a_suspension_ends_a_call_and_the_time_talked_is_charged(acme, answers, command):
    account = acme(PLENTY)
    call = (account.talking() if answers else account.ringing()).until(2)
    account.change(suspended="unpaid")
    assert call.tell("changed").hangups == [(command, "suspended", 2)]
    call.tell("cut", "operator").hang_up()
    assert [(cdr.amount_nanos, cdr.cut) for cdr in account.wallet.cdrs] == [(2 * CENT, "suspended")] * answers


def test_a_refused_call_that_is_answered_all_the_same_is_hung_up_at_once_and_costs_nothing(acme):
    account = acme(PLENTY, bars=["all"])
    call = account.ringing().until(1).answer()
    assert call.hangups == [(REFUSE, "barred", 0), (HANG_UP, "barred", 1)]
    call.until(2).hang_up()
    assert account.charged == [0]


def test_a_call_that_ends_before_its_first_step_is_charged(acme):
    account = acme(PLENTY)
    account.meet(-5).until(2).tell("ended", at(0), at(2), False)
    assert account.charged == [2]


def test_what_happens_during_a_step_leads_to_another(acme):
    account = acme(PLENTY)
    call = account.talking().until(10)
    call.is_slow = True
    granted = call.tell("changed").step()
    call.until(20).hang_up().is_slow = False
    call.until(25).answer().hang_up()  # repeats of events, which change nothing
    call.tell("step_done", granted)
    assert (account.charged, account.reserved, call.is_forgotten) == ([20], 0, True)


def test_a_grant_that_arrives_after_the_operators_hangup_does_not_undo_it(acme):
    call = acme(PLENTY).talking().until(79)
    call.is_slow = True
    call.until(80).tell("cut", "operator").finish()
    assert (call.timer, len(call.until(82).hangups)) == (100, 2)


def test_lifting_the_limit_clears_the_timer_and_a_new_limit_sets_it_again(acme):
    account = acme(PLENTY)
    call = account.talking().until(10)
    account.change(prepaid=False)
    assert (call.tell("changed").timer, call.alarm, account.reserved) == (None, None, 0)
    account.change(prepaid=True)
    assert call.tell("changed").timer == 110


@pytest.mark.parametrize(("answered", "number"), [(False, MOBILE), (True, OUT.number)])
def test_a_redirect_counts_only_before_the_answer(acme, answered, number):
    account = acme(PLENTY)
    call = account.talking() if answered else account.ringing()
    call.life.redirected(OUT.but(number=MOBILE))
    call.answer().until(10).hang_up()
    assert [cdr.number for cdr in account.wallet.cdrs] == [f"+31{number[1:]}"]


def test_a_redirect_to_a_number_with_no_price_is_hung_up_at_its_answer(acme):
    call = acme(PLENTY).ringing()
    call.life.redirected(OUT.but(number=GERMANY))
    assert call.answer().hangups == [(HANG_UP, "no-price", 0)]


def test_a_call_that_is_sent_on_frees_the_first_payers_credit_and_timer(acme):
    first = acme(PLENTY).ringing()
    first.run(first.life.sent_on())
    second = acme().meet()
    second.timer = first.timer
    second.run(second.life.begin(first.life, False)).tell("changed")
    assert (first.account.reserved, first.is_forgotten, second.timer) == (0, True, None)


def test_a_step_that_comes_after_the_call_was_sent_on_reserves_nothing(acme):
    call = acme(PLENTY).meet()
    call.is_slow = True
    call.tell("changed").run(call.life.sent_on()).finish()
    assert (call.account.reserved, call.timer, call.life.work) == (0, None, None)


def test_the_dialplans_timer_is_cleared_if_the_leg_needs_none(acme):
    account = acme(PLENTY)
    leg = account.meet()
    leg.timer = account.dialplan().ask()
    account.change(prepaid=False)
    assert leg.tell("changed").timer is None


def test_a_timer_that_rater_did_not_set_is_left_alone(acme):
    call = acme().meet()
    call.timer = 7200
    call.run(call.life.begin(acme().ringing().life, False))
    assert call.tell("changed").answer().tell("timer_lost").tell("link_restored").timer == 7200


@pytest.mark.parametrize("answers", [False, True])
def test_a_lost_timer_is_set_again_before_the_store_replies(acme, answers):
    account = acme(PLENTY)
    call = (account.talking() if answers else account.ringing()).until(10)
    call.timer, call.is_slow = None, True
    assert call.tell("timer_lost").timer == 100


def test_a_lost_timer_is_not_set_again_once_it_is_lifted_or_past_or_the_call_is_cut(acme):
    lifted, past, cut = (acme(PLENTY).talking() for _ in range(3))
    lifted.account.change(prepaid=False)
    past.is_slow = True
    for call in (lifted.tell("changed"), past.until(100), cut.tell("cut", "operator")):
        assert SET_TIMER not in call.life.timer_lost(at(call.now))


def test_a_free_incoming_call_is_left_alone_and_is_charged_if_it_has_a_price_at_its_answer(acme):
    account, incoming = acme(PLENTY), OUT.but(direction="in")
    free = account.ringing(-5, parties=incoming)
    assert (free.is_forgotten, free.verdict.allowed, account.reserved) == (True, True, 0)
    assert account.meet(10, parties=incoming, answered=-1).tell("changed").is_forgotten
    account.meet(1, parties=incoming, answered=1).tell("changed").until(31).hang_up()
    assert account.charged == [30]


def test_an_incoming_call_that_was_reserved_for_and_turns_out_free_gives_its_credit_back(acme):
    account = acme(PLENTY)
    call = account.ringing(parties=OUT.but(direction="in"))
    assert account.reserved == 100
    call.tell("ended", at(-1), at(10), False)
    assert (account.reserved, account.charged) == (0, [])


def test_two_daemons_time_a_call_from_the_answer_that_was_stored_first(acme):
    account = acme(PLENTY)
    first, late, deaf = account.talking(), account.meet(-5), account.meet(-5)
    assert (late.until(2).answer().timer, deaf.until(2).tell("changed").timer) == (100, 100)
    assert deaf.until(81).timer == 200
    for call in (first, late):
        call.until(90).hang_up()
    assert (deaf.until(200).is_forgotten, deaf.hangups, account.charged) == (True, [], [90])


def test_an_answer_during_a_step_is_not_lost(acme):
    call = acme(PLENTY).meet(-5)
    call.is_slow = True
    granted = call.tell("changed").step()
    call.until(0).answer().tell("step_done", granted).finish()
    assert (call.timer, call.until(30).hang_up().account.charged) == (100, [30])


def test_a_refused_call_reserves_nothing_after_a_top_up(acme):
    account = acme(0)
    call = account.ringing()
    account.top_up(PLENTY)
    assert call.tell("changed").account.reserved == 0


def test_a_tariff_that_changes_during_a_call_changes_neither_its_slices_nor_its_price(tmp_path):
    plan = Path(write_plan(tmp_path, "0.60", "1/1"))
    account = Customer(str(plan), PLENTY)
    call = account.talking()
    plan.write_text(plan.read_text().replace("0.60", "12.00"))
    account.rules.catalog.forget_changed_files()
    assert (call.until(90).timer, account.reserved) == (200, 200)
    call.hang_up()
    account.talking(name="pbx:b").until(10).hang_up()
    assert account.charged == [90, 200]
