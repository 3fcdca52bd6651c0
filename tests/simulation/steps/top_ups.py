"""Payments, each of which the bank may report again at once, or months later."""

from collections import Counter
from functools import partial

from rater.finance.payments import top_up
from tests.simulation.price_list import ACCOUNTS, nanos
from tests.simulation.run import Step


class TopUps(Step):
    expected = ("top-up", "repeated top-up")

    def __init__(self, run):
        super().__init__(run)
        self.payments = []

    async def act(self):
        limited = [name for name, terms in ACCOUNTS.items() if terms.floor is not None]
        async for _ in self.now_and_then(4):
            if self.payments and self.chance.random() < 0.4:
                what, (name, amount, reference) = "repeated top-up", self.chance.choice(self.payments)
            else:
                what, name = "top-up", self.chance.choice(limited)
                amount, reference = self.chance.choice(["0.35", "0.50", "1.25"]), f"bank{len(self.payments)}"
                self.payments.append((name, amount, reference))
                self.run.booked_nanos[name] += nanos(amount)
            await self.run.command(partial(top_up, name=name, amount=amount, reference=reference))
            self.run.note(what, name, amount, reference)

    def faults(self, books):
        topups = [entry for name in ACCOUNTS for entry in books.journal(name, "topup")]
        booked = Counter((entry["account"], entry["amount_nanos"], entry["reference"]) for entry in topups)
        for name, amount, reference in self.payments:
            if (times := booked[name, nanos(amount), reference]) != 1:
                yield f"{name}: the payment {reference} was booked {times} times"
