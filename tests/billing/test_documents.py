import csv
import io
import json
from decimal import Decimal

import pytest

from rater.billing.documents import write_invoice
from rater.billing.months import Month
from tests.support.archives import add, make_cdr
from tests.support.customers import TELFORT, customer

MARKUP, FORMULA = "<script>alert(1)</script>", "=1+1"


@pytest.fixture
def printed(archive, invoicing):
    add(
        archive,
        make_cdr("a", "0.1234", "2026-03-30T10:00:00Z", destination=FORMULA, quantity=61),
        make_cdr("b", None, "2026-03-31T10:00:00Z", number=MARKUP, reason="no price"),
    )
    invoice = invoicing.show(customer(TELFORT, address=MARKUP), Month(2026, 3))

    def print_as(file_format):
        stream = io.StringIO()
        write_invoice(stream, invoice, invoicing.charges(invoice), file_format)
        return stream.getvalue()

    return print_as


def test_json_itemises_calls_in_the_tariffs_time(printed):
    invoice = json.loads(printed("json"))
    assert invoice["total"] == "14.67"
    assert [(call["answer"], call["amount"], call["reason"]) for call in invoice["calls"]] == [
        ("2026-03-30T12:00:00+02:00", "0.1234", ""),
        ("2026-03-31T12:00:00+02:00", None, "no price"),
    ]


def test_csv_items_add_up_to_the_net_and_hold_no_formula(printed):
    rows = list(csv.DictReader(io.StringIO(printed("csv"))))
    totals = {row["kind"]: row["amount"] for row in rows if row["section"] == "total"}
    assert sum(Decimal(row["amount"]) for row in rows if row["section"] == "item") == Decimal("12.12")
    assert (totals["net"], totals["total"]) == ("12.12", "14.67")
    assert [(row["description"], row["note"]) for row in rows if row["section"] == "call"] == [
        ("'=1+1", ""),
        ("National", "no price yet"),
    ]


def test_html_shows_unrated_calls_and_keeps_text_as_text(printed):
    page = printed("html")
    assert "<script" not in page
    assert page.count("&lt;script&gt;") == 2
    for text in ("Draft invoice", "EUR 14.67", "1:01", ">unrated<", "Not in this total: 1 record"):
        assert text in page
