"""An invoice as JSON, CSV or printable HTML. The itemisation is streamed, however long it is."""

import json
from collections.abc import Callable, Iterable, Iterator
from datetime import date
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any, TextIO

import msgspec

from rater.billing.invoice import Invoice, Item
from rater.billing.itemisation import Call, call_cells, call_note, itemisation_note, itemised
from rater.billing.settings import Itemise
from rater.billing.summary import Row, Summary, is_of_release_1, tax_note, taxes_of
from rater.billing.usage import Charge
from rater.errors import FieldError
from rater.readers.sheets.writing import CsvWriter
from rater.units.money import format_amount

if TYPE_CHECKING:
    import jinja2

MEDIA_TYPES = {"json": "application/json", "csv": "text/csv", "html": "text/html", "pdf": "application/pdf"}
CSV_COLUMNS = (
    "invoice", "account", "month", "section", "kind", "line", "description", "from", "to", "number",
    "service", "quantity", "billed", "amount", "currency", "id", "note", "legal_name", "country",
    "vat_number", "credits", "state",
)  # fmt: skip
_ISSUER_KEYS = ("name", "address", "email", "vat_number", "bank_account", "footer", "country", "registration")


def write_invoice(
    stream: TextIO, invoice: Invoice, charges: Iterable[Charge], file_format: str, itemise: Itemise = "full"
) -> None:
    if file_format not in _WRITERS:
        raise FieldError("format", f"{file_format[:40]!r} is not a format. Use json, csv or html.")
    _WRITERS[file_format](stream, invoice, itemised(invoice, charges, itemise))


def invoice_object(invoice: Invoice) -> dict[str, Any]:
    """The JSON form, without the itemisation."""
    totals = msgspec.structs.asdict(invoice.totals)
    return {
        "format": invoice.format,
        "status": "closed" if invoice.number else "open",
        "number": invoice.number or None,
        "issued": _day(invoice.issued),
        "pay_by": _day(invoice.pay_by),
        "state": invoice.state,
        "credits": invoice.credits or None,
        "issuer": {key: getattr(invoice.issuer, key) for key in _ISSUER_KEYS},
        "account": invoice.account,
        "legal_name": invoice.legal_name,
        "address": invoice.address,
        "country": invoice.country,
        "vat_number": invoice.vat_number,
        "email": invoice.email,
        "prepaid": invoice.prepaid,
        "month": invoice.month,
        "plan": invoice.plan,
        "time_zone": invoice.zone,
        "currency": invoice.currency,
        "prices_include_vat": invoice.prices_include_vat,
        "vat_percent": invoice.vat_percent,
        "tax_status": invoice.tax_status or None,
        "tax_note": tax_note(invoice),
        "taxes": [
            {
                "name": tax.name,
                "percent": tax.percent,
                "amount": format_amount(tax.amount_nanos, invoice.places),
            }
            for tax in taxes_of(invoice)
        ],
        **{key.removesuffix("_nanos"): format_amount(nanos, invoice.places) for key, nanos in totals.items()},
        "unrated": invoice.unrated,
        "items": [_item_object(item, invoice.places) for item in invoice.items if item.is_shown],
        "summary": [_row_object(row, invoice.places) for row in Summary(invoice).rows],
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
        "addon": item.addon,
        "used": item.used if item.service else None,
        "bundles": dict(item.bundles),
    }


def _row_object(row: Row, places: int) -> dict[str, Any]:
    return {
        "kind": row.kind,
        "description": row.description,
        "detail": row.detail,
        "period": row.period,
        "quantity": row.units,
        "price": None if row.price_nanos is None else format_amount(row.price_nanos, places),
        "amount": format_amount(row.amount_nanos, places),
    }


def _write_json(stream: TextIO, invoice: Invoice, calls: Iterator[Call]) -> None:
    head = json.dumps(invoice_object(invoice), indent=2, ensure_ascii=False)
    stream.write(head.removesuffix("\n}") + ',\n  "calls": [')
    for n, call in enumerate(calls):
        stream.write(f"{',' if n else ''}\n    {msgspec.json.encode(call).decode()}")
    stream.write("\n  ]\n}\n")


def _write_csv(stream: TextIO, invoice: Invoice, calls: Iterator[Call]) -> None:
    shown = invoice_object(invoice)
    repeated = ("account", "month", "legal_name", "country", "vat_number", "credits", "state")
    common = {"invoice": invoice.number, **{key: shown[key] for key in repeated}}
    writer = CsvWriter(stream)

    def row(section: str, fields: dict[str, Any]) -> None:
        cells = {**fields, **common, "section": section, "currency": invoice.currency}
        writer.row(["" if (cell := cells.get(column)) is None else str(cell) for column in CSV_COLUMNS])

    writer.row(CSV_COLUMNS)
    for item in shown["items"]:
        row("item", item)
    if invoice.totals.rounding_nanos:
        row("item", {"kind": "rounding", "amount": shown["rounding"]})
    vat_note = shown["tax_note"] or f"{invoice.vat_percent}%"
    for kind in ("net", "vat", "total", "paid", *["credited"] * bool(invoice.totals.credited_nanos), "due"):
        row("total", {"kind": kind, "amount": shown[kind], "note": vat_note * (kind == "vat")})
    for tax in () if is_of_release_1(invoice) else shown["taxes"]:
        row(
            "tax",
            {
                "kind": "tax",
                "description": tax["name"],
                "amount": tax["amount"],
                "note": f"{tax['percent']}%",
            },
        )
    for call in calls:
        row(
            "call",
            {**call, "description": call["destination"], "from": call["answer"], "note": call_note(call)},
        )


def _write_html(stream: TextIO, invoice: Invoice, calls: Iterator[Call]) -> None:
    page = {"invoice": invoice, "summary": Summary(invoice), "itemisation_note": itemisation_note(invoice)}
    stream.writelines(_template().generate(page, calls=map(call_cells, calls)))


_WRITERS: dict[str, Callable[[TextIO, Invoice, Iterator[Call]], None]] = {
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
    return environment.from_string(files(__package__).joinpath("invoice.html").read_text("utf-8"))


def _day(day: date | None) -> str | None:
    return day.isoformat() if day else None
