"""Five month ends with fees and tax on the balance, while daemons crash and commands lose their replies.

The auditor reads Redis and the printed invoices, and works out with fractions what each balance must be.
"""

import asyncio
import io
import itertools
import json
import os
import random
from collections import Counter
from fractions import Fraction
from functools import partial

import pytest

from rater.errors import ConflictError, StoreDownError
from rater.finance import payments
from rater.finance.audit import audit
from rater.finance.invoice_files import print_invoice
from rater.finance.invoices import close_invoice, credit_invoice, list_invoices
from rater.runtime.runtime import Runtime
from rater.units.times import SECOND_US, now_us, parse_time
from tests.simulation.auditor import Books
from tests.simulation.price_list import nanos
from tests.support.model_switch import FaultyStore
from tests.support.model_world import in_world
from tests.support.runtimes import FIXED, add_account

_, FIRST_SEED, SEEDS = map(int, os.environ.get("RATER_SIMULATION", "0,1,1").split(","))
MONTHS = ["2026-03", "2026-04", "2026-05", "2026-06", "2026-07", "2026-08"]
FEE, SET_UP = "3.33", "1.10"
# Whether prices include the 21% VAT, what the account pays for 1 of them, and its terms.
ACCOUNTS = {
    "prepaid-net": (False, Fraction(121, 100), {"credit": "0"}),
    "prepaid-gross": (True, Fraction(1), {"credit": "0", "discount": "7"}),
    "prepaid-two-taxes": (False, Fraction(114975, 100000), {"credit": "0", "taxes": ["GST=5", "QST=9.975"]}),
    "limited": (False, Fraction(121, 100), {"credit_limit": "9", "discount": "10"}),
    "exempt": (True, Fraction(100, 121), {"taxes": ["exempt"]}),
}
PREPAID = [name for name in ACCOUNTS if name.startswith("prepaid")]


