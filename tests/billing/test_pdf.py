"""Page one, the PDF, and its EN 16931 data against the official Schematron."""

import io
import json
import sys
from decimal import Decimal
from importlib.resources import files
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from pypdf import PdfReader
from saxonche import PySaxonProcessor

from rater.billing import pdf
from rater.billing.documents import write_invoice
from rater.billing.invoice import round_nanos
from rater.billing.invoicing import Invoicing
from rater.billing.months import Month
from rater.billing.particulars import missing_particulars
from rater.billing.settings import InvoiceSettings
from rater.billing.summary import Summary, apportion
from rater.errors import RaterError
from rater.ledger.account import Tax
from rater.units.money import NANOS
from tests.support.archives import add, make_cdr
from tests.support.customers import customer, local, plans

ISSUER = InvoiceSettings(
    name="Example Telecom B.V.",
    address="Voorbeeldstraat 1\n1234 AB Amsterdam",
    email="billing@example.com",
    vat_number="NL 0000.99998.B57",
    bank_account="NL91 ABNA 0417 1643 00",
)
BUYER = {"legal_name": "Acme GmbH", "address": "Weg 1\nBerlin", "country": "DE", "vat_number": "DE123456789"}
GROSS = "prices_include_vat = true"
TWO_TAXES = [Tax("GST", Decimal(5)), Tax("QST", Decimal("9.975"))]
CLOSING_US = local("2026-04-01T08:00")


@pytest.fixture
def invoicing(archive):
    return Invoicing(archive, plans, ISSUER)


@pytest.fixture
def close(archive, invoicing, tmp_path):
    """Eight seats at 19.95, and three calls of 1.0049 in three classes: 162.61 in all."""

    def closed(settings="", currency="EUR", seat="19.95", **fields):
        plan = tmp_path / "seats.toml"
        plan.write_text(
            f'country = "NL"\ncurrency = "{currency}"\nvat_percent = 21\n{settings}\n'
            f'rate = [{{ to = "any", per_minute = 1 }}]\n'
            f'line_fee.default = {{ label = "Seat", monthly = "{seat}" }}'
        )
        calls = [
            make_cdr("a", "1.0049", line="a", quantity=125, bundles={"free|a|2026-03": 60}),
            make_cdr(
                "b", "1.0049", destination_class="mobile", number="+31612345678", destination="+31612345678"
            ),
            make_cdr("c", "1.0049", destination_class="international"),
            make_cdr("d", "0", line="b", quantity=60, bundles={"free|b|2026-03": 60}),
        ]
        add(archive, *(replace(call, currency=currency) for call in calls))
        account = customer(str(plan), lines="abcdefgh", **BUYER | fields)
        return invoicing.close(account, Month(2026, 3), CLOSING_US)

    return closed


@pytest.fixture
def made(invoicing):
    def make(invoice, itemise="full", **more):
        content, warnings = pdf.invoice_pdf(invoice, invoicing.charges(invoice), itemise, **more)
        reader = PdfReader(io.BytesIO(content))
        return [" ".join(page.extract_text().split()) for page in reader.pages], reader, warnings

    return make


def printed(invoicing, invoice, file_format, itemise="full"):
    stream = io.StringIO()
    write_invoice(stream, invoice, invoicing.charges(invoice), file_format, itemise)
    return stream.getvalue()


def test_page_one_has_the_total_the_date_grouped_fees_and_use_by_class(close, made):
    (first, calls), _, warnings = made(close(legal_name="Ελληνική Ёлка Łódź {nb}"))
    for text in (
        "Ελληνική Ёлка Łódź {nb}", "Germany", "VAT number DE123456789", "Total EUR 196.76",
        "Due date 2026-04-15", "8 19.95 159.60", "3 min 5 s; 2 min from free", "VAT 21% 34.15", "Page 1 of 2",
    ):  # fmt: skip
        assert text in first
    assert "1.0049" not in first
    assert (calls.count("1.0049"), warnings) == (3, [])


@pytest.mark.parametrize(
    ("currency", "seat", "amounts"),
    [
        ("EUR", "19.95", ["159.60", "1.01", "1.00", "1.00"]),
        ("JPY", "1995", ["15960", "1", "1", "1"]),
        ("KWD", "1.995", ["15.960", "1.005", "1.005", "1.005"]),
    ],
)
def test_rows_have_the_currencys_decimals_and_add_up(close, invoicing, currency, seat, amounts):
    shown = json.loads(printed(invoicing, close(currency=currency, seat=seat), "json"))
    assert [row["amount"] for row in shown["summary"]] == amounts
    assert sum(map(Decimal, amounts)) == Decimal(shown["net"])


