from decimal import Decimal

import pytest

from rater.billing.changes import add_addon, change_plan, end_line, resize_addon
from rater.billing.documents import invoice_object
from rater.billing.draft import Funds
from rater.billing.months import Month
from rater.billing.standing import Standing
from rater.errors import ConflictError, FieldError
from rater.ledger.account import Line
from rater.units.money import NANOS
from tests.support.archives import add, make_cdr
from tests.support.customers import FONBOX_12, FONBOX_24, TELFORT, customer, local, plans, variant_of


@pytest.fixture
def shown(invoicing):
    return lambda account, month="2026-03": invoice_object(invoicing.show(account, Month.parse(month)))


def amounts(invoice, kind=None):
    return [item["amount"] for item in invoice["items"] if kind in (None, item["kind"])]


def take(account, name, line="", when="2026-03-01", units=1):
    return add_addon(account, plans, name, at_us=local(when), line=line, units=units)


def pooled(*units, start="2026-03-01"):
    account = customer(TELFORT, start, "abcdef"[: len(units)])
    for line, count in zip(account.lines, units, strict=True):
        if count:
            take(account, "pool", line, start, count)
    return account


def test_three_telfort_lines_with_pools_of_300_300_and_0(shown):
    invoice = shown(pooled(3, 3, 0))
    assert amounts(invoice, "discount") == ["-12.00"]
    assert (invoice["net"], invoice["vat"], invoice["total"]) == ("84.00", "17.64", "101.64")


@pytest.mark.parametrize(
    ("units", "discount"), [((1,), "-1.00"), ((3, 2, 0), "-5.00"), ((3, 2), "-10.00"), ((6, 0), "-18.00")]
)
def test_the_pool_discount_goes_by_the_mean_over_all_lines(shown, units, discount):
    assert amounts(shown(pooled(*units)), "discount") == [discount]


def test_a_change_reaches_the_discount_only_in_the_next_month(shown):
    account = pooled(1, start="2026-03-01")
    resize_addon(account, plans, "pool", 4, at_us=local("2026-04-16T14:00"), line="a")
    assert amounts(shown(account, "2026-04")) == ["12.00", "5.00", "20.00", "-2.50"]
    assert amounts(shown(account, "2026-05")) == ["12.00", "40.00", "-12.00"]


def test_the_first_discount_goes_by_the_first_order(shown):
    account = customer(TELFORT, "2026-04-16T09:00", "a")
    take(account, "pool", "a", "2026-04-16T09:05", 3)
    assert amounts(shown(account, "2026-04")) == ["6.00", "15.00", "-4.50"]


def test_the_first_order_also_counts_after_a_move_from_the_flexible_start_plan(shown):
    account = customer("telfort/flexible-start", "2026-03-01", "a")
    change_plan(account, plans, TELFORT, at_us=local("2026-04-16T09:00"))
    take(account, "pool", "a", "2026-04-16T09:05", 3)
    assert amounts(shown(account, "2026-04")) == ["6.00", "15.00", "-4.50"]


def test_a_line_before_its_flexible_start_is_free_and_does_not_thin_the_mean(shown):
    account = pooled(3)
    account.lines["later"] = Line(name="later", start_us=local("2026-04-16"))
    assert amounts(shown(account)) == ["12.00", "30.00", "-9.00"]
    assert amounts(shown(account, "2026-04")) == ["12.00", "30.00", "6.00", "-9.00"]
    assert amounts(shown(account, "2026-05"), "discount") == ["-3.00"]


def test_sim_only_has_its_own_prices(shown):
    account = pooled(2, 2)
    account.lines["b"].variant = "sim-only"
    assert amounts(shown(account)) == ["12.00", "20.00", "9.00", "16.00", "-7.20"]


def test_fonbox_from_17_march_pays_part_of_march_and_april_in_advance(shown):
    account = customer(FONBOX_24, "2026-03-17")
    march = shown(account)
    assert amounts(march) == ["18.24", "37.70"]
    assert (march["net"], march["vat"], march["total"]) == ("45.48", "10.46", "55.94")
    assert shown(account, "2026-02")["total"] == "0.00"
    for month, paid_for in [("2026-04", "2026-05"), ("2026-12", "2027-01"), ("2031-02", "2031-03")]:
        assert [(item["month"], item["amount"]) for item in shown(account, month)["items"]] == [
            (paid_for, "37.70")
        ]


def test_an_add_on_in_advance_starts_like_a_line_and_a_resize_activates_only_what_is_new(shown):
    account = customer(FONBOX_24)
    take(account, "eu-number", when="2026-04-16")
    assert shown(account)["total"] == "75.40"
    assert amounts(shown(account, "2026-04")) == ["30.75", "61.50", "37.70", "61.50"]
    resize_addon(account, plans, "eu-number", 3, at_us=local("2026-06-01"))
    assert amounts(shown(account, "2026-06"), "one-off") == ["123.00"]


def test_a_change_of_plan_splits_the_month(shown):
    account = customer(FONBOX_24)
    change_plan(account, plans, FONBOX_12, at_us=local("2026-04-16T12:00"))
    assert amounts(shown(account)) == ["37.70", "18.85", "29.25"]


