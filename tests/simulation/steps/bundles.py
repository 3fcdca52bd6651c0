"""Packs of minutes, bought while calls hold the same credit, and what all bundles paid for."""

from collections import Counter
from datetime import date, timedelta
from functools import partial

from rater.accounts.addons import NewAddon, add_addon
from rater.errors import ConflictError
from tests.simulation.auditor import day_of
from tests.simulation.price_list import ACCOUNTS, PACK_DAYS, PACK_PRICE, PACK_SECONDS, POOL_SECONDS, nanos
from tests.simulation.run import Step

BUYER = "bundled"


class Bundles(Step):
    expected = ("purchase", "refused purchase", "repeated purchase")

    def __init__(self, run):
        super().__init__(run)
        self.orders = []

    async def act(self):
        async for _ in self.now_and_then(4):
            if self.orders and self.chance.random() < 0.2:
                await self._buy(self.chance.choice(self.orders))
                self.run.note("repeated purchase")
                continue
            try:
                await self._buy(reference := f"order{len(self.orders)}")
            except ConflictError:
                self.run.note("refused purchase")
            else:
                self.orders.append(reference)
                self.run.booked_nanos[BUYER] -= nanos(PACK_PRICE)
                self.run.note("purchase", reference)

    async def _buy(self, reference):
        await self.run.command(
            partial(add_addon, name=BUYER, new=NewAddon(addon="pack", reference=reference))
        )

    def faults(self, books):
        if len(books.journal(BUYER, "purchase")) != len(self.orders):
            yield f"{BUYER}: the journal does not have its {len(self.orders)} purchases"
        for name in ACCOUNTS:
            used = Counter()
            for cdr in books.cdrs_of(name):
                used.update(cdr.get("bundles", {}))
                day = day_of(cdr["answer_us"])
                if not all(_is_valid(bucket, day) for bucket in cdr.get("bundles", ())):
                    yield f"{cdr} used a bundle of another time"
            if sum(bucket.startswith("pack") for bucket in used) > len(self.orders) * (name == BUYER):
                yield f"{name}: more packs were used than bought"
            for bucket, seconds in used.items():
                if seconds > (POOL_SECONDS if bucket.startswith("pool") else PACK_SECONDS):
                    yield f"{name}: {seconds} s were taken from {bucket}"
                if (counted := books.counter(name, f"bundle|{bucket}")) != seconds:
                    yield f"{name}: {bucket} counts {counted} s, and its CDRs took {seconds} s"
            # A call can pay for seconds that another had reserved. It says so, and a re-rate leaves it.
            if books.final and ACCOUNTS[name].bundles:
                paid = {
                    day_of(cdr["answer_us"])[:7]
                    for cdr in books.cdrs_of(name)
                    if cdr["amount_nanos"] and not cdr.get("withheld")
                }
                for month in sorted(paid):
                    if used[f"pool||{month}"] < POOL_SECONDS:
                        yield f"{name}: calls of {month} cost money while its pool has seconds left"


def _is_valid(bucket, day):
    bundle, _, period = bucket.split("|")
    if bundle == "pool":
        return period == day[:7]
    bought = date.fromisoformat(period[:10])
    return bought <= date.fromisoformat(day) <= bought + timedelta(PACK_DAYS)
