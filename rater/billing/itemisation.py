"""An invoice's calls, one by one, as every format lists them."""

import re
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from rater.billing.invoice import Invoice
from rater.billing.settings import Itemise
from rater.billing.usage import Charge
from rater.rating.cdr import bundle_name
from rater.units.money import format_amount
from rater.units.times import to_datetime

Call = dict[str, Any]  # as in the JSON

_DIGITS = re.compile(r"[0-9]+")


def itemised(invoice: Invoice, charges: Iterable[Charge], itemise: Itemise) -> Iterator[Call]:
    zone = ZoneInfo(invoice.zone)
    for charge in () if itemise == "none" else charges:
        call = _call(charge, zone)
        yield masked_call(call) if itemise == "masked" else call


def _call(charge: Charge, zone: tzinfo) -> Call:
    cdr = charge.cdr
    return {
        "id": cdr.id,
        "kind": charge.kind,
        "line": cdr.line,
        "answer": to_datetime(cdr.answer_us, zone).isoformat(timespec="seconds"),
        "service": cdr.service,
        "direction": cdr.direction,
        "roaming": cdr.roaming,
        "number": cdr.number,
        "destination": cdr.destination,
        "quantity": cdr.quantity,
        "billed": cdr.billed,
        "bundles": [bundle_name(key) for key in cdr.bundles],
        "estimated": cdr.estimated,
        "amount": None if charge.amount_nanos is None else format_amount(charge.amount_nanos, cdr.places),
        "status": "unrated" if charge.amount_nanos is None else "rated",
        "reason": charge.reason,
    }


def masked_call(call: Call) -> Call:
    """A rate's name or the reason for having no price can repeat the number, in any of its forms."""
    number = call["number"]
    digits = [found.start() for found in re.finditer("[0-9]", number)][-3:]
    last = "".join(number[at] for at in digits)

    def hide(found: re.Match[str]) -> str:
        return found[0][: -len(last)] + "x" * len(last) if last and found[0].endswith(last) else found[0]

    masked = "".join("x" if at in digits else char for at, char in enumerate(number))
    return {
        **call,
        "number": masked,
        **{key: _DIGITS.sub(hide, call[key]) for key in ("destination", "reason")},
    }


def call_note(call: Call) -> str:
    notes = [
        call["kind"] if call["kind"] != "usage" else "",
        "no price yet" if call["amount"] is None else "",  # the reason is for the operator, not the customer
        "incoming" if call["direction"] == "in" else "",
        f"roaming in {call['roaming']}" if call["roaming"] else "",
        *(f"from {bundle}" for bundle in call["bundles"]),
        "length estimated" if call["estimated"] else "",
    ]
    return "; ".join(filter(None, notes))


def call_cells(call: Call) -> list[str]:
    """The time, line, number, destination, use and amount, for a page."""
    note = call_note(call)
    return [
        call["answer"][:19].replace("T", " "),
        call["line"],
        call["number"],
        f"{call['destination']} ({note})".lstrip() if note else call["destination"],
        format_quantity(call["service"], call["quantity"]),
        call["amount"] or "unrated",
    ]


def itemisation_note(invoice: Invoice) -> str:
    return f"Times are those of {invoice.zone}. Prices are exact here, and only their sums are rounded."


def format_quantity(service: str, quantity: int) -> str:
    if service == "call":
        minutes, seconds = divmod(quantity, 60)
        return f"{minutes}:{seconds:02}"
    if service == "data":
        return f"{-(-quantity // 1024):,} KB"
    return f"{quantity} {service.upper()}"
