"""Drafts, and months closed just after midnight, while their calls are still up, estimated or re-rated."""

import io
import json
import math
from collections import Counter
from fractions import Fraction
from functools import partial

from rater.finance.invoice_files import print_invoice
from rater.finance.invoices import close_invoice, show_invoice
from rater.units.times import now_us
from tests.simulation.auditor import day_of
from tests.simulation.price_list import ACCOUNTS, NANOS, VAT_PERCENT, nanos
from tests.simulation.run import Step

LAST_MONTH = "2026-04"


class Invoices(Step):
    expected = ("draft", "invoice", "late usage billed", "correction billed")
    order = 1  # it finishes once all prices are final

    def __init__(self, run):
        super().__init__(run)
        self.draft_faults, self.closed, self.closed_again = [], {}, {}

    async def act(self):
        waiting = list(ACCOUNTS)
        async for _ in self.now_and_then(self.run.night_seconds / 40):
            if waiting and now_us() > self.run.midnight_us and self.chance.random() < 0.5:
                await self._close(waiting.pop(self.chance.randrange(len(waiting))), self.run.month)
            else:
                name, month = self.chance.choice(list(ACCOUNTS)), day_of(now_us())[:7]
                draft = await show_invoice(self.world.runtime, name, month, drain=False)
                printed = await _printed(self.world.runtime, draft)
                self.draft_faults += _sum_faults(printed)
                self.run.note("draft", name, printed["total"])
        for name in waiting:
            await self._close(name, self.run.month)

    async def finish(self):
        for name in ACCOUNTS:
            await self._close(name, LAST_MONTH)
        for name, month in self.closed:
            self.closed_again[name, month] = await _closed(self.world.runtime, name, month)

    async def _close(self, name, month):
        invoice = self.closed[name, month] = await self.run.command(partial(_closed, name=name, month=month))
        self.run.note("invoice", invoice["number"], name, month, invoice["total"])
        for kind, what in (("late-usage", "late usage billed"), ("correction", "correction billed")):
            if any(item["kind"] == kind for item in invoice["items"]):
                self.run.note(what)

    def faults(self, books):
        yield from self.draft_faults
        for invoice in self.closed.values():
            yield from _sum_faults(invoice)
        numbers = sorted(invoice["number"] for invoice in self.closed.values())
        if numbers != [f"2026-{serial:05}" for serial in range(1, len(numbers) + 1)]:
            yield f"the invoice numbers are {numbers}"
        if books.final:
            yield from (
                f"{key} has changed" for key, was in self.closed.items() if self.closed_again[key] != was
            )
            for name in ACCOUNTS:
                yield from self._account_faults(books, name)

    def _account_faults(self, books, name):
        """Over all its invoices, each CDR, purchase and fee is billed once, at its last price."""
        invoices = [invoice for invoice in self.closed.values() if invoice["account"] == name]
        billed = Counter()
        for call in (call for invoice in invoices for call in invoice["calls"]):
            billed[call["id"]] += nanos(call["amount"])
        due = Counter({cdr["id"]: cdr["amount_nanos"] for cdr in books.cdrs_of(name)})
        for cdr_id in sorted(billed.keys() | due.keys()):
            if billed[cdr_id] != due[cdr_id]:
                yield f"{name}: {cdr_id} costs {due[cdr_id]} nanos, and {billed[cdr_id]} were invoiced"
        purchases = -sum(entry["amount_nanos"] for entry in books.journal(name, "purchase"))
        items = sum(nanos(item["amount"]) for invoice in invoices for item in invoice["items"])
        if items != due.total() + purchases + len(invoices) * nanos(ACCOUNTS[name].monthly):
            yield f"{name}: its invoices do not add up to its calls, purchases and fees"


async def _closed(runtime, name, month):
    """Without what follows the payments."""
    printed = await _printed(runtime, await close_invoice(runtime, name, month, early=month == LAST_MONTH))
    return {key: value for key, value in printed.items() if key not in ("paid", "credited", "due", "state")}


async def _printed(runtime, invoice):
    text = io.StringIO()
    await print_invoice(runtime, invoice, "json", text)
    return json.loads(text.getvalue())


def _cents(amount):
    """Rounded half away from zero."""
    return Fraction(math.floor(abs(amount) * 100 + Fraction(1, 2)), 100 if amount >= 0 else -100)


def _sum_faults(invoice):
    which = f"{invoice['account']}, {invoice['month']}"
    rounded = _cents(Fraction(sum(nanos(item["amount"]) for item in invoice["items"]), NANOS))
    if ACCOUNTS[invoice["account"]].gross:
        vat = _cents(rounded * VAT_PERCENT / (100 + VAT_PERCENT))
        due = [rounded - vat, vat, rounded]
    else:
        vat = _cents(rounded * VAT_PERCENT / 100)
        due = [rounded, vat, rounded + vat]
    shown = [invoice[key] for key in ("net", "vat", "total")]
    if list(map(Fraction, shown)) != due:
        yield f"{which}: items of {float(rounded)} gave the net, VAT and total {shown}"
    for call in invoice["calls"]:
        month = call["answer"][:7]
        if month > invoice["month"] or (call["kind"] == "usage") != (month == invoice["month"]):
            yield f"{which} has {call}"
