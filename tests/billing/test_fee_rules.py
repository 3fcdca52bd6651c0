"""Each rule of docs/invoices.md, on a price list of round figures. April has 30 days."""

from decimal import Decimal

import pytest

from rater.billing.changes import add_addon, change_plan, end_addon, resize_addon
from rater.billing.documents import invoice_object
from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.billing.settings import InvoiceSettings
from rater.errors import RaterError
from rater.ledger.account import Line
from tests.support.archives import add, make_cdr
from tests.support.customers import customer, local, plans

APRIL = "2026-04-01"
PRICE_LIST = """
currency = "EUR"
timezone = "Europe/Amsterdam"
rate = [{ to = "any", per_minute = "1", class = "national" }]
line_fee.sim.monthly = "15"
addon.box = { monthly = "3", once = "10", max_units = 9 }
addon.guard = { monthly = "6", notice_months = 1 }
addon.visit = { once = "25", max_units = 9 }
addon.pool.monthly = "30"
addon.pool.max_units = 9
addon.pool.bundle = { minutes = 100, covers = ["national"], shared = true }
addon.pool.discounts = [{ from_mean = 200, percent = 20 }]
"""


@pytest.fixture
def plan(tmp_path):
    def write(name="a", monthly="30", more=""):
        path = tmp_path / f"{name}.toml"
        path.write_text(f'{PRICE_LIST}line_fee.default.monthly = "{monthly}"\n{more}')
        return str(path)

    return write


@pytest.fixture
def bill(invoicing):
    """Closes the month, and gives its invoice."""
    return lambda account, month=4: invoice_object(
        invoicing.close(account, Month(2026, month), local("2026-12-01"))
    )


def amounts(invoice, kind=None):
    return sorted((item["amount"] for item in invoice["items"] if kind in (None, item["kind"])), key=Decimal)


def take(account, name, when=APRIL, units=1, line=""):
    return add_addon(account, plans, name, at_us=local(when), line=line, units=units)


def add_line(account, name, start, **fields):
    account.lines[name] = Line(name=name, start_us=local(start), **fields)


def test_an_item_says_for_which_line_days_and_units_it_is(plan, bill):
    account = customer(plan(more='line_fee.default.once = "7"'), "2026-04-16T00:30", "a")
    take(account, "box", "2026-04-21T00:30", 2, "a")
    columns = ("kind", "line", "from", "to", "quantity", "amount")
    invoice = bill(account)
    assert [tuple(item[key] for key in columns) for item in invoice["items"]] == [
        ("subscription", "a", "2026-04-16", "2026-04-30", 1, "15.00"),
        ("addon", "a", "2026-04-21", "2026-04-30", 2, "2.00"),
        ("one-off", "a", "2026-04-16", "2026-04-16", 1, "7.00"),
        ("one-off", "a", "2026-04-21", "2026-04-21", 2, "20.00"),
    ]
    assert invoice["status"] == "closed"


def test_each_of_three_plans_in_a_month_is_paid_for_its_own_days(plan, bill):
    account = customer(plan(), APRIL, "a")
    change_plan(account, plans, plan("b", "60"), at_us=local("2026-04-11"))
    change_plan(account, plans, plan("c", "90"), at_us=local("2026-04-26"))
    assert amounts(bill(account)) == ["10.00", "15.00", "30.00"]


def test_a_line_that_is_older_than_its_account_pays_from_its_own_start(plan, bill):
    account = customer(plan(), "2026-04-21")
    add_line(account, "a", "2026-04-11")
    assert amounts(bill(account)) == ["20.00"]


def test_with_no_pro_rata_the_dearer_of_two_plans_is_paid_for_the_whole_month(plan, bill):
    account = customer(plan("a", "60", "contract.pro_rata = false"), APRIL, "a")
    change_plan(account, plans, plan("b", "30", "contract.pro_rata = false"), at_us=local("2026-04-11"))
    assert amounts(bill(account)) == ["60.00"]


def test_a_month_has_the_vat_of_its_last_day_and_not_of_the_next(plan, bill):
    account = customer(plan(more="vat_percent = 10"), APRIL, "a")
    change_plan(account, plans, plan("b", more="vat_percent = 20"), at_us=local("2026-05-01"))
    assert (bill(account)["vat"], bill(account, 5)["vat"]) == ("3.00", "6.00")


