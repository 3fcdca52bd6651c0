"""An invoice as JSON, CSV or printable HTML. The itemisation is streamed, however long it is."""

import json
from collections.abc import Callable, Iterable, Iterator
from datetime import date, tzinfo
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any, TextIO
from zoneinfo import ZoneInfo

import msgspec

from rater.billing.invoice import Invoice, Item
from rater.billing.months import Month
from rater.billing.usage import Charge
from rater.errors import FieldError
from rater.rating.cdr import bundle_name
from rater.readers.sheets.writing import CsvWriter
from rater.units.money import format_amount
from rater.units.times import to_datetime

if TYPE_CHECKING:
    import jinja2

MEDIA_TYPES = {"json": "application/json", "csv": "text/csv", "html": "text/html"}
CSV_COLUMNS = (
    "invoice", "account", "month", "section", "kind", "line", "description", "from", "to", "number",
    "service", "quantity", "billed", "amount", "currency", "id", "note",
)  # fmt: skip


def write_invoice(stream: TextIO, invoice: Invoice, charges: Iterable[Charge], file_format: str) -> None:
    if file_format not in _WRITERS:
        raise FieldError("format", f"{file_format[:40]!r} is not a format. Use json, csv or html.")
    zone = ZoneInfo(invoice.zone)
    _WRITERS[file_format](stream, invoice, (_charge_object(charge, zone) for charge in charges))


def invoice_object(invoice: Invoice) -> dict[str, Any]:
    """The JSON form, without the itemisation."""
    totals = msgspec.structs.asdict(invoice.totals)
    issuer = msgspec.structs.asdict(invoice.issuer)
    return {
        "format": invoice.format,
        "status": "closed" if invoice.number else "open",
        "number": invoice.number or None,
        "issued": _day(invoice.issued),
        "pay_by": _day(invoice.pay_by),
        "issuer": {
            key: value for key, value in issuer.items() if key not in ("number_prefix", "payment_days")
        },
        "account": invoice.account,
        "address": invoice.address,
        "email": invoice.email,
        "prepaid": invoice.prepaid,
        "month": invoice.month,
        "plan": invoice.plan,
        "time_zone": invoice.zone,
        "currency": invoice.currency,
        "prices_include_vat": invoice.prices_include_vat,
        "vat_percent": invoice.vat_percent,
        **{key.removesuffix("_nanos"): format_amount(nanos, invoice.places) for key, nanos in totals.items()},
        "unrated": invoice.unrated,
        "items": [_item_object(item, invoice.places) for item in invoice.items if item.is_shown],
    }


def _item_object(item: Item, places: int) -> dict[str, Any]:
    return {
        "kind": item.kind,
        "line": item.line,
        "description": item.description,
        "month": item.month,
        "from": _day(item.first_day),
        "to": _day(item.last_day),
        "quantity": item.units,
        "amount": format_amount(item.amount_nanos, places),
        "from_balance": item.from_balance,
    }


def _charge_object(charge: Charge, zone: tzinfo) -> dict[str, Any]:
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


def _write_json(stream: TextIO, invoice: Invoice, calls: Iterator[dict[str, Any]]) -> None:
    head = json.dumps(invoice_object(invoice), indent=2, ensure_ascii=False)
    stream.write(head.removesuffix("\n}") + ',\n  "calls": [')
    for n, call in enumerate(calls):
        stream.write(f"{',' if n else ''}\n    {msgspec.json.encode(call).decode()}")
    stream.write("\n  ]\n}\n")


def _write_csv(stream: TextIO, invoice: Invoice, calls: Iterator[dict[str, Any]]) -> None:
    shown = invoice_object(invoice)
    common = {"invoice": invoice.number, "account": invoice.account, "month": invoice.month}
    writer = CsvWriter(stream)

    def row(section: str, fields: dict[str, Any]) -> None:
        cells = {**fields, **common, "section": section, "currency": invoice.currency}
        writer.row(["" if (cell := cells.get(column)) is None else str(cell) for column in CSV_COLUMNS])

    writer.row(CSV_COLUMNS)
    for item in shown["items"]:
        row("item", item)
    if invoice.totals.rounding_nanos:
        row("item", {"kind": "rounding", "amount": shown["rounding"]})
    for kind in ("net", "vat", "total", "paid", "due"):
        row(
            "total",
            {"kind": kind, "amount": shown[kind], "note": f"{invoice.vat_percent}%" * (kind == "vat")},
        )
    for call in calls:
        row("call", {**call, "description": call["destination"], "from": call["answer"], "note": _note(call)})


def _write_html(stream: TextIO, invoice: Invoice, calls: Iterator[dict[str, Any]]) -> None:
    month_name = Month.parse(invoice.month).first_day.strftime("%B %Y")
    stream.writelines(_template().generate(invoice_object(invoice), calls=calls, month_name=month_name))


_WRITERS: dict[str, Callable[[TextIO, Invoice, Iterator[dict[str, Any]]], None]] = {
    "json": _write_json,
    "csv": _write_csv,
    "html": _write_html,
}


@cache
def _template() -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        note=_note, used=lambda call: format_quantity(call["service"], call["quantity"])
    )
    return environment.from_string(files(__package__).joinpath("invoice.html").read_text("utf-8"))


def _note(call: dict[str, Any]) -> str:
    notes = [
        call["kind"] if call["kind"] != "usage" else "",
        "no price yet" if call["amount"] is None else "",  # the reason is for the operator, not the customer
        "incoming" if call["direction"] == "in" else "",
        f"roaming in {call['roaming']}" if call["roaming"] else "",
        *(f"from {bundle}" for bundle in call["bundles"]),
        "length estimated" if call["estimated"] else "",
    ]
    return "; ".join(filter(None, notes))


def format_quantity(service: str, quantity: int) -> str:
    if service == "call":
        minutes, seconds = divmod(quantity, 60)
        return f"{minutes}:{seconds:02}"
    if service == "data":
        return f"{-(-quantity // 1024):,} KB"
    return f"{quantity} {service.upper()}"


def _day(day: date | None) -> str | None:
    return day.isoformat() if day else None
