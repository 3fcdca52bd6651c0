"""The steps that reserve and settle, on a wallet in memory. A second costs a cent, and a slice is 100 s."""

import pytest
from msgspec.structs import replace

from rater.charging.correcting import rerate
from rater.ledger.calls import authorisation_id
from rater.rating.parties import Parties
from tests.support.runtimes import GERMANY
from tests.support.steps import CENT, INCOMING, NOON, OUT, POOL, RINGING, TALKING, Steps, at


@pytest.mark.parametrize("source", ["live", "api"])
def test_an_estimate_is_at_least_a_second_and_at_most_its_grant_unless_it_ran_unchecked(tmp_path, source):
    steps = Steps(tmp_path, 10_000)
    for seconds, unchecked, cents in ((0, False, 1), (30, False, 30), (500, False, 100), (500, True, 500)):
        call = replace(TALKING, id=f"pbx:{cents}", source=source)
        assert steps.grant(call).seconds == 100
        assert steps.charged(call, seconds, estimated=True, unchecked=unchecked) == cents


def test_a_call_that_was_never_granted_pays_for_its_first_seconds_unless_it_was_refused(tmp_path):
    steps = Steps(tmp_path, 100)
    assert steps.charged(replace(TALKING, id="pbx:empty"), 0) == 0
    assert steps.charged(replace(TALKING, id="pbx:refused"), 2, refused=True) == 0
    assert [steps.charged(TALKING, 2) for _ in range(2)] == [2, 0]


@pytest.mark.parametrize(("source", "cents"), [("live", 30), ("api", 20)])
def test_the_stored_answer_times_a_watched_call_and_its_report_a_call_over_http(tmp_path, source, cents):
    steps, call = Steps(tmp_path, 10_000), replace(TALKING, source=source)
    steps.grant(replace(call, answered_us=0))
    steps.grant(replace(call, dialled_us=NOON))
    assert steps.wallet.reservations[call.id].call == call
    for answered_us in (0, at(10)):
        assert steps.grant(replace(call, answered_us=answered_us), 10).answered_us == NOON
    assert steps.charged(replace(call, answered_us=at(10)), 30) == cents


def test_a_slice_counts_from_the_time_talked_and_is_a_share_of_what_is_left(tmp_path):
    steps = Steps(tmp_path, 1000)
    assert steps.grant(RINGING).seconds == 100
    assert steps.grant(TALKING, 400).seconds == 500
    assert steps.grant(TALKING, 800).seconds == 800 + 200 // 4
    assert steps.grant(replace(RINGING, id="pbx:b")).seconds == 150 // 6


def test_a_slice_is_a_share_of_a_bundle_and_whole_again_once_that_is_used(tmp_path):
    steps = Steps(tmp_path, 10_000, POOL)
    assert steps.grant(TALKING).seconds == 60 // 4
    assert steps.grant(TALKING, 70).seconds == 170


@pytest.mark.parametrize("source", ["live", "api"])
def test_a_limit_that_comes_during_a_call_ends_it_and_its_time_is_owed(tmp_path, source):
    steps, call = Steps(tmp_path), replace(TALKING, source=source)
    assert steps.grant(call).seconds is None
    steps.wallet.set_account(replace(steps.wallet.account, credit_limit_nanos=50 * CENT))
    assert steps.grant(call, 80).refusal == "limit-reached"
    assert steps.charged(call, 81) == 81


def test_a_call_that_took_over_an_id_is_charged_once_and_the_earlier_call_not_again(tmp_path):
    steps, later = Steps(tmp_path, 10_000), replace(TALKING, dialled_us=NOON)
    steps.grant(replace(later, own_id="pbx:a@2"))
    assert steps.grant(TALKING).settled
    assert steps.charged(TALKING, 20) == 0
    steps.grant(later)
    assert [steps.charged(later, 30) for _ in range(2)] == [30, 0]
    assert [cdr.id for cdr in steps.wallet.cdrs] == ["pbx:a@2"]


