"""What the law wants on an invoice: the particulars of Article 226 of the EU's VAT Directive."""

from rater.billing.invoice import Invoice
from rater.billing.summary import is_of_release_1, taxes_of


def missing_particulars(invoice: Invoice) -> list[str]:
    """Each as a sentence that says how to supply it. Those about the issuer are the same for all accounts."""
    if is_of_release_1(invoice):
        return []
    issuer, account = invoice.issuer, invoice.account
    reverse_charge = invoice.tax_status == "reverse-charge"
    # A sales tax has no registration number that must be printed.
    is_taxed = any(tax.percent != "0" and tax.name.lower() != "sales tax" for tax in taxes_of(invoice))
    ours = {
        "name": issuer.name,
        "address": issuer.address,
        "vat_number": issuer.vat_number or not (is_taxed or reverse_charge),
        "exempt_note": issuer.exempt_note or invoice.tax_status != "exempt",
        "reverse_charge_note": issuer.reverse_charge_note or not reverse_charge,
    }
    theirs = {
        "legal_name": invoice.legal_name,
        "address": invoice.address,
        "country": invoice.country or not reverse_charge,
        "vat_number": invoice.vat_number or not reverse_charge,
    }
    later = "For later invoices, " if invoice.number else "Before you close, "  # a closed one is frozen
    return [
        *(
            f"the law requires your {_words(key)} on an invoice. {later}set {key} under [invoice]."
            for key, given in ours.items()
            if not given
        ),
        *(
            f"the law requires the customer's {_words(key)} on the invoice of {account}. "
            f"{later}run `rater account set {account} --{key.replace('_', '-')} ...`."
            for key, given in theirs.items()
            if not given
        ),
    ]


def _words(key: str) -> str:
    return key.replace("_", " ").replace("vat", "VAT")
