"""The moment at which a prepaid fee or a tax is taken, on a wallet in memory. A second costs a cent."""

import pytest
from msgspec.structs import replace

from rater.billing.standing import load_standing, save_standing
from rater.charging.fee_posting import post_due_fees, post_fees
from rater.ledger.account import Line, PlanPeriod, Subscription
from rater.units.times import DAY_US
from tests.support.customers import local
from tests.support.steps import CENT, NOON, TALKING, Steps, at

APRIL = local("2026-04-01")
FEE = '[line_fee.default]\nmonthly = "31"\n'


def posting(folder, cents, more=FEE, **terms):
    steps = Steps(folder, cents, more, **terms)
    steps.post_fees(NOON)
    return steps


def cents_at(steps, at_us):
    """The balance that any step at that moment finds."""
    post_due_fees(steps.wallet, steps.rules, at_us)
    return steps.wallet.balance_nanos / CENT


def test_a_months_fee_is_taken_at_its_very_start(tmp_path):
    steps = posting(tmp_path, 10_000)
    assert [cents_at(steps, at_us) for at_us in (APRIL - 1, APRIL)] == [6900, 3800]


def test_a_lines_fee_is_taken_at_its_very_start(tmp_path):
    steps, start_us = Steps(tmp_path, 10_000, FEE), local("2026-03-22")
    steps.change(lines={"a": Line(name="a", start_us=start_us)})
    steps.post_fees(start_us - 1)
    assert [cents_at(steps, at_us) for at_us in (start_us - 1, start_us)] == [10_000, 9000]


@pytest.mark.parametrize("prepaid", [True, False])
@pytest.mark.parametrize(("end_us", "cents"), [(APRIL + DAY_US, 0), (APRIL + DAY_US + 1, 500)])
def test_a_set_up_fee_that_waited_is_not_taken_once_its_line_has_ended(tmp_path, prepaid, end_us, cents):
    steps = posting(tmp_path, 0, '[line_fee.default]\nonce = "5"', lines="a")
    steps.post_fees(APRIL)
    steps.change(prepaid=prepaid, lines={"a": replace(steps.wallet.account.lines["a"], end_us=end_us)})
    steps.wallet.post("topup", 500 * CENT, "", NOON)
    steps.post_fees(APRIL + DAY_US)
    assert steps.wallet.balance_nanos == (500 - cents) * CENT


@pytest.mark.parametrize("limit_cents", [0, 1000])
def test_a_fee_that_waited_for_reserved_credit_is_taken_soon_after_that_is_free(tmp_path, limit_cents):
    steps = Steps(tmp_path, 3100 - limit_cents, FEE, credit_limit_nanos=limit_cents * CENT)
    ringing = replace(TALKING, answered_us=0)
    steps.grant(ringing)
    steps.post_fees(NOON)
    assert (steps.charged(ringing, 5), cents_at(steps, at(5))) == (0, 3100 - limit_cents)
    assert cents_at(steps, at(60)) == -limit_cents


def test_a_fee_is_taken_soon_after_its_tariff_is_mended(tmp_path):
    steps = posting(tmp_path, 10_000)
    plans = steps.wallet.account.plans
    steps.change(plans=[PlanPeriod(str(tmp_path / "lost.toml"), 0)])
    assert cents_at(steps, APRIL) == 6900
    steps.change(plans=plans)
    assert cents_at(steps, APRIL + 60_000_000) == 3800


def test_fees_that_are_switched_off_and_on_again_count_against_a_limit_from_the_next_step(tmp_path):
    steps = posting(tmp_path, None, credit_limit_nanos=5000 * CENT)
    steps.rules.billing.post_fees_from = ""
    post_fees(steps.wallet, steps.rules, NOON)
    steps.rules.billing.post_fees_from = "always"
    post_due_fees(steps.wallet, steps.rules, NOON)
    assert steps.wallet.available_nanos == 1900 * CENT


def test_no_fee_is_taken_from_an_erased_account_or_one_whose_old_invoices_are_unread(tmp_path):
    erased, of_release_1 = posting(tmp_path, 10_000), Steps(tmp_path, 10_000, FEE)
    erased.change(erased_us=NOON)
    for steps, cents in ((erased, 6900), (of_release_1, 10_000)):
        steps.rules.billing.post_fees_from = "always"
        post_fees(steps.wallet, steps.rules, APRIL)
        assert steps.wallet.balance_nanos == cents * CENT


def test_months_before_the_last_invoice_are_not_taken_however_far_posting_lags(tmp_path):
    steps = posting(tmp_path, 20_000)
    standing = replace(load_standing(steps.wallet), last_invoiced="2026-05", fees={})
    save_standing(steps.wallet, standing)
    assert cents_at(steps, local("2026-05-02")) == 20_000 - 2 * 3100


def test_a_line_starts_only_with_both_its_fee_and_its_set_up(tmp_path):
    assert cents_at(posting(tmp_path, 3599, FEE + 'once = "5"'), NOON) == 3599


def test_an_add_on_that_began_and_lapsed_while_nothing_ran_gives_a_late_call_no_minutes(tmp_path):
    addon = '[addon.pool]\nmonthly = "30"\nbundle = { minutes = 9, covers = ["national"] }'
    steps = posting(
        tmp_path, 100, addon, addons=[Subscription(id="a", addon="pool", start_us=local("2026-04-12"))]
    )
    for at_us in (APRIL, local("2026-05-03")):
        steps.post_fees(at_us)
    assert steps.reported(local("2026-04-20")).amount_nanos == 60 * CENT


def test_a_yearly_fee_that_waited_into_its_last_month_is_taken_once(tmp_path):
    steps = posting(tmp_path, 0, '[line_fee.default]\nyearly = "12"', lines="a")
    steps.post_fees(february := local("2027-02-10"))
    steps.wallet.post("topup", 10_000 * CENT, "", february)
    for _ in range(2):
        steps.post_fees(february)
    assert steps.wallet.balance_nanos == 8800 * CENT


@pytest.mark.parametrize("percent", [25, 100])
def test_the_tax_of_a_months_last_moment_holds_for_its_fee_and_its_calls(tmp_path, percent):
    rise = f"[[version]]\nvalid_from = 2026-03-31T23:59:59.999999\nvat_percent = {percent}"
    steps = posting(tmp_path, 10_000, FEE + rise)
    steps.reported(NOON, 100)
    assert cents_at(steps, NOON) == 10_000 - 32 * (100 + percent)


def test_fees_that_accrue_raise_the_alert_of_a_credit_limit(tmp_path):
    steps = posting(tmp_path, None, credit_limit_nanos=7000 * CENT)
    assert steps.wallet.alerts == []
    steps.post_fees(APRIL)
    assert [(alert.kind, alert.details["percent"]) for alert in steps.wallet.alerts] == [("limit", "80")]
