"""The [invoice] and [billing] tables of the settings."""

import re
from typing import Annotated, Literal

import msgspec

Itemise = Literal["full", "masked", "none"]


class InvoiceSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """Who issues the invoices. A closed invoice keeps a copy."""

    name: str = ""
    address: str = ""
    email: str = ""
    vat_number: str = ""
    country: str = ""  # ISO code
    registration: str = ""  # in the trade register
    bank_account: str = ""
    footer: str = ""
    payment_days: Annotated[int, msgspec.Meta(ge=0, le=365)] = 14
    number_prefix: str = "{year}-"  # each prefix counts from 1; {year} is the year of issue
    exempt_note: str = "This supply is exempt from tax."
    reverse_charge_note: str = "Reverse charge: the customer accounts for the VAT."

    # These two are taken from the settings of today, and not from the copy.
    itemise: Itemise = "full"  # in HTML and PDF
    font_file: str = ""  # for a script that the PDF's own fonts lack

    def __post_init__(self) -> None:
        self.country = self.country.upper()
        if not re.fullmatch("([A-Z]{2})?", self.country):
            raise ValueError('country must be a code of two letters, like "NL".')
        # A final digit would run into the count, and two series could then give the same number.
        if not re.fullmatch(r"((\{year\}|[\w./ -]){0,30}(?<![0-9}]))", self.number_prefix):
            raise ValueError(
                "number_prefix may hold {year}, letters, digits and . / - _, and cannot end in a digit or "
                '{year}. Write it like "INV-{year}-".'
            )


class BillingSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    post_fees_from: str = ""  # a month or "always"; empty keeps fees and tax off the balance
    fee_warning_days: Annotated[int, msgspec.Meta(ge=0, le=28)] = 5
    suspend_after_days: Annotated[int, msgspec.Meta(ge=0, le=3650)] | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"|always|(19[7-9][0-9]|2[01][0-9][0-9])-(0[1-9]|1[0-2])", self.post_fees_from):
            raise ValueError('post_fees_from must be "always" or a month, like "2027-01"')

    @property
    def first_month(self) -> str:
        return "1970-01" if self.post_fees_from == "always" else self.post_fees_from

    def posts(self, month: str) -> bool:
        return bool(self.post_fees_from) and month >= self.first_month
