"""The [invoice] table of the settings."""

import re
from typing import Annotated

import msgspec


class InvoiceSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """Who issues the invoices. A closed invoice keeps a copy."""

    name: str = ""
    address: str = ""
    email: str = ""
    vat_number: str = ""
    bank_account: str = ""
    footer: str = ""
    payment_days: Annotated[int, msgspec.Meta(ge=0, le=365)] = 14
    number_prefix: str = "{year}-"  # each prefix counts from 1; {year} is the year of issue

    def __post_init__(self) -> None:
        # A final digit would run into the count, and two series could then give the same number.
        if not re.fullmatch(r"((\{year\}|[\w./ -]){0,30}(?<![0-9}]))", self.number_prefix):
            raise ValueError(
                "number_prefix may hold {year}, letters, digits and . / - _, and cannot end in a digit or "
                '{year}. Write it like "INV-{year}-".'
            )