def test_a_minimum_of_one_line_is_paid_from_the_start_until_the_last_line_ends(shown):
    account = customer(FONBOX_24, "2026-04-01")
    account.lines["a"] = Line(name="a", start_us=local("2026-04-16"))
    end_line(account, plans, "a", at_us=local("2026-06-01"), override=True)
    assert amounts(shown(account, "2026-04")) == ["18.85", "18.85", "37.70"]
    assert amounts(shown(account, "2026-05")) == amounts(shown(account, "2026-06")) == []


def test_without_pro_rata_a_started_month_is_paid_once_at_its_largest(shown, tmp_path):
    account = customer(variant_of(TELFORT, tmp_path, "[contract]\npro_rata = false"), "2026-03-20", "a")
    take(account, "pool", "a", "2026-03-20")
    resize_addon(account, plans, "pool", 2, at_us=local("2026-03-30"), line="a")
    assert amounts(shown(account)) == ["12.00", "20.00", "-2.00"]


@pytest.mark.parametrize(
    ("name", "price"),
    [
        ("collegas-onderling", "5.00"), ("telfort-onderling", "7.50"), ("nederland-onderling", "35.00"),
        ("sms-100", "2.50"), ("nederland-sms", "10.00"), ("surf-mail-1gb", "10.00"),
        ("surf-mail-1-5gb", "13.50"), ("surf-mail-3gb", "20.00"), ("blackberry", "3.50"), ("opreis", "0.00"),
        ("buitenland", "15.00"), ("invoice-analysis", "25.00"), ("paper-specification", "10.08"),
    ],
)  # fmt: skip
def test_telforts_monthly_fees_come_every_month(shown, name, price):
    account = customer(TELFORT, lines="a")
    take(account, name)
    assert [Decimal(shown(account, month)["net"]) - 12 for month in ("2026-03", "2026-08")] == [
        Decimal(price)
    ] * 2


@pytest.mark.parametrize(
    ("plan", "name", "price"),
    [
        (TELFORT, "invoice-copy", "10.50"), (TELFORT, "contract-takeover", "44.12"),
        (TELFORT, "tweesim", "34.00"), (TELFORT, "reconnection", "10.50"),
        (TELFORT, "bel-weekbundel", "4.00"), (FONBOX_24, "device-unlock", "123.00"),
        (TELFORT, "number-change", "16.81"), (FONBOX_24, "installation", "615.00"),
        (FONBOX_24, "remote-help", "61.50"), (FONBOX_24, "on-site-help", "184.50"),
        (FONBOX_24, "reactivation", "123.00"), (FONBOX_24, "sms-branding", "246.00"),
    ],
)  # fmt: skip
def test_a_one_off_fee_comes_once(shown, plan, name, price):
    account = customer(plan, lines="a")
    take(account, name, when="2026-04-30T23:59")
    months = ("2026-03", "2026-04", "2026-05")
    assert [amounts(shown(account, month), "one-off") for month in months] == [[], [price], []]


def test_usage_is_summed_exactly_and_rounded_once(archive, shown):
    add(archive, *(make_cdr(f"c{n}", "0.0025", line=f"line {n}") for n in range(6)))
    invoice = shown(customer("telfort/flexible-start"))
    assert (invoice["rounding"], invoice["net"], invoice["total"]) == ("0.005", "0.02", "0.02")


def test_the_month_is_the_tariffs_not_utcs(archive, shown):
    times = ["2026-02-28T22:59:59Z", "2026-02-28T23:00:00Z", "2026-03-31T21:59:59Z", "2026-03-31T22:00:00Z"]
    add(archive, *(make_cdr(when, str(2**n), when) for n, when in enumerate(times)))
    assert amounts(shown(customer(TELFORT)), "usage") == ["6.00"]


@pytest.mark.parametrize(("paid_in", "paid", "due"), [(50, "12.10", "14.52"), (10, "10.00", "16.62")])
def test_with_fees_off_the_balance_prepaid_credit_pays_usage_as_far_as_it_was_paid_in(
    archive, invoicing, paid_in, paid, due
):
    account = customer(TELFORT, lines="a", prepaid=True)
    take(account, "bel-weekbundel").paid_nanos = 4 * NANOS
    add(archive, make_cdr("a", "6.00"))
    invoice = invoice_object(
        invoicing.show(account, Month(2026, 3), Funds(Standing(paid_in_nanos=paid_in * NANOS)))
    )
    assert (invoice["total"], invoice["paid"], invoice["due"]) == ("26.62", paid, due)


def test_what_cannot_be_billed_is_counted_and_not_summed(archive, shown):
    add(archive, make_cdr("a", None), make_cdr("b", "5", currency="PLN"))
    invoice = shown(customer(TELFORT))
    assert (invoice["unrated"], invoice["net"]) == (2, "12.00")


def test_an_add_on_that_left_the_tariff_is_not_passed_over(shown):
    account = customer(TELFORT, lines="a")
    take(account, "blackberry").addon = "pager"
    with pytest.raises(ConflictError, match="had pager in 2026-03"):
        shown(account)


@pytest.mark.parametrize("text", ["2026", "2026-13", "03-2026", "2026-03-01", "0001-01", ""])
def test_a_wrong_month_is_refused(text):
    with pytest.raises(FieldError, match="like 2026-03"):
        Month.parse(text)
