from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rater.billing.changes import add_addon, change_plan, end_addon, end_line, resize_addon
from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.billing.settings import InvoiceSettings
from rater.errors import ConflictError, NotFoundError
from rater.ledger.account import Line
from rater.records.archive import Archive
from rater.records.settings import RecordsSettings
from rater.tariff.catalog import Catalog
from rater.units.money import format_amount
from rater.units.times import DAY_US
from tests.support.archives import add, make_cdr, records_settings  # noqa: F401
from tests.support.customers import FONBOX_12, FONBOX_24, TELFORT, customer, local, plans, variant_of

MARCH, APRIL, MAY, JUNE = (Month(2026, number) for number in (3, 4, 5, 6))
LATER = local("2026-12-01")
NO_FEES = "allbest/per-minute"


def rows(invoice):
    return [(item.kind, format_amount(item.amount_nanos)) for item in invoice.items if item.is_shown]


def itemised(invoicing, invoice):
    return [(charge.kind, charge.cdr.id) for charge in invoicing.charges(invoice)]


def test_a_closed_invoice_never_changes_and_the_next_carries_the_difference(archive, invoicing):
    account = customer(NO_FEES)
    add(archive, make_cdr("wrong", "5"), make_cdr("unrated", None), make_cdr("theirs", "7"))
    march = invoicing.close(account, MARCH, LATER)
    calls = list(invoicing.charges(march))
    add(
        archive,
        make_cdr("late", "1"),
        make_cdr("wrong", "4", revision=1),
        make_cdr("wrong", "3", revision=2),
        make_cdr("unrated", "0.50", revision=1),
        make_cdr("theirs", "7", revision=1, account="bolt"),
        make_cdr("april", "2", "2026-04-02"),
    )
    account.address = "Elsewhere"
    assert invoicing.show(account, MARCH) == invoicing.close(account, MARCH, LATER) == march
    assert list(invoicing.charges(march)) == calls
    assert rows(invoicing.show(account, MAY)) == []

    april = invoicing.close(account, APRIL, LATER)
    assert rows(april) == [("usage", "2.00"), ("correction", "-8.50"), ("late-usage", "1.00")]
    assert format_amount(april.totals.total_nanos) == "-6.66"
    assert itemised(invoicing, april) == [
        ("usage", "april"), ("withdrawn", "wrong"), ("withdrawn", "theirs"),
        ("late", "late"), ("corrected", "wrong"), ("corrected", "unrated"),
    ]  # fmt: skip
    assert rows(invoicing.show(account, MAY)) == []


def test_numbers_have_no_gaps_or_repeats_when_many_close_at_once(records_settings, tmp_path):  # noqa: F811
    accounts = [customer(TELFORT, name=f"account{n}") for n in range(6)]

    def close(account):
        own = Archive(records_settings, tmp_path)
        invoice = Invoicing(own, plans, InvoiceSettings(number_prefix="R{year}/")).close(
            account, MARCH, LATER
        )
        own.close()
        return invoice.account, invoice.number

    with ThreadPoolExecutor(6) as pool:
        closed = set(pool.map(close, [account for account in accounts for _ in range(3)]))
    assert sorted(number for _, number in closed) == [f"R2026/0000{n}" for n in range(1, 7)]


