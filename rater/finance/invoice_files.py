"""Writing an invoice in any format, with its calls from the archive. The work is done off the event loop."""

import asyncio
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from rater.billing.documents import write_invoice
from rater.billing.invoice import Invoice
from rater.billing.settings import Itemise
from rater.billing.usage import Charge, charges
from rater.runtime.runtime import Runtime

if TYPE_CHECKING:
    from rater.billing.pdf import Pdf


async def print_invoice(
    runtime: Runtime, invoice: Invoice, file_format: str, stream: TextIO, itemise: Itemise | None = None
) -> None:
    """The setting is for what customers read. JSON and CSV are whole unless the caller says otherwise."""
    itemise = itemise or (runtime.settings.invoice.itemise if file_format == "html" else "full")
    await asyncio.to_thread(write_invoice, stream, invoice, _charges(runtime, invoice), file_format, itemise)


async def make_pdf(runtime: Runtime, invoice: Invoice, itemise: Itemise | None = None) -> "Pdf":
    from rater.billing.pdf import invoice_pdf

    settings = runtime.settings.invoice
    calls = _charges(runtime, invoice)
    return await asyncio.to_thread(
        invoice_pdf, invoice, calls, itemise or settings.itemise, settings.font_file
    )


async def save_invoice(
    runtime: Runtime, invoice: Invoice, file_format: str, path: Path, itemise: Itemise | None = None
) -> list[str]:
    """Returns warnings for the operator."""
    if file_format == "pdf":
        pdf = await make_pdf(runtime, invoice, itemise)
        await asyncio.to_thread(path.write_bytes, pdf.content)
        return pdf.warnings + await lacking_calls(runtime, invoice)
    with path.open("w", encoding="utf-8", newline="") as file:
        await print_invoice(runtime, invoice, file_format, file, itemise)
    return await lacking_calls(runtime, invoice)


async def lacking_calls(runtime: Runtime, invoice: Invoice) -> list[str]:
    """A warning if retention has removed calls that the invoice bills."""
    if (
        not invoice.number
        or not (await asyncio.to_thread(runtime.archive.forgetting.debits, invoice.account)).cdrs
    ):
        return []
    billed = sum(item.units for item in invoice.items if item.kind in ("usage", "late-usage", "correction"))
    listed = await asyncio.to_thread(
        sum, (each.amount_nanos is not None for each in _charges(runtime, invoice))
    )
    if listed >= billed:
        return []
    return [f"{invoice.number} lists {listed} of its {billed} records, as retention removed the others."]


def _charges(runtime: Runtime, invoice: Invoice) -> Iterator[Charge]:
    return charges(runtime.archive, invoice.account, invoice.currency, invoice.coverage)
