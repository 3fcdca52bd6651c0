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
        return pdf.warnings
    with path.open("w", encoding="utf-8", newline="") as file:
        await print_invoice(runtime, invoice, file_format, file, itemise)
    return []


def _charges(runtime: Runtime, invoice: Invoice) -> Iterator[Charge]:
    return charges(runtime.archive, invoice.account, invoice.currency, invoice.coverage)