@pytest.mark.parametrize("records_settings", ["sqlite"], indirect=True)
class TestRules:
    def test_each_year_of_issue_counts_from_one(self, invoicing):
        account = customer(TELFORT)
        days = {MARCH: "2026-12-31T23:59", APRIL: "2027-01-01T00:00", MAY: "2027-01-02"}
        closed = [invoicing.close(account, month, local(day)) for month, day in days.items()]
        assert [invoice.number for invoice in closed] == ["2026-00001", "2027-00001", "2027-00002"]
        assert str(closed[0].pay_by) == "2027-01-14"
        assert invoicing.closed("acme") == closed
        assert invoicing.closed(month=APRIL) == [closed[1]]

    def test_a_month_that_is_not_over_closes_only_on_request(self, invoicing):
        account, today = customer(TELFORT), local("2026-03-31T23:59")
        with pytest.raises(ConflictError, match="not over"):
            invoicing.close(account, MARCH, today)
        assert invoicing.close(account, MARCH, today, early=True).number == "2026-00001"
        with pytest.raises(ConflictError, match="not begun"):
            invoicing.close(account, APRIL, today, early=True)

    def test_no_month_with_fees_is_skipped_unless_it_was_billed_elsewhere(self, invoicing):
        account = customer(FONBOX_24)
        with pytest.raises(ConflictError, match="something to bill for 2026-03"):
            invoicing.close(account, APRIL, LATER)
        assert rows(invoicing.close(account, APRIL, LATER, first=True)) == [("subscription", "37.70")]
        with pytest.raises(ConflictError, match="has 2026-05 open"):
            invoicing.close(account, JUNE, LATER, first=True)
        assert rows(invoicing.show(account, MAY)) == [("subscription", "37.70")]
        with pytest.raises(NotFoundError, match="goes on 2026-05"):
            invoicing.show(account, MARCH)

    @pytest.mark.parametrize("when", ["2026-03-05", "2026-04-05"])
    def test_only_months_without_usage_are_skipped(self, archive, invoicing, when):
        quiet, busy = customer(NO_FEES, "2025-01-01", name="quiet"), customer(NO_FEES)
        for account in (quiet, busy):
            invoicing.close(account, MARCH, LATER)
        add(archive, make_cdr("a", when=when))
        assert invoicing.close(quiet, MAY, LATER).number
        with pytest.raises(ConflictError, match="has 2026-04 open"):
            invoicing.close(busy, MAY, LATER)

    def test_days_paid_in_advance_are_refunded_when_the_line_ends(self, invoicing):
        account = customer(FONBOX_24, lines="a")
        invoicing.close(account, MARCH, LATER)
        end_line(account, plans, "a", at_us=local("2026-04-16"), override=True)
        assert rows(invoicing.close(account, APRIL, LATER)) == [
            ("subscription", "-37.70"),
            ("subscription", "18.85"),
        ]
        assert rows(invoicing.show(account, MAY)) == []

    def test_a_backdated_add_on_goes_on_the_next_invoice(self, invoicing):
        account = customer(TELFORT, lines="a")
        invoicing.close(account, MARCH, LATER)
        add_addon(account, plans, "blackberry", at_us=local("2026-03-01"))
        shown = [(item.month, item.kind) for item in invoicing.show(account, APRIL).items if item.is_shown]
        assert shown == [("2026-03", "addon"), ("2026-04", "subscription"), ("2026-04", "addon")]

    def test_a_first_line_does_not_undo_the_months_billed_without_one(self, invoicing):
        account = customer(TELFORT)
        invoicing.close(account, MARCH, LATER)
        account.lines["a"] = Line(name="a", start_us=local("2026-04-01"))
        assert rows(invoicing.show(account, APRIL)) == [("subscription", "12.00")]

    def test_a_new_price_does_not_reach_back_into_closed_months(self, archive, invoicing, tmp_path):
        account = customer(variant_of(NO_FEES, tmp_path, ""), "2026-01-01")
        invoicing.close(account, MARCH, LATER)
        variant_of(NO_FEES, tmp_path, '[line_fee.default]\nlabel = "Line"\nmonthly = "5"\nonce = "20"')
        april = Invoicing(archive, Catalog().get, InvoiceSettings()).show(account, APRIL)
        assert rows(april) == [("subscription", "5.00")]

    def test_a_retired_tariff_holds_up_no_later_invoice(self, archive, invoicing, tmp_path):
        account = customer(variant_of(TELFORT, tmp_path, ""))
        change_plan(account, plans, TELFORT, at_us=local("2026-04-01"))
        for month in (MARCH, APRIL):
            invoicing.close(account, month, LATER)
        (tmp_path / "variant.toml").unlink()
        may = Invoicing(archive, Catalog().get, InvoiceSettings()).show(account, MAY)
        assert rows(may) == [("subscription", "12.00")]


CHANGES = {
    "add": lambda account, at_us: add_addon(account, plans, "eu-number", at_us=at_us),
    "grow": lambda account, at_us: resize_addon(account, plans, "eu-number", 3, at_us=at_us),
    "drop": lambda account, at_us: end_addon(account, plans, "eu-number", at_us=at_us),
    "upgrade": lambda account, at_us: change_plan(account, plans, FONBOX_12, at_us=at_us),
    "leave": lambda account, at_us: end_line(account, plans, "a", at_us=at_us, override=True),
}


@settings(max_examples=40)
@given(st.lists(st.tuples(st.sampled_from([*CHANGES, "close", "call"]), st.integers(0, 120)), max_size=12))
def test_when_months_are_closed_does_not_change_what_is_billed_in_all(tmp_path_factory, steps):
    archives = [Archive(RecordsSettings(), tmp_path_factory.mktemp("archive")) for _ in range(2)]
    as_it_goes, at_the_end = (Invoicing(one, plans, InvoiceSettings()) for one in archives)
    account, months = customer(FONBOX_24, lines="a"), MARCH.until(Month(2026, 9))
    to_close = months[:-1]
    for revision, (step, day) in enumerate(steps):
        at_us = account.start_us + day * DAY_US
        if step == "close" and to_close:
            as_it_goes.close(account, to_close.pop(0), LATER)
        elif step == "call":
            for one in archives:
                add(
                    one, make_cdr(f"c{day % 2}", str(day), answer_us=at_us, revision=revision, currency="PLN")
                )
        elif step in CHANGES:
            try:
                CHANGES[step](account, at_us)
            except ConflictError:
                continue

    def billed(invoicing):
        return sum(invoicing.close(account, month, LATER).totals.total_nanos for month in months)

    assert billed(as_it_goes) == billed(at_the_end)
    for one in archives:
        one.close()


@pytest.mark.parametrize("prefix", ["{year}", "A1", "{month}-", "<b>"])
def test_a_prefix_that_could_repeat_a_number_is_refused(prefix):
    with pytest.raises(msgspec.ValidationError, match="number_prefix"):
        msgspec.convert({"number_prefix": prefix}, InvoiceSettings)