@pytest.mark.parametrize("steps_first", [True, False])
def test_an_incoming_leg_has_the_credit_that_its_channel_asked_for(tmp_path, steps_first):
    steps, leg = Steps(tmp_path, 3, INCOMING), replace(TALKING, parties=OUT.but(direction="in"))
    asking = replace(leg, id=authorisation_id("pbx", "phone", "in"), answered_us=0)
    assert steps.grant(asking, undialled=True).seconds == 3
    if steps_first:
        assert steps.grant(leg).seconds == 3
    assert (steps.charged(leg, 3), steps.wallet.reserved_nanos) == (3, 0)


def test_max_calls_stops_only_a_new_call_that_takes_a_trunk_or_costs_money(tmp_path):
    steps = Steps(tmp_path, 10_000, INCOMING, max_calls=1)
    colleague = Parties(number="1002", account="acme", on_net="fixed")
    assert not steps.grant(replace(TALKING, id="pbx:internal", parties=colleague)).refusal
    assert [steps.grant(TALKING, seconds).refusal for seconds in (0, 100)] == ["", ""]
    for parties in (OUT, OUT.but(direction="in"), OUT.but(on_net="network")):
        assert steps.grant(replace(RINGING, id="pbx:b", parties=parties)).refusal == "too-many-calls"
    assert not steps.grant(replace(TALKING, id="pbx:b"), picked_up=True).refusal


def test_a_bundle_gives_its_last_second_and_nothing_to_a_call_within_its_grace(tmp_path):
    steps = Steps(tmp_path, more="grace = 2\n" + POOL)
    calls = enumerate((2, 59, 10))
    assert [steps.charged(replace(TALKING, id=f"pbx:{n}"), seconds) for n, seconds in calls] == [0, 0, 9]


def test_a_cap_for_the_day_is_new_on_the_next(tmp_path):
    steps = Steps(tmp_path, more='[cap.day]\namount = "0.50"\nperiod = "day"\n')
    for day in range(2):
        call = replace(TALKING, id=f"pbx:{day}", answered_us=at(day * 86_400))
        assert steps.charged(call, day * 86_400 + 80) == 50


def test_a_call_that_is_past_its_credit_is_granted_what_that_pays_for(tmp_path):
    steps = Steps(tmp_path, 50)
    assert not steps.grant(TALKING).had_timer
    late = steps.grant(TALKING, 80)
    assert (late.seconds, late.refusal, late.shortage, late.had_timer) == (50, "", "no-credit", True)


def test_a_bar_on_everything_stops_a_call_with_no_price_but_not_the_tariffs_emergency_number(tmp_path):
    steps = Steps(tmp_path, bars=["all"])
    steps.rules.settings.emergency_numbers = ()
    calls = (replace(RINGING, parties=OUT.but(number=number)) for number in (GERMANY, "112"))
    assert [steps.grant(call).refusal for call in calls] == ["barred", ""]


def test_an_emergency_call_of_an_unknown_account_stays_free_once_that_is_added(tmp_path):
    steps = Steps(tmp_path)
    account, steps.wallet.account = steps.wallet.account, None
    assert steps.charged(replace(TALKING, parties=OUT.but(emergency=True)), 60) == 0
    steps.wallet.set_account(account)
    assert rerate(steps.wallet, steps.rules, steps.wallet.cdrs[0], at(100)) is None


def test_a_rerate_gives_a_call_no_seconds_that_another_had_reserved_then(tmp_path):
    steps, other = Steps(tmp_path, 10_000, POOL), replace(RINGING, id="pbx:b")
    assert steps.grant(other).seconds == 15
    assert (steps.charged(TALKING, 60), steps.charged(other, 60)) == (15, 0)
    assert rerate(steps.wallet, steps.rules, steps.wallet.cdrs[0], at(100)) is None