@given(st.lists(st.integers(-5 * NANOS, 5 * NANOS)), st.sampled_from([0, 2, 3]))
def test_rounded_rows_make_the_rounded_sum_and_none_is_a_whole_unit_off(shares, places):
    rounded = apportion(shares, round_nanos(sum(shares), places), places)
    assert sum(rounded) == round_nanos(sum(shares), places)
    assert all(abs(old - new) < NANOS // 10**places for old, new in zip(shares, rounded, strict=True))


def test_gross_prices_without_their_tax_still_add_up(close):
    totals = Summary(close(GROSS, tax_status="exempt")).totals
    assert [total[:2] for total in totals] == [
        ("Tax in the prices above", "-28.22"), ("Net", "134.39"), ("Total", "134.39"),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("fields", "texts"),
    [
        ({"taxes": TWO_TAXES}, ["GST", "8.13", "QST", "16.22"]),
        ({"tax_status": "reverse-charge"}, ["Reverse charge", "Acme GmbH", "DE123456789"]),
        ({"tax_status": "exempt", "discount_percent": Decimal(10)}, ["exempt from tax", "-16.26", "146.35"]),
    ],
)
def test_every_format_shows_the_customers_tax(close, invoicing, made, fields, texts):
    invoice = close(**fields)
    for page in (
        *(printed(invoicing, invoice, each) for each in ("json", "csv", "html")),
        made(invoice)[0][0],
    ):
        assert [text for text in texts if text not in page] == []
        assert "VAT 21" not in page


def test_calls_can_be_masked_or_left_out(close, invoicing, made):
    invoice = close()
    for page in (
        made(invoice, "masked")[0][1],
        *(printed(invoicing, invoice, f, "masked") for f in ("csv", "html")),
    ):
        assert "+31612345xxx" in page
        assert "678" not in page.replace("DE123456789", "")
    assert len(made(invoice, "none")[0]) == 1
    assert json.loads(printed(invoicing, invoice, "json", "none"))["calls"] == []


def test_too_many_calls_are_left_out_and_both_sides_are_told(close, made, monkeypatch):
    monkeypatch.setattr(pdf, "MOST_CALLS", 3)
    (page,), _, (warning,) = made(close())
    assert "The 4 records of usage are too many" in page
    assert "at most 3" in warning


def test_a_character_that_no_font_has_is_named_and_not_dropped(close, made):
    invoice = close(legal_name="東 თბილისი Ltd")
    pages, _, (warning,) = made(invoice, "none")
    assert "[U+6771] თბილისი Ltd" in pages[0]
    assert "東" in warning
    with pytest.raises(RaterError, match=r"font_file: /none\.ttf"):
        made(invoice, font_file="/none.ttf")


def test_text_that_is_longer_than_a_page_goes_on_over_the_next(close, made):
    invoice = close(legal_name="W" * 200)
    pages, _, _ = made(replace(invoice, issuer=replace(ISSUER, footer="Terms\n" * 120)), "none")
    assert (pages[0].count("W") - 1, "".join(pages).count("Terms")) == (200, 120)  # one is in "Weg"


def test_without_the_extra_the_pdf_is_plain_and_nothing_is_said(close, made, monkeypatch):
    monkeypatch.setitem(sys.modules, "facturx", None)
    pages, reader, warnings = made(close(country="", vat_number=""))
    assert ("EUR 196.76" in pages[0], dict(reader.attachments), warnings) == (True, {}, [])


def test_what_the_law_requires_is_named_when_it_is_missing(close):
    invoice = close()
    assert missing_particulars(invoice) == []
    bare = replace(invoice, issuer=replace(ISSUER, vat_number=""), legal_name="", vat_number="")
    ours, theirs = missing_particulars(bare)
    assert "your VAT number" in ours
    assert "rater account set acme --legal-name" in theirs
    assert "customer's VAT number" in missing_particulars(replace(bare, tax_status="reverse-charge"))[-1]


@pytest.fixture(scope="module")
def broken_rules():
    stylesheet = files("facturx") / "xsd_and_schematron/facturx-en16931/FACTUR-X_EN16931.xslt"
    with PySaxonProcessor(license=False) as saxon:
        schematron = saxon.new_xslt30_processor().compile_stylesheet(stylesheet_file=str(stylesheet))

        def check(xml):
            report = ElementTree.fromstring(
                schematron.transform_to_string(xdm_node=saxon.parse_xml(xml_text=xml))
            )
            assert report.findall("{*}fired-rule")
            found = [*report.findall("{*}failed-assert"), *report.findall("{*}successful-report")]
            return ["".join(each.itertext()).strip() for each in found]

        yield check


@pytest.fixture
def embedded(made, broken_rules):
    def terms(invoice):
        _, reader, warnings = made(invoice, "none")
        xml = reader.attachments["factur-x.xml"][0].decode()
        assert (broken_rules(xml), warnings) == ([], [])
        assert broken_rules(
            xml.replace("<ram:GrandTotalAmount>", "<ram:GrandTotalAmount>1").replace(">1-", ">1")
        )
        xmp = reader.trailer["/Root"]["/Metadata"].get_data()
        assert b"<pdfaid:part>3<" in xmp
        assert b"<rdf:RDF xmlns:rdf=" in xmp
        assert reader.trailer["/Root"]["/OutputIntents"]
        root = ElementTree.fromstring(xml)
        return lambda *names: [root.findtext(f".//{{*}}{name}") for name in names]

    return terms


@pytest.mark.parametrize(
    ("settings", "fields", "expected"),
    [
        ("", {}, ["S", "162.61", "196.76"]),
        (GROSS, {}, ["S", "134.39", "162.61"]),
        ("", {"discount_percent": Decimal(10)}, ["S", "146.35", "177.08"]),
        (GROSS, {"discount_percent": Decimal(10)}, ["S", "120.95", "146.35"]),
        ("", {"discount_percent": Decimal(100)}, ["S", "0.00", "0.00"]),
        ("", {"tax_status": "exempt", "vat_number": ""}, ["E", "162.61", "162.61"]),
        (GROSS, {"tax_status": "reverse-charge"}, ["AE", "134.39", "134.39"]),
        ("", {"taxes": [Tax("VAT", Decimal(0))], "legal_name": "<a> & \x0b b"}, ["Z", "162.61", "162.61"]),
        ("", {"currency": "JPY", "seat": "1995"}, ["S", "15963", "19315"]),
    ],
)
def test_the_data_passes_the_official_schematron(close, embedded, settings, fields, expected):
    terms = embedded(close(settings, **fields))
    assert terms("CategoryCode", "TaxBasisTotalAmount", "GrandTotalAmount") == expected


def test_a_part_paid_invoice_says_what_is_left(close, embedded, made):
    invoice = close()
    totals = replace(invoice.totals, paid_nanos=100 * NANOS, due_nanos=96_760_000_000)
    invoice = replace(invoice, totals=totals, state="overdue")
    assert embedded(invoice)("TotalPrepaidAmount", "DuePayableAmount") == ["100.00", "96.76"]
    page = made(invoice)[0][0]
    assert all(text in page for text in ("Overdue", "Paid 100.00", "Please pay EUR 96.76"))


def test_a_credit_note_names_its_invoice(close, invoicing, embedded, made):
    invoice = close()
    note = invoicing.credit("acme", invoice.number, 121 * NANOS, "Too many seats", "r", CLOSING_US)
    terms = embedded(note)("TypeCode", "IssuerAssignedID", "TaxBasisTotalAmount", "GrandTotalAmount")
    assert terms == ["381", invoice.number, "100.00", "121.00"]
    (page,), _, _ = made(note)
    assert all(text in page for text in ("Credit note", f"Corrects invoice {invoice.number}", "EUR -121.00"))
    assert "Please pay" not in page


def test_an_invoice_that_refunds_more_than_it_bills_passes_too(close, embedded):
    invoice = close()
    totals = replace(
        invoice.totals, **{key: -getattr(invoice.totals, key) for key in invoice.totals.__struct_fields__}
    )
    items = [replace(item, amount_nanos=-item.amount_nanos) for item in invoice.items]
    terms = embedded(replace(invoice, items=items, totals=totals))
    assert terms("TypeCode", "BilledQuantity", "GrandTotalAmount") == ["380", "-8", "-196.76"]


def test_an_issuer_whose_tax_number_has_no_country_gives_its_registration(close, embedded):
    issuer = replace(ISSUER, vat_number="51 824 753 556", country="AU", registration="004 085 616")
    invoice = replace(close(), issuer=issuer, vat_number="123456")
    assert embedded(invoice)("CountryID") == ["AU"]


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"taxes": TWO_TAXES}, "one tax"),
        ({"currency": "KWD"}, "two decimals"),
        ({"country": "", "vat_number": ""}, "no country"),
    ],
)
def test_what_the_standard_cannot_hold_gets_a_plain_pdf_and_a_warning(close, made, fields, why):
    _, reader, (warning,) = made(close(**fields), "none")
    assert why in warning
    assert not reader.attachments
