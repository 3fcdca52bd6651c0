"""What the end of a call, and a later correction of it, charge and record. A second costs a cent."""

import pytest
from msgspec.structs import replace

from rater.charging.correcting import back_bill, correct_times, rerate
from rater.charging.settling import Settled, settle
from rater.ledger.account import PlanPeriod
from rater.ledger.calls import EndedCall
from rater.units.times import DAY_US
from tests.support.runtimes import GERMANY, write_plan
from tests.support.steps import CENT, NOON, OUT, POOL, RINGING, TALKING, Steps, at

RECEIVED = replace(TALKING, parties=OUT.but(direction="in"))
FREE_INCOMING = '[[rate]]\ndirection = "in"\nper_minute = "0"\n'
CAP = '[cap.month]\namount = "0.60"\nperiod = "month"\n'


def alerts(steps):
    return [alert.kind for alert in steps.wallet.alerts if alert.kind in ("call-cut", "limit")]


@pytest.mark.parametrize(
    ("cents", "renewed", "seconds", "charged", "cut"),
    [
        (10_000, 0, 99, 99, ""),
        (10_000, 0, 100, 100, ""),
        (10_000, 0, 101, 100, "not-renewed"),
        (50, 50, 49, 49, ""),
        (50, 50, 50, 50, "no-credit"),
        (50, 50, 60, 50, "no-credit"),
    ],
)
def test_a_cdr_and_an_alert_say_why_a_call_was_cut(tmp_path, cents, renewed, seconds, charged, cut):
    steps = Steps(tmp_path, cents)
    steps.grant(TALKING, renewed)
    assert (steps.charged(TALKING, seconds), steps.wallet.cdrs[0].cut) == (charged, cut)
    assert alerts(steps).count("call-cut") == bool(cut)


@pytest.mark.parametrize("more", ["", FREE_INCOMING], ids=["no rate", "free"])
@pytest.mark.parametrize(("wanted", "cut", "cdrs"), [(False, "", 0), (True, "", 1), (False, "operator", 1)])
def test_a_free_incoming_call_has_a_cdr_only_if_that_is_asked_for_or_it_was_cut(
    tmp_path, more, wanted, cut, cdrs
):
    steps = Steps(tmp_path, more=more)
    steps.rules.settings.free_incoming_cdrs = wanted
    steps.charged(RECEIVED, 60, cut=cut)
    assert [(cdr.amount_nanos, cdr.reason) for cdr in steps.wallet.cdrs] == [(0, "")] * cdrs


def test_an_incoming_call_that_its_bundle_pays_has_a_cdr_and_uses_that_up(tmp_path):
    rate = '[[rate]]\ndirection = "in"\nper_minute = "0.60"\n'
    steps = Steps(tmp_path, more=rate + POOL.replace("national", "incoming"))
    assert [steps.charged(replace(RECEIVED, id=f"pbx:{n}"), 60) for n in range(2)] == [0, 60]


def test_an_incoming_call_on_a_plan_that_cannot_be_used_is_kept_for_a_rerate(tmp_path):
    steps = Steps(tmp_path)
    steps.change(plans=[PlanPeriod(str(tmp_path / "lost.toml"), 0)])
    steps.charged(RECEIVED, 60)
    assert [cdr.status for cdr in steps.wallet.cdrs] == ["unrated"]


def test_only_a_call_that_was_charged_by_estimate_is_open_to_its_true_end(tmp_path):
    steps = Steps(tmp_path)
    for estimated, outcome in ((False, Settled.BEFORE), (True, Settled.BEFORE_BY_ESTIMATE)):
        call = replace(TALKING, id=f"pbx:{estimated}")
        steps.charged(call, 10, estimated=estimated)
        assert settle(steps.wallet, steps.rules, EndedCall(call=call, ended_us=at(20)), at(20)) is outcome


def test_the_true_answer_of_an_estimated_call_picks_its_price(tmp_path):
    rise = '[[version]]\nvalid_from = 2026-03-03\n[[version.rate]]\nto = "+31"\nper_minute = "6"\n'
    steps, answer_us = Steps(tmp_path, more=rise), NOON + DAY_US
    assert steps.charged(TALKING, 10, estimated=True) == 10
    true = correct_times(steps.wallet, steps.rules, steps.wallet.cdrs[0], answer_us, at(86_460), at(90_000))
    assert (true.answer_us, true.end_us, true.revision) == (answer_us, at(86_460), 1)
    assert steps.wallet.balance_nanos == -600 * CENT


