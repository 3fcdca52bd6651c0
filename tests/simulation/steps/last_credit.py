"""A customer who orders text messages for the whole balance, also while calls have reserved a part of it."""

from functools import partial

from rater.accounts.addons import NewAddon, add_addon
from rater.accounts.views import show_account
from rater.errors import ConflictError
from tests.simulation.price_list import TEXT_PRICE, nanos
from tests.simulation.run import Step

BUYER = "by-minute"


class LastCredit(Step):
    """The audit of the balances finds the overdraft, if one follows."""

    expected = ("refused order",)

    async def act(self):
        async for _ in self.now_and_then(10):
            units = nanos((await show_account(self.world.runtime, BUYER)).balance) // nanos(TEXT_PRICE)
            if units <= 0:
                continue
            order = NewAddon(addon="text", units=units, reference=f"texts{len(self.run.trace)}")
            try:
                await self.run.command(partial(add_addon, name=BUYER, new=order))
            except ConflictError:
                self.run.note("refused order", units)
            else:
                self.run.booked_nanos[BUYER] -= units * nanos(TEXT_PRICE)
                self.run.note("order", units)
