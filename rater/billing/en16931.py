"""An invoice as EN 16931 data inside its PDF (Factur-X, ZUGFeRD). BT-n and BG-n are the standard's terms."""

import io
import re
from fractions import Fraction
from importlib.util import find_spec
from typing import Any

from babel import Locale

from rater.billing.invoice import Invoice
from rater.billing.months import Month
from rater.billing.summary import Row, Summary, apportion, grouped_rows, tax_note, taxes_of
from rater.units.money import NANOS, format_amount

_INVOICE, _CREDIT_NOTE = "380", "381"
_CREDIT_TRANSFER = "30"
_PIECES = "C62"
_RDF = b"http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def is_installed() -> bool:
    return find_spec("facturx") is not None


def en16931_warnings(invoice: Invoice) -> list[str]:
    """Only for those who have the extra, and so expect the data."""
    found = _obstacles(invoice) if is_installed() else []
    return [f"the PDF for {invoice.account} gets no EN 16931 data: {'; '.join(found)}."] if found else []


def _obstacles(invoice: Invoice) -> list[str]:
    """Why the standard cannot describe it. Data that a receiver would reject is worse than none."""
    issuer = invoice.issuer
    needs = {
        "the standard allows one tax": len(invoice.taxes) <= 1,
        f"the standard allows two decimals, and {invoice.currency} has more": invoice.places <= 2,
        "[invoice] has no name": issuer.name,
        "[invoice] has no country": _country(issuer.country, issuer.vat_number),
        "[invoice] has no vat_number": issuer.vat_number,
        "[invoice] has no registration, and its vat_number does not begin with a country": (
            not issuer.vat_number or _vat_id(issuer.vat_number) or issuer.registration
        ),
        "[invoice] has no note on why no tax is charged": tax_note(invoice) or not invoice.tax_status,
        "the account has no country": _country(invoice.country, invoice.vat_number),
        "the account has no VAT number": invoice.vat_number or invoice.tax_status != "reverse-charge",
    }
    return [obstacle for obstacle, met in needs.items() if not met]


def with_en16931(pdf: bytes, summary: Summary) -> bytes:
    import facturx

    # The library would ask a server to run the Schematron. Our tests run it themselves.
    xml = facturx.generate_cii_xml(_clean(_terms(summary)), level="en16931", check_schematron=False)
    hybrid: bytes = facturx.generate_from_binary(
        pdf, xml, flavor="factur-x", level="en16931", check_xsd=False, check_schematron=False, lang="en",
        afrelationship="alternative", xmp_compression=False,
    )  # fmt: skip
    return _with_readable_xmp(hybrid)


def _with_readable_xmp(pdf: bytes) -> bytes:
    """veraPDF's XMP parser wants rdf:RDF to declare its own prefix, which factur-x 7.8 leaves out."""
    from pypdf import PdfWriter

    writer, out = PdfWriter(clone_from=io.BytesIO(pdf), keep_initial_header=True), io.BytesIO()
    stream: Any = writer.root_object["/Metadata"]
    xmp = stream.get_data().replace(b"<rdf:RDF>", b'<rdf:RDF xmlns:rdf="%s">' % _RDF)
    stream.set_data(xmp.replace(b"<rdf:Description>", b'<rdf:Description rdf:about="">'))
    writer.write(out)
    return out.getvalue()


