"""An invoice works out the fees of past months again only when something they rest on has changed."""

import pytest
from msgspec.structs import replace

from rater.billing import invoicing as invoicing_module
from rater.billing import unbilled
from rater.billing.changes import add_addon, end_line
from rater.billing.draft import Funds
from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.billing.settings import InvoiceSettings
from rater.billing.standing import Standing
from rater.ledger.account import Line
from rater.tariff.catalog import Catalog
from tests.support.customers import customer, local

FIRST = Month(2024, 1)
PLAN = """currency = "EUR"
country = "NL"
{}
[line_fee.default]
monthly = "10.00"
[addon.fax]
monthly = "2.00"
[[rate]]
name = "All"
to = "+31"
per_minute = "0.10"
"""


@pytest.fixture
def worked_out(monkeypatch):
    months, month_fees = [], unbilled.MonthFees
    monkeypatch.setattr(unbilled, "MonthFees", lambda *given: months.append(given[2]) or month_fees(*given))
    return months


@pytest.mark.parametrize("change", ["none", "line ends", "line begins", "add-on", "tariff"])
def test_a_backdated_change_is_billed_although_past_months_are_skipped(
    archive, tmp_path, monkeypatch, worked_out, change
):
    plan, month = tmp_path / "plan.toml", FIRST.plus(20)
    plan.write_text(PLAN.format(""))
    plans = Catalog().get
    account = customer(str(plan), "2024-01-10", "a")
    invoicing = Invoicing(archive, plans, InvoiceSettings())
    for earlier in FIRST.until(month):
        invoicing.close(account, earlier, local("2026-12-01"))

    if change == "line ends":
        end_line(account, plans, "a", at_us=local("2024-06-01"))
    elif change == "line begins":
        account.lines["hall"] = Line(name="hall", start_us=local("2024-06-01"))
    elif change == "add-on":
        add_addon(account, plans, "fax", at_us=local("2024-06-01"), line="a")
    elif change == "tariff":
        plan.write_text(PLAN.format("[contract]\nminimum_lines = 2"))
        invoicing = Invoicing(archive, Catalog().get, InvoiceSettings())
    worked_out.clear()
    draft = invoicing.show(account, month)
    assert min(worked_out) == (month.plus(-1) if change == "none" else FIRST)
    assert any(item.month == "2024-07" for item in draft.items) == (change != "none")

    closed = invoicing.close(account, month, local("2026-12-01"))
    worked_out.clear()
    following = invoicing.show(account, month.plus(1))
    assert min(worked_out) == month
    monkeypatch.setattr(unbilled.FeeHistory, "_basis", lambda *_: "")
    assert invoicing.show(account, month.plus(1)) == replace(following, fee_basis="")
    assert closed.items == draft.items


def test_a_closed_invoice_is_shown_without_reading_the_others(archive, tmp_path, monkeypatch):
    plan = tmp_path / "plan.toml"
    plan.write_text(PLAN.format(""))
    account = customer(str(plan), "2024-01-01", "a")
    invoicing = Invoicing(archive, Catalog().get, InvoiceSettings())
    closed = [invoicing.close(account, month, local("2026-12-01")) for month in FIRST.until(FIRST.plus(3))]
    read, decode = [], invoicing_module.decode_invoice
    monkeypatch.setattr(invoicing_module, "decode_invoice", lambda body: read.append(body) or decode(body))
    assert invoicing.show(account, FIRST.plus(1), Funds(Standing(last_invoiced="2024-03"))) == closed[1]
    assert len(read) == 1
