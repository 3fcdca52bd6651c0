"""Rent for numbers, yearly fees, dated fees and bundles by the day."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from rater.billing.changes import add_addon, change_plan, end_line, resize_addon
from rater.billing.fees import MonthFees
from rater.billing.invoice import encode_invoice
from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.billing.numbers import set_numbers
from rater.billing.settings import InvoiceSettings
from rater.billing.taxes import plan_tax
from rater.charging.allowance import work_out
from rater.errors import RaterError
from rater.ledger.account import Tax
from rater.tariff.catalog import Catalog
from rater.units.money import format_amount
from tests.support.customers import customer, local, plans, variant_of

FIXED, FREEPHONE, LONDON = "+31201234567", "+318001234", "+442071234567"
RENT = """
number_fee.default.monthly = "3.00"
number_fee.toll-free = { label = "Freephone", monthly = "15.00", once = "25.00" }
number_fee."+44".monthly = "6.00"
"""
RISE = """
line_fee.default.monthly = "10.00"
addon.fax = { monthly = "2.00", once = "5.00" }
[[version]]
valid_from = 2026-06-01
vat_percent = 23
[[version]]
valid_from = 2026-05-01
line_fee.default.monthly = "12.00"
addon.fax.monthly = "3.00"
"""


@pytest.fixture
def tariff(tmp_path):
    def write(text, name="plan", place='country = "NL"\ncurrency = "EUR"'):
        path = tmp_path / f"{name}.toml"
        rate = 'rate = [{ to = "any", per_minute = "0.10" }]'
        path.write_text(f"{place}\nvat_percent = 21\n{rate}\n{text}")
        return str(path)

    return write


def fees(account, month, begun_by="2100-01-01"):
    items = MonthFees(account, plans, Month.parse(month), 2, local(begun_by)).items()
    assert len({item.key for item in items}) == len(items)
    return [(item.addon, format_amount(item.amount_nanos)) for item in items if item.amount_nanos]


def test_a_number_pays_by_its_prefix_or_kind_from_the_start_of_its_line(tariff):
    account = customer(tariff(RENT), "2026-04-01", "a")
    account.lines["a"].numbers = [FIXED, FREEPHONE, LONDON]
    rent = [(f"number {FIXED}", "3.00"), (f"number {FREEPHONE}", "15.00"), (f"number {LONDON}", "6.00")]
    assert fees(account, "2026-04") == [*rent, (f"number {FREEPHONE}", "25.00")]
    assert fees(account, "2026-05") == rent


def test_rent_starts_and_ends_with_the_number_and_with_its_line(tariff):
    account = customer(tariff(RENT), "2026-03-01", "a")
    account.lines["a"].numbers = [FIXED]
    set_numbers(account.lines["a"], [LONDON], local("2026-04-11T15:00"))
    assert fees(account, "2026-03") == [(f"number {FIXED}", "3.00")]
    assert fees(account, "2026-04") == [(f"number {FIXED}", "1.00"), (f"number {LONDON}", "4.00")]
    assert fees(account, "2026-04", begun_by="2026-04-05") == [(f"number {FIXED}", "1.00")]
    end_line(account, plans, "a", at_us=local("2026-06-16"))
    assert fees(account, "2026-06") == [(f"number {LONDON}", "3.00")]
    assert fees(account, "2026-07") == []


def test_a_number_that_comes_back_is_not_paid_twice(tariff):
    account = customer(tariff(RENT), "2026-03-01", "a")
    line = account.lines["a"]
    set_numbers(line, [FIXED], line.start_us)
    set_numbers(line, [], local("2026-04-21"))
    set_numbers(line, [FIXED], local("2026-04-11"))
    assert [amount for _, amount in fees(account, "2026-04")] == ["2.00", "1.00"]


def test_a_yearly_fee_falls_due_at_the_start_and_on_each_anniversary(tariff):
    plan = tariff(
        'line_fee.default.yearly = "120"\nnumber_fee.default.yearly = "12"\naddon.fax.yearly = "30"'
    )
    account = customer(plan, "2026-03-10", "a")
    account.lines["a"].numbers = [FIXED]
    add_addon(account, plans, "fax", at_us=local("2026-05-01"))
    march = [("", "120.00"), (f"number {FIXED}", "12.00")]
    due = {str(month): fees(account, str(month)) for month in Month(2026, 1).until(Month(2027, 7))}
    assert {month: found for month, found in due.items() if found} == {
        "2026-03": march, "2026-05": [("fax", "30.00")], "2027-03": march, "2027-05": [("fax", "30.00")],
    }  # fmt: skip
    assert fees(account, "2027-03", begun_by="2027-03-09") == []


@pytest.mark.parametrize(("pro_rata", "credit"), [("true", [("", "-31.00")]), ("false", [])])
def test_the_unused_days_of_a_year_are_credited_where_the_plan_has_pro_rata(tariff, pro_rata, credit):
    account = customer(
        tariff(f'line_fee.default.yearly = "365"\ncontract.pro_rata = {pro_rata}'), "2026-01-01", "a"
    )
    end_line(account, plans, "a", at_us=local("2026-12-01"))
    assert (fees(account, "2026-12"), fees(account, "2027-01")) == (credit, [])


def test_a_change_of_plan_or_size_starts_a_new_year_and_no_day_is_paid_twice(tariff):
    terms = 'contract.pro_rata = false\naddon.fax = { yearly = "36.50", max_units = 5 }\n'
    account = customer(tariff(terms + 'line_fee.default.yearly = "365"'), "2026-01-01", "a")
    add_addon(account, plans, "fax", at_us=local("2026-01-01"))
    resize_addon(account, plans, "fax", 2, at_us=local("2026-11-01"))
    assert fees(account, "2026-11") == [("fax", "-6.10"), ("fax", "73.00")]
    change_plan(
        account, plans, tariff(terms + 'line_fee.default.yearly = "500"', "big"), at_us=local("2026-12-01")
    )
    assert fees(account, "2026-12") == [("", "-31.00"), ("fax", "-67.00"), ("", "500.00"), ("fax", "73.00")]
    assert fees(account, "2027-01") == []


def invoiced(invoice):
    return [(item.month, format_amount(item.amount_nanos)) for item in invoice.items if item.amount_nanos]


def test_a_year_is_credited_at_the_price_that_was_billed(tariff, archive, invoicing):
    account = customer(tariff('line_fee.default.yearly = "365"'), "2026-01-01", "a")
    invoicing.close(account, Month(2026, 1), local("2026-02-01"))
    dearer = plans(tariff('line_fee.default.yearly = "730"', "dearer"))
    end_line(account, plans, "a", at_us=local("2026-02-01"))
    february = Invoicing(archive, lambda _: dearer, InvoiceSettings()).show(account, Month(2026, 2))
    assert invoiced(february) == [("2026-02", "-334.00")]


def test_new_kinds_of_fee_are_not_backdated_into_a_month_that_release_1_closed(tariff, archive, invoicing):
    account = customer(tariff(RENT + 'line_fee.default.monthly = "10"'), "2026-03-01", "a")
    march = invoicing.show(account, Month(2026, 3))
    old = replace(march, number="2026-00001", taken=None, items=march.items[:1])
    archive.invoices.add("acme", "2026-03", "2026-", 0, lambda _: encode_invoice(old))
    account.lines["a"].numbers = [FIXED]
    assert invoiced(invoicing.show(account, Month(2026, 4))) == [("2026-04", "10.00"), ("2026-04", "3.00")]


def test_a_version_that_brings_in_a_yearly_fee_starts_the_year(tariff):
    version = '[[version]]\nvalid_from = 2026-07-01\nline_fee.default = { monthly = 0, yearly = "100" }'
    account = customer(tariff(f'line_fee.default.monthly = "10"\n{version}'), "2026-03-01", "a")
    assert [fees(account, month) for month in ("2026-06", "2026-07", "2027-03", "2027-07")] == [
        [("", "10.00")], [("", "100.00")], [], [("", "100.00")],
    ]  # fmt: skip


def test_a_version_changes_fees_and_tax_from_its_date_and_keeps_the_rest(tariff):
    plan = tariff(RISE)
    account = customer(plan, "2026-03-01", "ab")
    add_addon(account, plans, "fax", at_us=local("2026-03-01"), line="a")
    add_addon(account, plans, "fax", at_us=local("2026-06-01"), line="b")
    assert [amount for _, amount in fees(account, "2026-04")] == ["10.00", "2.00", "10.00"]
    assert [amount for _, amount in fees(account, "2026-06")] == ["12.00", "3.00", "12.00", "3.00", "5.00"]
    assert plan_tax(plans(plan), local("2026-06-01") - 1) == Tax("VAT", Decimal(21))
    assert plan_tax(plans(plan), local("2026-06-01")) == Tax("VAT", Decimal(23))


def test_an_extending_file_keeps_its_own_fee_and_inherits_the_other_rises(tariff, tmp_path):
    plan = variant_of(tariff(RISE), tmp_path, 'line_fee.default.monthly = "8.00"')
    account = customer(plan, "2026-03-01", "a")
    add_addon(account, plans, "fax", at_us=local("2026-03-01"))
    assert fees(account, "2026-05") == [("", "8.00"), ("fax", "3.00")]


@pytest.mark.parametrize(
    ("place", "name"),
    [
        ('country = "DE"\ncurrency = "EUR"', "VAT"),
        ('country = "AU"\ncurrency = "AUD"', "GST"),
        ('currency = "USD"', "Sales tax"),
        ('country = "CA"\ncurrency = "CAD"\ntax_name = "HST"', "HST"),
    ],
)
def test_the_tax_is_called_vat_only_where_it_is(tariff, place, name):
    assert plan_tax(plans(tariff("", place=place)), 0).name == name


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('number_fee.tollfree.monthly = "1"', "toll-free"),
        ('[[version]]\nvalid_from = 2026-05-01\naddon.fux.monthly = "1"', r"no \[addon.fux\]"),
        ("[[version]]\nvalid_from = 2026-05-01\nvat_percent = 120", "2026-05-01.*from 0 to 100"),
        ('[[version]]\nvalid_from = 2026-05-01\nline_fee.default.monthly = "-1"', "not a price"),
        ('addon.a.once = "1"\n[[version]]\nvalid_from = 2026-05-01\naddon.a.monthly = "1"', "bought once"),
        ('bundle.a = { minutes = 1, covers = "call", days = 3, pro_rata = true }', "renews monthly"),
    ],
)
def test_a_fee_that_cannot_work_is_refused(tariff, text, error):
    with pytest.raises(RaterError, match=error):
        plans(tariff(text))


def minutes(account, when):
    return [bucket.size / 60 for bucket in work_out(account, "a", local(when), Catalog()).buckets]


@pytest.mark.parametrize(("pro_rata", "first"), [("true", 47), ("false", 100)])
def test_a_bundle_is_given_by_the_day_where_the_tariff_says_so(tariff, pro_rata, first):
    plan = tariff(f'bundle.free = {{ minutes = 100, covers = "call", pro_rata = {pro_rata} }}')
    account = customer(plan, "2026-04-17T10:00", "a")
    assert (minutes(account, "2026-04-20"), minutes(account, "2026-05-01")) == ([first], [100])


def test_a_resized_bundle_and_a_changed_plan_give_each_size_for_its_days(tariff):
    def plan(size):
        bundle = 'covers = "call", pro_rata = true'
        addon = f'addon.more = {{ monthly = "1", max_units = 9, bundle = {{ minutes = 30, {bundle} }} }}'
        return tariff(f"bundle.free = {{ minutes = {size}, {bundle} }}\n{addon}", f"plan{size}")

    account = customer(plan(100), "2026-03-01", "a")
    add_addon(account, plans, "more", at_us=local("2026-03-01"))
    resize_addon(account, plans, "more", 4, at_us=local("2026-04-21"))
    change_plan(account, plans, plan(300), at_us=local("2026-04-16"))
    assert (minutes(account, "2026-04-10"), minutes(account, "2026-04-25")) == ([100, 30], [200, 60])


def test_a_number_pays_nothing_before_it_starts_or_if_it_ends_as_it_starts(tariff):
    account = customer(tariff(RENT), "2026-03-01", "a")
    set_numbers(account.lines["a"], [FREEPHONE], local("2026-04-01"))
    assert fees(account, "2026-04", begun_by="2026-04-01") == []
    end_line(account, plans, "a", at_us=local("2026-04-01"))
    assert fees(account, "2026-04") == []


def test_the_least_number_of_lines_is_not_billed_in_advance_of_the_accounts_start(tariff):
    account = customer(
        tariff('line_fee.default.monthly = "10"\ncontract.minimum_lines = 2'), "2026-04-01", "a"
    )
    assert fees(account, "2026-04", begun_by="2026-04-01") == []


def test_years_that_end_together_are_each_credited_once(tariff, invoicing):
    account = customer(tariff('line_fee.default.yearly = "365"'), "2026-01-01", "ab")
    for line in "ab":
        end_line(account, plans, line, at_us=local("2026-01-11"))
    january, february = (invoicing.close(account, Month(2026, n), local("2026-03-01")) for n in (1, 2))
    assert sorted(amount for _, amount in invoiced(january)) == ["-355.00", "-355.00", "365.00", "365.00"]
    assert invoiced(february) == []