class Months:
    def __init__(self, world, seed):
        self.world, self.chance, self.seen = world, random.Random(seed), Counter()
        self.paid_nanos, self.references, self.daemons, self.busy = Counter(), [], [], False

    async def set_up(self):
        self.world.settings.billing.post_fees_from = "always"
        self.world.settings.charging.slice_seconds = 20
        self.world.settings.records.format = "none"
        for name, (gross, _, terms) in ACCOUNTS.items():
            plan = self.world.folder / f"{name}.toml"
            plan.write_text(
                f'currency = "EUR"\ncountry = "NL"\ntimezone = "UTC"\nvat_percent = 21\n'
                f"prices_include_vat = {str(gross).lower()}\n"
                f'line_fee.default = {{ monthly = "{FEE}", once = "{SET_UP}" }}\n'
                '[[rate]]\nclass = "national"\nto = "+31"\nper_minute = "0.97"\nincrement = "1/1"\n'
                '[bundle.included]\nminutes = 1\ncovers = ["national"]\n'
            )
            await add_account(self.world.runtime, str(plan), name, start="2026-03-01", **terms)

    def start_daemon(self):
        self.daemons.append(self.world.add_daemon(chance=self.chance, at_each_edge=self.maybe_crash))

    def maybe_crash(self, daemon):
        if self.busy and daemon in self.daemons and self.chance.random() < 0.004:
            self.seen["crash"] += 1
            self.daemons.remove(daemon)
            daemon.kill()
            asyncio.get_running_loop().call_later(0.1, self.start_daemon)

    async def command(self, action):
        while True:

            def maybe_cut_off():
                store.down = self.busy and self.chance.random() < 0.04  # noqa: B023

            store = FaultyStore(self.world.store, maybe_cut_off, self.chance)
            runtime = Runtime(self.world.settings, store, self.world.runtime.catalog)
            try:
                return await action(runtime)
            except StoreDownError:
                self.seen["lost reply"] += 1
            except ConflictError:
                return None  # too little credit for a charge, or nothing left to credit
            finally:
                runtime.archive.close()

    async def call(self):
        name, origin = self.chance.choice(list(ACCOUNTS)), self.world.switch.new_origin()
        ready = [daemon for daemon in self.daemons if len(daemon.runtime.directory.accounts) == len(ACCOUNTS)]
        if ready and (verdict := await self.chance.choice(ready).authorise(origin, FIXED, name)).allowed:
            call = self.world.switch.dial(FIXED, name, origin, verdict.grant_seconds)
            await asyncio.sleep(0.5)
            self.world.switch.answer(call)
            await asyncio.sleep(self.chance.uniform(1, 70))
            self.world.switch.hang_up(call)

    async def office_work(self):
        name, draw, reference = self.chance.choice(list(ACCOUNTS)), self.chance.random(), f"r{now_us()}"
        amount, issued = self.chance.choice(["0.50", "2.25", "6.00"]), await self.documents(name)
        number = self.chance.choice(["", *(each["number"] for each in issued if Fraction(each["total"]) > 0)])
        if draw < 0.6:
            await self.command(
                partial(payments.top_up, name=name, amount=amount, reference=reference, invoice=number)
            )
            self.paid_nanos[name] += nanos(amount)
            self.references += [(name, reference, amount)] * (name not in PREPAID)
        elif draw < 0.7 and self.references:
            name, reference, amount = self.references.pop(self.chance.randrange(len(self.references)))
            await self.command(partial(payments.reverse, name=name, payment=reference))
            self.paid_nanos[name] -= nanos(amount)
            self.seen["reversal"] += 1
        elif draw < 0.9:
            book = self.chance.choice([payments.charge, payments.credit])
            await self.command(partial(book, name=name, amount="0.37", reference=reference))
        elif number:
            note = await self.command(
                partial(credit_invoice, account=name, number=number, reference=reference)
            )
            self.seen["credit note"] += bool(note)

    async def night(self, month, following):
        midnight_us = parse_time(f"{following}-01T00:00Z", "midnight")
        await asyncio.sleep((midnight_us - now_us()) / SECOND_US - 60)
        self.busy, calls, to_close = True, [], list(ACCOUNTS)
        self.start_daemon()
        self.start_daemon()
        while now_us() < midnight_us + 60 * SECOND_US or to_close:
            await asyncio.sleep(self.chance.uniform(0, 4))
            calls.append(asyncio.create_task(self.call()))
            if self.chance.random() < 0.25:
                await self.office_work()
            if to_close and now_us() > midnight_us and self.chance.random() < 0.3:
                close = partial(close_invoice, account=to_close.pop(), month=month)
                await asyncio.gather(self.command(close), self.command(close))
        await asyncio.gather(*calls, return_exceptions=True)
        self.busy = False
        while await self.world.runtime.ledger.names("open"):
            await asyncio.sleep(5)
        await asyncio.sleep(1)
        while self.daemons:
            self.daemons.pop().kill()

    async def documents(self, name):
        printed = []
        for invoice in await list_invoices(self.world.runtime, name):
            await print_invoice(self.world.runtime, invoice, "json", text := io.StringIO())
            printed.append(json.loads(text.getvalue()) | {"credits": invoice.credits})
        return printed

    async def faults(self, open_month):
        """With no `open_month` all is invoiced, and the balance is the payments less the invoices."""
        found = (await audit(self.world.runtime)).faults
        books = await Books.read(self.world.store.redis, final=False)
        for name, (_, factor, _) in ACCOUNTS.items():
            issued = await self.documents(name)
            items = [item for each in issued for item in each["items"]]
            calls = sum(nanos(call["amount"]) for each in issued for call in each["calls"])
            extras = sum(
                nanos(item["amount"])
                for each in issued
                if not each.get("credits")
                for item in each["items"]
                if item["kind"] in ("charge", "credit")
            )
            not_invoiced = sum(cdr["amount_nanos"] for cdr in books.cdrs_of(name)) - calls - extras
            not_invoiced -= sum(entry["amount_nanos"] for entry in books.journal(name, "charge", "credit"))
            not_invoiced -= sum(
                e["amount_nanos"] for e in books.journal(name, "fee") if e["reference"] == open_month
            )
            due = self.paid_nanos[name] - sum(nanos(each["total"]) for each in issued) - not_invoiced * factor
            # Each debit of tax is rounded up to a billionth.
            if abs(books.counter(name, "balance") - due) > (len(books.journal(name)) if open_month else 0):
                found.append(f"{name}: the balance is {books.counter(name, 'balance')}, and not {float(due)}")
            if sum(nanos(each["paid"]) for each in issued) > self.paid_nanos[name]:
                found.append(f"{name}: its invoices show more paid than was paid in")
            fees = Counter((item["kind"], item["month"]) for item in items if item["kind"] == "subscription")
            set_ups = [item for item in items if item["kind"] == "one-off"]
            months = len([each for each in issued if not each.get("credits")])
            if set(fees.values()) - {1} or len(set_ups) > 1 or (name not in PREPAID and len(fees) != months):
                found.append(f"{name}: its fees are {fees} and {set_ups}")
            if name in PREPAID:
                self.seen["unserved month"] += months - len(fees)
                found += [f"{name}: overdrawn by {e}" for e in books.journal(name) if e["balance_nanos"] < 0]
                found += [
                    f"{name}: {each['number']} has {each['due']} due"
                    for each in issued
                    if Fraction(each["due"]) > 0
                ]
        return found


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + SEEDS))
@in_world
async def test_payments_less_invoices_less_what_is_not_invoiced_are_the_balance(world, seed):
    run = Months(world, seed)
    await run.set_up()
    for month, following in itertools.pairwise(MONTHS):
        await run.night(month, following)
        assert not (faults := await run.faults(following)), "\n".join(faults)
    for name in ACCOUNTS:
        await close_invoice(world.runtime, name, MONTHS[-1], early=True)
    assert not (faults := await run.faults("")), "\n".join(faults)
    print(dict(run.seen))
    assert all(run.seen[what] for what in ("crash", "lost reply", "unserved month"))
