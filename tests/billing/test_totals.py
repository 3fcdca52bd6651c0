"""From an invoice's items to its total. The sums are worked out in the comments."""

import pytest

from rater.billing.documents import invoice_object
from rater.billing.months import Month
from tests.support.archives import add, make_cdr
from tests.support.customers import customer, variant_of


@pytest.mark.parametrize(
    ("gross", "usage", "totals"),
    [
        # 21% of 0.07 is 0.0147, and of the unrounded 0.0749 it would be 0.0157.
        (False, "0.0749", ("-0.0049", "0.07", "0.01", "0.08")),
        # 21% of 0.12 is 0.0252, and of the unrounded 0.115 it would be 0.0242.
        (False, "0.115", ("0.005", "0.12", "0.03", "0.15")),
        # The VAT in 0.14 is 0.0243, and in the unrounded 0.1449 it would be 0.0251.
        (True, "0.1449", ("-0.0049", "0.12", "0.02", "0.14")),
        (True, "121", ("0.00", "100.00", "21.00", "121.00")),
    ],
)
def test_vat_is_taken_on_the_rounded_sum(archive, invoicing, tmp_path, gross, usage, totals):
    plan = variant_of("allbest/per-minute", tmp_path, f"prices_include_vat = {str(gross).lower()}")
    add(archive, make_cdr("call", usage))
    invoice = invoice_object(invoicing.show(customer(plan), Month(2026, 3)))
    assert tuple(invoice[key] for key in ("rounding", "net", "vat", "total")) == totals


def test_the_tax_is_that_of_the_months_last_moment(archive, invoicing, tmp_path):
    rise = (
        "prices_include_vat = false\n[[version]]\nvalid_from = 2026-03-31T23:59:59.999999\nvat_percent = 50"
    )
    add(archive, make_cdr("call", "10"))
    invoice = invoicing.show(customer(variant_of("allbest/per-minute", tmp_path, rise)), Month(2026, 3))
    assert invoice_object(invoice)["total"] == "15.00"


def test_a_row_of_usage_adds_up_its_seconds_and_bundles_and_leaves_out_what_is_unrated(archive, invoicing):
    calls = [make_cdr(name, "1", quantity=90, bundles={"pool||2026-03": 20}) for name in "ab"]
    add(archive, *calls, make_cdr("c", None), make_cdr("d", None))
    invoice = invoicing.show(customer("allbest/per-minute"), Month(2026, 3))
    rows = [(item.service, item.used, item.bundles) for item in invoice.items if item.kind == "usage"]
    assert (rows, invoice.unrated) == ([("call", 180, (("pool", 40),))], 2)
