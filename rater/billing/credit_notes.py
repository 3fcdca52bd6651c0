"""A credit note: an invoice with negative amounts that names the one it corrects."""

from fractions import Fraction

from msgspec.structs import replace

from rater.billing.invoice import Invoice, Item, Taken, TaxLine, Totals, round_nanos
from rater.errors import ConflictError, FieldError
from rater.units.money import format_amount


def credit_note(invoice: Invoice, earlier: list[Invoice], nanos: int | None, reason: str) -> Invoice:
    """For `nanos` of the invoice's total, or all that its `earlier` credit notes have left."""
    places = invoice.places
    left_nanos = sum(each.totals.total_nanos for each in (invoice, *earlier))
    if left_nanos <= 0:
        raise ConflictError(f"nothing is left to credit of invoice {invoice.number}.")
    nanos = left_nanos if nanos is None else nanos
    if nanos > left_nanos or nanos != round_nanos(nanos, places):
        raise FieldError(
            "amount",
            f"it can be at most {format_amount(left_nanos, places)}, with {places} decimals at most.",
        )
    # Each tax by its share of what is left, so that the last credit note takes back exactly the rest.
    own = invoice.taxes if invoice.taken else [TaxLine("VAT", invoice.vat_percent, invoice.totals.vat_nanos)]
    taxes = []
    for n, tax in enumerate(own):
        tax_nanos = tax.amount_nanos + sum(note.taxes[n].amount_nanos for note in earlier)
        taxes.append(replace(tax, amount_nanos=-round_nanos(Fraction(tax_nanos * nanos, left_nanos), places)))
    tax_nanos = sum(tax.amount_nanos for tax in taxes)
    net_nanos = -nanos - tax_nanos
    description = f"Credit on invoice {invoice.number}" + (f": {reason}" if reason else "")
    return replace(
        invoice,
        number="",
        credits=invoice.number,
        prices_include_vat=False,
        items=[Item(kind="credit", description=description, month=invoice.month, amount_nanos=net_nanos)],
        totals=Totals(
            rounding_nanos=0,
            net_nanos=net_nanos,
            vat_nanos=tax_nanos,
            total_nanos=-nanos,
            paid_nanos=0,
            due_nanos=-nanos,
        ),
        taxes=taxes,
        unrated=0,
        coverage=replace(invoice.coverage, end_us=invoice.coverage.start_us, since=None),
        assumed=[],
        taken=Taken(),
    )
