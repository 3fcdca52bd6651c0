"""The rated record of one leg, message or data session, as stored and as exported."""

import msgspec

from rater.units.money import format_amount
from rater.units.times import format_time

_ACTIONS = {
    "": "{} made the call",
    "dialled": "{} dialled it",
    "transferred": "{} transferred a call to this number",
    "forwarded": "{} forwarded a call to this number",
    "paged": "{} paged this number",
    "conference": "{} began the conference that called this number",
    "originated": "{} had the PBX place the call",
    "called": "A call to a number of this account was sent out again",
    "used": "A usage record reports it",
}
_FOUND_BY = {
    "code": "the account code names the account",
    "endpoint": "the endpoint belongs to the account",
    "number": "the number belongs to the account",
    "caller-id": "its caller id is a number of the account",
}


class Cost(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """What the carrier charges us for a CDR. Stored with it, so fields can be added but never renamed."""

    nanos: int
    currency: str  # the CDR's, or the carrier's if the CDR has none
    places: int
    billed: int
    prefix: str
    plan: str
    tariff_version: str
    included_vat_nanos: int = 0
    # As it will be on the bill, if that is in another currency.
    carrier_nanos: int = 0
    carrier_currency: str = ""

    @property
    def amount(self) -> str:
        return format_amount(self.nanos, self.places)

    @property
    def net_nanos(self) -> int:
        return self.nanos - self.included_vat_nanos


class Cdr(msgspec.Struct, kw_only=True, omit_defaults=True, gc=False):
    """Stored as a msgpack map without its default values, so fields can be added but never renamed."""

    id: str
    account: str = ""
    line: str = ""
    plan: str = ""
    service: str = "call"
    direction: str = "out"
    caller: str = ""
    number: str = ""
    trunk: str = ""
    answer_us: int
    end_us: int
    quantity: int
    billed: int = 0
    destination: str = ""
    amount_nanos: int | None = None  # None when unrated
    currency: str = ""
    places: int = 2
    reason: str = ""  # why it is unrated
    tax_nanos: int = 0  # debited with the amount

    # What a re-rate needs besides the above.
    dialled: str = ""  # the number before the tariff normalised it
    payer_number: str = ""  # of the party that should pay, where no line was found
    payer_caller_id: str = ""  # likewise
    waived: int = 0  # seconds that were talked past the credit, and not charged
    roaming: str = ""
    on_net: str = ""

    # The explanation of the price.
    destination_class: str = ""
    rule: str = ""
    prefix: str = ""
    band: str = ""
    increment: str = ""
    rounding: str = ""
    tariff_version: str = ""
    bundles: dict[str, int] = {}  # "bundle|line|period" -> units taken from it
    withheld: tuple[str, ...] = ()  # bundles that gave no more: unpaid, or reserved by other calls
    found_by: str = ""  # what led to the account, a key of _FOUND_BY
    action: str = ""  # what the party that pays did, a key of _ACTIONS

    cost: Cost | None = None  # None where it is not known
    cost_reason: str = ""  # why not, although its trunk has a cost plan
    included_vat_nanos: int = 0  # the tax inside the amount; kept only where some trunk has a cost plan

    switch: str = ""
    origin: str = ""  # the switch's id of the channel that dialled, as its own CDR file has it
    source: str = "live"  # or "file", "api", "back-bill"
    granted: int | None = None  # the seconds that were paid for, where the switch held a timer
    estimated: bool = False  # the true end is unknown
    cut: str = ""  # why we ended the call
    stripped: str = ""  # "aged" or "erased", once the archive has taken its numbers out
    revision: int = 0  # a correction repeats the id with a higher revision

    @property
    def status(self) -> str:
        return "unrated" if self.amount_nanos is None else "rated"

    @property
    def amount(self) -> str:
        return "" if self.amount_nanos is None else format_amount(self.amount_nanos, self.places)

    @property
    def net_nanos(self) -> int:
        """What was charged, without the tax inside it."""
        return (self.amount_nanos or 0) - self.included_vat_nanos

    @property
    def sold_at_a_loss(self) -> bool:
        """A fee pays for what is in a bundle, and an emergency call is free by law."""
        if self.cost is None or self.amount_nanos is None:
            return False
        return (
            self.net_nanos < self.cost.net_nanos
            and not self.bundles
            and self.destination_class != "emergency"
        )

    @property
    def payer_reason(self) -> str:
        """Why this account pays, in words."""
        if not self.found_by:
            return ""
        who = f"Line {self.line}" if self.line else "A phone"
        if self.direction == "in":
            what = "The call came in to a number of this account"
        else:
            what = _ACTIONS.get(self.action, "{} caused it").format(who)
        return f"{what}; {_FOUND_BY.get(self.found_by, self.found_by)}."


COST_COLUMNS = ("cost", "cost_currency", "cost_reason")
COLUMNS = (
    "id", "account", "line", "plan", "service", "direction", "caller", "number", "trunk", "answer", "end",
    "quantity", "billed", "destination", "amount", "currency", "status", "reason", "roaming", "class", "rule",
    "prefix", "band", "increment", "bundle", "rounding", "tariff_version", "switch", "estimated", "cut",
    "revision", "payer_reason", *COST_COLUMNS,
)  # fmt: skip


def bundle_name(key: str) -> str:
    """Of a key of `Cdr.bundles`."""
    return key.partition("|")[0]


def cost_cells(cost: Cost | None, reason: str) -> tuple[str, str, str]:
    return (cost.amount, cost.currency, reason) if cost else ("", "", reason)


def cdr_row(cdr: Cdr) -> list[str]:
    """The values of `COLUMNS`, as text."""
    bundles = (
        "; ".join(f"{bundle_name(key)}: {units}" for key, units in cdr.bundles.items()) if cdr.bundles else ""
    )
    return [
        cdr.id, cdr.account, cdr.line, cdr.plan, cdr.service, cdr.direction, cdr.caller, cdr.number,
        cdr.trunk, format_time(cdr.answer_us), format_time(cdr.end_us), str(cdr.quantity), str(cdr.billed),
        cdr.destination, cdr.amount, cdr.currency, cdr.status, cdr.reason, cdr.roaming, cdr.destination_class,
        cdr.rule, cdr.prefix, cdr.band, cdr.increment, bundles, cdr.rounding, cdr.tariff_version, cdr.switch,
        "yes" if cdr.estimated else "", cdr.cut, str(cdr.revision), cdr.payer_reason,
        *cost_cells(cdr.cost, cdr.cost_reason),
    ]  # fmt: skip


encode_cdr = msgspec.msgpack.Encoder().encode
decode_cdr = msgspec.msgpack.Decoder(Cdr).decode