def test_seconds_that_an_estimate_waived_are_not_taken_off_the_true_call(tmp_path):
    steps = Steps(tmp_path, 50)
    assert steps.charged(TALKING, 80, estimated=True) == 50
    true = correct_times(steps.wallet, steps.rules, steps.wallet.cdrs[0], NOON, at(40), at(100))
    assert (true.quantity, true.waived, steps.wallet.balance_nanos) == (40, 0, 10 * CENT)


def test_an_estimate_that_its_bundle_paid_whole_may_take_more_of_it(tmp_path):
    steps = Steps(tmp_path, 10_000, POOL)
    steps.grant(replace(RINGING, id="pbx:b"))
    assert steps.charged(TALKING, 10, estimated=True) == 0
    true = correct_times(steps.wallet, steps.rules, steps.wallet.cdrs[0], NOON, at(40), at(100))
    assert true.amount_nanos == 0


def test_a_rerate_does_not_give_a_call_the_one_second_that_another_had_reserved(tmp_path):
    steps, other = Steps(tmp_path, 10_000, POOL), replace(RINGING, id="pbx:b")
    steps.reported(NOON, 59)
    steps.grant(other)
    assert (steps.charged(TALKING, 10), steps.charged(other, 10)) == (10, 0)
    assert rerate(steps.wallet, steps.rules, steps.wallet.cdrs[-1], at(100)) is None


def test_a_rerate_books_the_exact_difference_with_its_tax_and_keeps_why_the_call_was_cut(tmp_path):
    steps = Steps(tmp_path, head="vat_percent = 25")
    steps.post_fees(NOON)
    plans = steps.wallet.account.plans
    steps.change(plans=[PlanPeriod(write_plan(tmp_path, "0"), 0)])
    steps.charged(TALKING, 60, cut="operator")
    free = steps.wallet.account.plans
    for plan, cents in ((plans, -75), (free, 0)):
        steps.change(plans=plan)
        assert rerate(steps.wallet, steps.rules, steps.wallet.cdrs[-1], at(100)).cut == "operator"
        assert steps.wallet.balance_nanos == cents * CENT


def test_back_billing_takes_no_tax_for_a_call_that_stays_free(tmp_path):
    steps = Steps(tmp_path, head="vat_percent = 25", more=POOL)
    steps.post_fees(NOON)
    tariff = steps.rules.catalog.get(str(steps.plan))
    back_bill(steps.wallet, steps.rules, steps.reported(NOON), tariff, 60, at(100))
    assert steps.wallet.balance_nanos == 0


def test_a_reported_call_is_marked_as_cut_only_past_the_tariffs_cap(tmp_path):
    steps = Steps(tmp_path, more=CAP)
    cdrs = [steps.reported(NOON, seconds) for seconds in (30, 30, 1)]
    assert [(cdr.amount_nanos, cdr.cut) for cdr in cdrs] == [
        (30 * CENT, ""), (30 * CENT, ""), (0, "limit-reached"),
    ]  # fmt: skip


def test_a_call_that_a_cap_made_free_stays_free_where_release_1_dropped_the_caps_counter(tmp_path):
    steps = Steps(tmp_path, more=CAP)
    *_, free = (steps.reported(NOON) for _ in range(2))
    steps.wallet.set_counter("spent|||2026-03", 0)
    steps.wallet.set_counter("pruned-day", NOON // DAY_US + 500)
    assert rerate(steps.wallet, steps.rules, free, NOON + 600 * DAY_US) is None


def test_an_unrated_call_names_its_plan_and_currency(tmp_path):
    steps = Steps(tmp_path)
    steps.charged(replace(TALKING, parties=OUT.but(number=GERMANY)), 60)
    assert [(cdr.status, cdr.plan, cdr.currency) for cdr in steps.wallet.cdrs] == [
        ("unrated", str(steps.plan), "EUR")
    ]


def test_a_rerate_under_a_cap_leaves_a_call_the_minutes_that_it_had(tmp_path):
    steps = Steps(tmp_path, more=POOL + CAP)
    cdr = steps.reported(NOON, 70)
    assert (cdr.amount_nanos, rerate(steps.wallet, steps.rules, cdr, at(100))) == (10 * CENT, None)


def test_an_unrated_call_of_release_1_gets_its_plans_minutes_however_old_it_is(tmp_path):
    steps = Steps(tmp_path, more=POOL + CAP)
    account, steps.wallet.account = steps.wallet.account, None
    unrated = steps.reported(NOON, 70)
    steps.wallet.set_account(account)
    steps.wallet.set_counter("pruned-day", NOON // DAY_US + 500)
    assert rerate(steps.wallet, steps.rules, unrated, NOON + 600 * DAY_US).amount_nanos == 10 * CENT