def test_a_variant_that_the_plan_lacks_pays_the_usual_fee(plan, bill):
    account = customer(plan(), APRIL)
    add_line(account, "a", APRIL, variant="sim")
    add_line(account, "b", APRIL, variant="of-an-earlier-plan")
    assert amounts(bill(account)) == ["15.00", "30.00"]


def test_the_lines_short_of_the_minimum_are_paid_day_by_day_at_the_usual_fee(plan, bill):
    account = customer(plan(more="contract.minimum_lines = 3"), APRIL)
    add_line(account, "a", APRIL, variant="sim")
    add_line(account, "b", APRIL, end_us=local("2026-04-11"))
    # One line is missing for 10 days, and two for 20.
    missing = [item for item in bill(account)["items"] if not item["line"]]
    assert [(item["quantity"], item["amount"]) for item in missing] == [(1, "10.00"), (2, "40.00")]


def test_every_line_and_every_order_pays_its_own_one_off_fee(plan, bill):
    account = customer(plan(more='line_fee.default.once = "7"'), APRIL, "ab")
    add_line(account, "cancelled", "2026-04-11", end_us=local("2026-04-11"))
    for day in ("02", "03"):
        take(account, "visit", f"2026-04-{day}", line="a")
    assert amounts(bill(account), "one-off") == ["7.00", "7.00", "25.00", "25.00"]


def test_an_activation_is_due_only_for_units_that_are_added_and_run(plan, bill):
    account = customer(plan(), APRIL, "ab")
    take(account, "box", units=3, line="a")
    resize_addon(account, plans, "box", 1, at_us=local("2026-04-11"), line="a")
    take(account, "box", "2026-04-11", line="b")
    end_addon(account, plans, "box", at_us=local("2026-04-11"), line="b")
    assert amounts(bill(account), "one-off") == ["30.00"]


def test_an_add_on_that_is_cancelled_as_it_starts_still_runs_for_its_notice(plan, bill):
    account = customer(plan(), APRIL, "a")
    take(account, "guard", line="a")
    end_addon(account, plans, "guard", at_us=local(APRIL), line="a")
    assert (amounts(bill(account), "addon"), amounts(bill(account, 5), "addon")) == (["6.00"], [])


def test_a_prepaid_accounts_activation_is_still_due(plan, bill):
    invoice = bill(customer(plan(more='line_fee.default.once = "7"'), APRIL, "a", prepaid=True))
    assert (invoice["paid"], invoice["due"]) == ("0.00", "37.00")


@pytest.mark.parametrize(("ordered", "discount"), [("2026-04-01T23:59", ["-12.00"]), ("2026-04-02", [])])
def test_the_first_order_is_what_is_held_at_the_end_of_the_first_day(plan, bill, ordered, discount):
    account = customer(plan(), APRIL, "a")
    take(account, "pool", ordered, 2, "a")
    assert amounts(bill(account), "discount") == discount


def test_what_starts_with_the_next_month_is_not_yet_billed_in_advance(plan, bill):
    account = customer(plan(more="contract.in_advance = true"), APRIL, "a")
    add_line(account, "b", "2026-05-01")
    take(account, "guard", "2026-05-01", line="a")
    assert amounts(bill(account)) == ["30.00", "30.00"]


def more_units(account, plan):
    account.lines["a"].addons[0].units = 3


def later_start(account, plan):
    account.lines["a"].start_us = local("2026-04-11")


def other_plan(account, plan):
    change_plan(account, plans, plan("b", "45"), at_us=local(APRIL))


def second_line(account, plan):
    add_line(account, "b", APRIL)


def two_visits(account, plan):
    account.lines["a"].addons[1].units = 2


def pool_ends_early(account, plan):
    end_addon(account, plans, "pool", at_us=local("2026-04-16"), line="a")


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        (more_units, 24),  # 30, less 20%
        (later_start, -26),  # a third of 30, and of 60 less 20%
        (other_plan, 15),
        (second_line, 42),  # its own fee, and the discount that it takes away
        (two_visits, 25),
        (pool_ends_early, -24),  # half of 60, less 20%
    ],
)
def test_a_change_to_a_closed_month_puts_the_difference_on_the_next_invoice(plan, bill, change, difference):
    account = customer(plan(), APRIL, "a")
    take(account, "pool", units=2, line="a")
    take(account, "visit", "2026-04-20", line="a")
    assert bill(account)["net"] == "103.00"
    change(account, plan)
    for_april = [item["amount"] for item in bill(account, 5)["items"] if item["month"] == "2026-04"]
    assert sum(map(Decimal, for_april)) == difference


