import copy
from contextlib import contextmanager

import pytest

from rater.billing.changes import add_addon, change_plan, end_addon, end_line, resize_addon
from rater.errors import ConflictError, FieldError, NotFoundError
from tests.support.customers import FONBOX_12, FONBOX_24, TELFORT, customer, local, plans, variant_of

MARCH, JUNE, NEXT_MARCH = local("2026-03-01"), local("2026-06-10"), local("2027-03-01")


@pytest.fixture
def account():
    return customer(TELFORT, lines="ab")


@contextmanager
def refused(account, match, error=ConflictError):
    before = copy.deepcopy(account)
    with pytest.raises(error, match=match):
        yield
    assert account == before


def add(account, name, at_us=MARCH, line="a", **options):
    return add_addon(account, plans, name, at_us=at_us, line=line, **options)


def held(account, at_us, line="a"):
    return [(one.addon, one.units) for one in account.lines[line].addons if one.active(at_us)]


def test_onderling_bundles_exclude_each_other_on_one_line_only(account):
    add(account, "collegas-onderling")
    add(account, "telfort-onderling", line="b")
    with refused(account, "cannot be combined"):
        add(account, "nederland-onderling", override=True)
    with refused(account, "already has"):
        add(account, "collegas-onderling", JUNE)


def test_4g_needs_surf_and_mail_for_as_long_as_it_runs(account):
    with refused(account, "needs surf-mail"):
        add(account, "internetversneller-4g")
    add(account, "surf-mail-1gb")
    add(account, "internetversneller-4g")
    add(account, "surf-mail-3gb", JUNE, replace=True)
    with refused(account, "End internetversneller-4g first"):
        end_addon(account, plans, "surf-mail-3gb", at_us=NEXT_MARCH, line="a")
    assert held(account, JUNE) == [("internetversneller-4g", 1), ("surf-mail-3gb", 1)]


@pytest.mark.parametrize("units", [0, -1, 21])
def test_the_pool_comes_in_100_to_2000_minutes(account, units):
    with refused(account, "1 to 20 units", FieldError):
        add(account, "pool", units=units)


def test_in_the_minimum_term_a_raise_can_be_undone_but_no_more(account):
    add(account, "pool", units=3)
    resize_addon(account, plans, "pool", 8, at_us=local("2026-04-01"), line="a")
    with refused(account, "until 2027-03-01.*first order of 3"):
        resize_addon(account, plans, "pool", 2, at_us=JUNE, line="a")
    with refused(account, "until 2027-03-01"):
        end_addon(account, plans, "pool", at_us=NEXT_MARCH - 1, line="a")
    resize_addon(account, plans, "pool", 3, at_us=JUNE, line="a")
    resize_addon(account, plans, "pool", 1, at_us=NEXT_MARCH, line="a")
    sizes = [held(account, at_us) for at_us in (MARCH, JUNE - 1, JUNE, NEXT_MARCH)]
    assert sizes == [[("pool", units)] for units in (3, 8, 3, 1)]


def test_a_smaller_bundle_in_the_minimum_term_takes_an_agreement(account):
    add(account, "surf-mail-3gb")
    with refused(account, "override"):
        add(account, "surf-mail-1gb", JUNE, replace=True)
    add(account, "surf-mail-1gb", JUNE, replace=True, override=True)
    assert held(account, JUNE) == [("surf-mail-1gb", 1)]


def test_a_change_cannot_come_before_one_that_is_recorded(account):
    add(account, "pool", units=3)
    resize_addon(account, plans, "pool", 8, at_us=JUNE, line="a")
    with refused(account, "changed as of 2026-06-10"):
        resize_addon(account, plans, "pool", 5, at_us=local("2026-04-01"), line="a")


@pytest.mark.parametrize(
    ("cancelled", "override", "ends"),
    [
        ("2026-03-10T12:00", False, "2026-04-10T12:00"),
        ("2026-05-31", False, "2026-06-30"),
        ("2026-05-31", True, "2026-05-31"),
    ],
)
def test_buitenland_has_a_month_of_notice_and_no_minimum_term(account, cancelled, override, ends):
    add(account, "buitenland")
    ended = end_addon(account, plans, "buitenland", at_us=local(cancelled), line="a", override=override)
    assert ended.end_us == local(ends)


def test_a_week_bundle_lasts_seven_whole_days_and_is_not_refunded(account):
    bought = add(account, "bel-weekbundel", local("2026-03-25T15:00"))
    assert bought.end_us == local("2026-04-02")
    with refused(account, "cannot be changed or given back"):
        end_addon(account, plans, "bel-weekbundel", at_us=local("2026-03-26"), line="a")


def test_at_most_25_week_bundles_of_a_kind_for_a_line_in_a_month(account):
    for _ in range(25):
        add(account, "bel-weekbundel")
    with refused(account, "the limit is 25"):
        add(account, "bel-weekbundel", local("2026-03-31T23:59"))
    add(account, "internet-weekbundel")
    add(account, "bel-weekbundel", line="b")
    add(account, "bel-weekbundel", local("2026-04-01"))


def test_a_line_with_a_roaming_bar_cannot_order_a_week_bundle(account):
    account.lines["a"].bars = ["roaming"]
    with refused(account, "barred"):
        add(account, "bel-weekbundel")


def test_no_add_ons_before_a_flexible_start(account):
    account.lines["a"].start_us = JUNE
    with refused(account, "starts on 2026-06-10"):
        add(account, "opreis", JUNE - 1)
    add(account, "opreis", JUNE)


def test_a_wrong_add_on_or_line_is_named(account):
    with refused(account, "opreis", FieldError):
        add(account, "opries")
    with refused(account, "no line 'z'", NotFoundError):
        add(account, "opreis", line="z")
    with refused(account, "Say which", FieldError):
        add(account, "opreis", line="")


def test_a_line_ends_with_its_add_ons_and_not_in_its_minimum_term(account):
    pool = add(account, "pool")
    with refused(account, "minimum term"):
        end_line(account, plans, "a", at_us=JUNE)
    end_line(account, plans, "a", at_us=NEXT_MARCH)
    assert account.lines["a"].end_us == pool.end_us == NEXT_MARCH
    with refused(account, "has ended"):
        add(account, "opreis", NEXT_MARCH)


def test_peoplefone_changes_only_upward_until_the_contract_ends():
    account = customer(FONBOX_24)
    change_plan(account, plans, FONBOX_12, at_us=JUNE)
    with refused(account, "until 2028-03-01.*higher monthly fee"):
        change_plan(account, plans, FONBOX_24, at_us=local("2027-06-01"))
    change_plan(account, plans, FONBOX_24, at_us=local("2028-03-01"))
    assert [period.plan for period in account.plans] == [FONBOX_24, FONBOX_12, FONBOX_24]


def test_a_plan_in_other_money_is_refused(account, tmp_path):
    for plan in (FONBOX_24, variant_of(TELFORT, tmp_path, "prices_include_vat = true")):
        with refused(account, "EUR excluding VAT"):
            change_plan(account, plans, plan, at_us=JUNE, override=True)


def test_add_ons_that_the_new_plan_lacks_end_only_with_the_override(account):
    add(account, "pool")
    with refused(account, "does not offer pool"):
        change_plan(account, plans, "allbest/per-minute", at_us=JUNE)
    change_plan(account, plans, "allbest/per-minute", at_us=JUNE, override=True)
    assert (held(account, JUNE - 1), held(account, JUNE)) == ([("pool", 1)], [])