def _terms(summary: Summary) -> dict[str, Any]:
    invoice = summary.invoice
    issuer, totals, month = invoice.issuer, invoice.totals, Month.parse(invoice.month)
    sign = -1 if invoice.credits else 1  # a credit note's amounts are positive there

    def amount(nanos: int) -> str:
        return format_amount(sign * nanos, invoice.places)

    percent = "0" if invoice.tax_status else taxes_of(invoice)[0].percent
    category = {"exempt": "E", "reverse-charge": "AE", "": "Z" if percent == "0" else "S"}[invoice.tax_status]
    rows = _net_rows(invoice)
    discounts = [row for row in rows if row.kind == "discount" and sign * row.amount_nanos < 0]
    lines = [row for row in rows if row not in discounts]
    lines = lines or [Row("usage", "Nothing to bill", "", None, None, invoice.month, 1, 0)]
    return {
        "BT-1": invoice.number,
        "BT-2": invoice.issued,
        "BT-3": _CREDIT_NOTE if invoice.credits else _INVOICE,
        "BT-5": invoice.currency,
        "BT-9": invoice.pay_by,
        "BT-10": invoice.account,
        "BT-72": (last_day := month.first_day.replace(day=month.days)),
        "BT-73": month.first_day,
        "BT-74": last_day,
        "BT-81": _CREDIT_TRANSFER if issuer.bank_account and not invoice.credits else None,
        "BT-83": invoice.credits or invoice.number,
        "BT-84": issuer.bank_account.replace(" ", ""),
        "BG-1": [{"BT-22": issuer.footer}] * bool(issuer.footer.strip()),
        "BG-3": [{"BT-25": invoice.credits}] * bool(invoice.credits),
        "BG-4": {
            **_party(issuer.name, issuer.address, issuer.country, issuer.vat_number, issuer.email),
            "legal_identifier": issuer.registration,
            "tax_identifier": "" if _vat_id(issuer.vat_number) else issuer.vat_number,
        },
        "BG-7": {
            **_party(
                summary.customer_name, invoice.address, invoice.country, invoice.vat_number, invoice.email
            ),
            "legal_identifier": "" if _vat_id(invoice.vat_number) else invoice.vat_number,
        },
        "BG-25": [
            {"BT-126": str(n), "BT-151": category, "BT-152": percent, **_line(row, sign, invoice.places)}
            for n, row in enumerate(lines, 1)
        ],
        "BG-20": [
            {
                "amount": amount(-row.amount_nanos),
                "reason": row.description,
                "vat_category_code": category,
                "vat_rate": percent,
            }
            for row in discounts
        ],
        "BG-23": [
            {
                "BT-116": amount(totals.net_nanos),
                "BT-117": amount(totals.vat_nanos),
                "BT-118": category,
                "BT-119": percent,
                "BT-120": tax_note(invoice),
                "BT-121": "VATEX-EU-AE" if category == "AE" else None,
            }
        ],
        "BT-106": amount(sum(row.amount_nanos for row in lines)),
        "BT-107": amount(-sum(row.amount_nanos for row in discounts)) if discounts else None,
        "BT-109": amount(totals.net_nanos),
        "BT-110": amount(totals.vat_nanos),
        "BT-112": amount(totals.total_nanos),
        "BT-113": amount(totals.total_nanos - totals.due_nanos),
        "BT-115": amount(totals.due_nanos),
    }


def _net_rows(invoice: Invoice) -> list[Row]:
    """The standard knows only net prices, so gross rows share out the net sum."""
    rows, net_nanos = grouped_rows(invoice), invoice.totals.net_nanos
    gross_nanos = sum(row.amount_nanos for row in rows)
    if gross_nanos == net_nanos:
        return rows
    shares = [Fraction(row.amount_nanos * net_nanos, gross_nanos) for row in rows]
    amounts = apportion(shares, net_nanos, invoice.places)
    return [row._replace(amount_nanos=nanos) for row, nanos in zip(rows, amounts, strict=True)]


def _line(row: Row, sign: int, places: int) -> dict[str, Any]:
    nanos = sign * row.amount_nanos
    units = 1 if row.price_nanos is None else row.units
    # A price cannot be negative, but a quantity can. Where it has no exact unit price, it is for them all.
    is_exact = not nanos % (units * NANOS // 10**places)
    return {
        "BT-153": row.description or "Fee",
        "BT-154": row.detail,
        "BT-129": str(-units if nanos < 0 else units),
        "BT-130": _PIECES,
        "BT-146": format_amount(abs(nanos) // units if is_exact else abs(nanos), places),
        "BT-149": None if is_exact else str(units),
        "BT-131": format_amount(nanos, places),
        "BT-134": row.first_day,
        "BT-135": row.last_day,
    }


def _party(name: str, address: str, country: str, vat_number: str, email: str) -> dict[str, str]:
    lines = [line.strip() for line in address.splitlines() if line.strip()]
    return {
        "name": name,
        **dict(zip(("addr_l1", "addr_l2"), lines, strict=False)),
        "addr_l3": ", ".join(lines[2:]),
        "country_code": _country(country, vat_number),
        "vat_identifier": _vat_id(vat_number),
        "einvoicing_addr": email,
        "einvoicing_addr_schemeid": email and "EM",
    }


def _vat_id(number: str) -> str:
    """Empty unless it begins with a country, as the standard demands."""
    compact = re.sub(r"[\s.-]", "", number).upper()
    return compact if compact[:2] in ("EL", "XI") or _is_country(compact[:2]) else ""


def _country(country: str, vat_number: str) -> str:
    code = country or _vat_id(vat_number)[:2]
    return {"EL": "GR", "XI": "GB"}.get(code, code)


def _is_country(code: str) -> bool:
    return code.isalpha() and code in Locale("en").territories and code not in ("EU", "EZ", "UN", "ZZ")


def _clean(terms: Any) -> Any:
    """Without empty terms, and without the control characters that XML forbids."""
    if isinstance(terms, dict):
        return {key: _clean(value) for key, value in terms.items() if value}
    if isinstance(terms, list):
        return [*map(_clean, terms)]
    return _NOT_IN_XML.sub(" ", terms) if isinstance(terms, str) else terms