def test_a_first_line_takes_over_from_its_own_month_and_earlier_add_ons_can_still_change(plan, bill):
    account = customer(plan(), "2026-03-01")
    guard = take(account, "guard", "2026-03-01")
    assert [bill(account, month)["net"] for month in (3, 4)] == ["36.00", "36.00"]
    add_line(account, "a", "2026-04-16")
    guard.end_us = guard.start_us
    assert amounts(bill(account, 5)) == ["-30.00", "-6.00", "-6.00", "15.00", "30.00"]


def test_a_retired_tariff_leaves_the_months_before_it_as_they_were_billed(plan, bill, archive):
    account, retired = customer(plan(), "2026-03-01", "a"), plan("b", "45")
    change_plan(account, plans, retired, at_us=local(APRIL))
    change_plan(account, plans, plan("c", "60"), at_us=local("2026-05-01"))
    for month in (3, 4, 5):
        bill(account, month)

    def todays_plans(name):
        if name == retired:
            raise RaterError("its file is gone")
        return plans(name)

    june = Invoicing(archive, todays_plans, InvoiceSettings()).show(account, Month(2026, 6))
    assert amounts(invoice_object(june)) == ["60.00"]


def test_usage_is_summed_by_line_and_is_the_accounts_own(plan, bill, archive):
    calls = [("1", "a", "acme"), ("2", "a", "acme"), ("4", "b", "acme"), ("8", "a", "globex")]
    add(archive, *(make_cdr(cost, cost, "2026-04-02", line=line, account=name) for cost, line, name in calls))
    usage = [item for item in bill(customer(plan(), APRIL, "ab"))["items"] if item["kind"] == "usage"]
    assert [(item["line"], item["quantity"], item["amount"]) for item in usage] == [
        ("a", 2, "3.00"),
        ("b", 1, "4.00"),
    ]


def test_a_change_of_plan_as_of_the_first_moment_replaces_the_plan(plan, bill):
    account = customer(plan(), APRIL)
    add_line(account, "a", "2026-03-01")
    change_plan(account, plans, plan("b", "45"), at_us=local(APRIL))
    assert bill(account, 3)["net"] == "45.00"


def test_a_single_day_is_paid_also_in_a_month_before_the_accounts_own_start(plan, bill):
    account = customer(plan(), "2026-05-10")
    add_line(account, "a", "2026-04-30")
    assert amounts(bill(account)) == ["1.00"]


def test_a_plan_that_replaces_a_lost_one_bills_no_closed_month_again(plan, bill):
    account, kept = customer(plan(), "2026-03-01", "a"), plan("b", "45")
    change_plan(account, plans, kept, at_us=local(APRIL))
    assert [bill(account, month)["net"] for month in (3, 4)] == ["30.00", "45.00"]
    account.plans[0].plan, account.plans[0].billed_as = kept, account.plans[0].plan
    assert amounts(bill(account, 5)) == ["45.00"]


def test_what_ends_as_a_month_begins_does_not_count_for_its_discount(plan, bill):
    account = customer(plan(), APRIL, "a")
    add_line(account, "b", APRIL, end_us=local("2026-05-01"))
    take(account, "pool", units=2, line="a")
    resize_addon(account, plans, "pool", 1, at_us=local("2026-06-01"), line="a")
    assert [amounts(bill(account, month), "discount") for month in (4, 5, 6)] == [[], ["-12.00"], []]


def test_an_add_on_that_is_cancelled_and_taken_again_at_once_pays_its_activation(plan, bill):
    account = customer(plan(), APRIL, "a")
    take(account, "box", line="a")
    end_addon(account, plans, "box", at_us=local(APRIL), line="a")
    take(account, "box", line="a")
    assert amounts(bill(account), "one-off") == ["10.00"]


def test_the_accounts_own_add_on_is_paid_after_its_last_line_has_ended(plan, bill):
    account = customer(plan(), APRIL)
    take(account, "guard")
    add_line(account, "a", APRIL, end_us=local("2026-04-11"))
    assert [bill(account, month)["net"] for month in (4, 5)] == ["16.00", "6.00"]
