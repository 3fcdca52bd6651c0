"""Where an account stands with its payments, fees and invoices. It is kept in the wallet, beside the balance.

    balance = paid in - what invoices have booked - what was billed elsewhere - what is not yet invoiced

Which payment settles which invoice is never stored. `Standing.settle` works it out, so that reversing a
payment or crediting an invoice needs no undoing.
"""

from typing import NamedTuple

import msgspec

from rater.billing.invoice import Item, State
from rater.errors import RaterError
from rater.ledger.wallet import Wallet

STANDING_FORMAT = 1


class Receivable(msgspec.Struct, kw_only=True, omit_defaults=True):
    """A closed invoice."""

    number: str
    total_nanos: int
    booked_nanos: int  # how much of it has been taken from the balance
    posted: bool = False  # all of it belongs there. Otherwise its fees and tax go there as they are paid
    pay_by_us: int = 0  # 0 for release 1's, which may have been paid without our knowing
    named_nanos: int = 0  # payments that name it
    credited_nanos: int = 0  # by credit notes
    # While fees are kept off the balance, a prepaid account's credit pays for its usage only.
    credit_limit_nanos: int | None = None
    excused_nanos: int | None = None  # counts as paid, and never was on the balance or will be
    reminded: bool = False
    suspended: bool = False

    @property
    def to_pay_nanos(self) -> int:
        return max(0, self.total_nanos - self.credited_nanos - (self.excused_nanos or 0))


class Settlement(NamedTuple):
    invoice: Receivable
    paid_nanos: int
    credited_nanos: int
    due_nanos: int

    def state(self, now_us: int) -> State:
        if self.due_nanos <= 0:
            return "paid"
        return "overdue" if 0 < self.invoice.pay_by_us <= now_us else "open"


class Standing(msgspec.Struct, kw_only=True):
    format: int = STANDING_FORMAT
    paid_in_nanos: int = 0  # payments and adjustments, less reversals
    elsewhere_nanos: int = 0  # debited for months before the first invoice
    elsewhere_paid_nanos: int = 0
    invoices: list[Receivable] = []  # oldest first
    credit_notes: list[str] = []
    last_invoiced: str = ""  # a month, as are all that follow
    extras: list[Item] = []  # one-off charges and credits, on the balance and not yet invoiced

    first_month: str = ""  # no fee before it counts against a credit limit
    posted_until: str = ""  # the fees of earlier months are paid or have lapsed
    prepaid_months: list[str] = []  # whose fees were paid as they fell due, or else not billed
    fees: dict[str, dict[str, Item]] = {}  # by month and key: those of open months that are paid or invoiced
    uninvoiced_fees: dict[str, tuple[int, int]] = {}  # amount and tax
    lasting: dict[str, Item] = {}  # by key: every one-off and yearly fee that is paid or invoiced
    carried_months: list[str] = []  # past months in which such a fee is not
    waiting_nanos: int = 0  # what the fees that wait would take, with tax

    @property
    def documents(self) -> int:
        return len(self.invoices) + len(self.credit_notes)

    @property
    def owed_nanos(self) -> int:
        return sum(max(0, each.due_nanos) for each in self.settle()[0])

    def find(self, number: str) -> Receivable | None:
        return next((each for each in self.invoices if each.number == number), None)

    def settle(self) -> tuple[list[Settlement], int, int]:
        """A payment settles the invoice that it names, or else the oldest. Then: money and credit left."""
        money = max(0, self.paid_in_nanos - self.elsewhere_paid_nanos)
        credit = sum(-each.total_nanos for each in self.invoices if each.total_nanos < 0)
        # An invoice is not paid further than it is booked: the rest of the money may be spent on later calls.
        most = [
            min(each.to_pay_nanos, each.booked_nanos) if each.posted else each.to_pay_nanos
            for each in self.invoices
        ]
        named = []
        for each, most_nanos in zip(self.invoices, most, strict=True):
            named.append(max(0, min(each.named_nanos, most_nanos, money)))
            money -= named[-1]
        settlements = []
        for each, most_nanos, paid in zip(self.invoices, most, named, strict=True):
            excused, room = each.excused_nanos or 0, max(0, most_nanos - paid)
            if each.credit_limit_nanos is not None:
                room = min(room, max(0, each.credit_limit_nanos - excused))
            paid += (more := min(money, room))
            offset = min(credit, room - more)
            money, credit = money - more, credit - offset
            due = each.to_pay_nanos - paid - offset if each.total_nanos >= 0 else each.total_nanos
            credited = each.credited_nanos + offset
            settlements.append(Settlement(each, each.total_nanos - credited - due, credited, due))
        return settlements, money, credit


_decode = msgspec.json.Decoder(Standing).decode  # JSON, as a sum may pass msgpack's 64 bits


def load_standing(wallet: Wallet) -> Standing | None:
    """A copy to change and save. None for an account of release 1, until its invoices have been read."""
    if not wallet.standing:
        return None
    standing = _decode(wallet.standing)
    if standing.format > STANDING_FORMAT:
        raise RaterError(f"the account {wallet.name!r} was changed by a newer rater. Upgrade this one.")
    return standing


def save_standing(wallet: Wallet, standing: Standing) -> None:
    wallet.set_standing(msgspec.json.encode(standing))
