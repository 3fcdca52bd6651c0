"""An invoice as it is worked out and stored."""

from contextlib import suppress
from datetime import date
from fractions import Fraction
from typing import Literal

import msgspec

from rater.billing.settings import InvoiceSettings
from rater.errors import RaterError
from rater.ledger.account import TaxStatus
from rater.units.money import NANOS

INVOICE_FORMAT = 1

ItemKind = Literal[
    "subscription", "addon", "discount", "one-off", "usage", "late-usage", "correction", "charge", "credit",
    "rounding",
]  # fmt: skip
State = Literal["open", "paid", "overdue"]


class Item(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One row, in the plan's VAT basis."""

    kind: ItemKind
    description: str
    month: str  # that it pays for
    amount_nanos: int
    line: str = ""
    addon: str = ""  # with `line`, the thing that a fee is for; empty for the line itself
    first_day: date | None = None
    last_day: date | None = None
    units: int = 1  # of an add-on, or records of usage
    service: str = ""  # of usage, with its seconds, parts or bytes, and how many of them each bundle gave
    used: int = 0
    bundles: tuple[tuple[str, int], ...] = ()
    from_balance: bool = False  # the ledger has already debited it
    tax_nanos: int = 0  # and this with it
    prepaid_fee: bool = False  # it did so as the fee fell due; `Taken.fees` has those sums
    # For fees: what was held and when, but not its price. A fee is billed once for each key.
    key: str = ""
    refund_of: str = ""  # the key of the yearly fee whose unused days it credits
    reversal: bool = False  # takes back an earlier invoice's item with this key

    @property
    def is_shown(self) -> bool:
        """Free usage is, and fees of zero are not."""
        return bool(self.amount_nanos) or not self.key


class Coverage(msgspec.Struct, frozen=True, kw_only=True):
    """Which CDRs an invoice bills. The archive can give exactly those again at any later time."""

    start_us: int
    end_us: int
    as_of: int  # the archive's last seq
    since: int | None = None  # the previous invoice's `as_of`; later changes to earlier months are due now


class TaxLine(msgspec.Struct, frozen=True):
    name: str
    percent: str
    amount_nanos: int


class Totals(msgspec.Struct, frozen=True, kw_only=True):
    rounding_nanos: int  # from the sum of the items to whole cents
    net_nanos: int
    vat_nanos: int  # all taxes
    total_nanos: int
    # These three are stored as they were at closing. `finance.invoices` gives them as they are now.
    paid_nanos: int
    due_nanos: int
    credited_nanos: int = 0  # by credit notes, and by later invoices with a negative total


class Taken(msgspec.Struct, frozen=True, kw_only=True):
    """What the balance had been debited of an invoice before it was closed: amounts, and tax on them."""

    amount_nanos: int = 0
    tax_nanos: int = 0
    fees: dict[str, tuple[int, int]] = {}  # the part that is fees paid as they fell due, by month
    extras: int = 0  # how many one-off charges and credits it holds
    from_credit_nanos: int | None = None  # what prepaid credit pays of it, where fees stay off the balance
    elsewhere_nanos: int = 0  # debited for earlier months, which were billed elsewhere


class Invoice(msgspec.Struct, kw_only=True):
    format: int = INVOICE_FORMAT
    number: str = ""  # empty while the month is open
    issued: date | None = None
    pay_by: date | None = None
    issuer: InvoiceSettings
    account: str
    address: str
    email: str
    prepaid: bool
    month: str
    plan: str
    zone: str
    currency: str
    places: int
    vat_percent: str
    prices_include_vat: bool
    items: list[Item]  # with the fees of zero, so that a price set later is not charged for this month
    totals: Totals
    unrated: int
    coverage: Coverage
    assumed: list[Item] = []  # fees of earlier months that have no invoice here, and count as billed

    # Release 1's invoices lack the rest.
    legal_name: str = ""
    country: str = ""
    vat_number: str = ""
    tax_status: TaxStatus = ""
    taxes: list[TaxLine] = []  # at most two; none if exempt or reverse-charged
    credits: str = ""  # makes it a credit note for the invoice with this number; its amounts are negative
    reference: str = ""  # of a credit note, to make a repeat harmless
    posted: bool = False  # its fees and tax go on the balance
    taken: Taken | None = None
    fee_basis: str = ""  # lets the next invoice skip the fees of earlier months; see `unbilled.py`
    state: State | None = None  # of a closed invoice, now


def round_nanos(nanos: Fraction | int, places: int) -> int:
    """Half away from zero, so that a credit mirrors its charge."""
    unit: int = NANOS // 10**places
    parts, each = nanos.numerator, nanos.denominator
    whole = (2 * abs(parts) + unit * each) // (2 * unit * each) * unit
    return -whole if parts < 0 else whole


_decode = msgspec.json.Decoder(Invoice).decode
encode_invoice = msgspec.json.Encoder().encode  # JSON, as a sum may pass msgpack's 64 bits


def decode_invoice(body: bytes) -> Invoice:
    with suppress(msgspec.ValidationError):  # a newer format may have another shape
        if (invoice := _decode(body)).format <= INVOICE_FORMAT:
            return invoice
    fields = msgspec.json.decode(body)
    if fields["format"] > INVOICE_FORMAT:
        raise RaterError(f"invoice {fields.get('number')} was closed by a newer rater. Upgrade this one.")
    return msgspec.convert(fields, Invoice)
