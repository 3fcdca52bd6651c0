"""`rater invoice --all` as the history grows, and `rater rerate` against `rater rate`."""

import asyncio
import csv
import json
import random
import time
from collections import Counter
from datetime import UTC
from decimal import Decimal

from benchmarks.deck import account_names
from benchmarks.rate_file import run
from rater.accounts.accounts import NewAccount, add_account
from rater.billing.months import Month
from rater.charging.correcting import charge_reported
from rater.finance.month_end import close_month, month_invoices
from rater.rating.cdr import Cdr
from rater.runtime.runtime import Runtime
from rater.runtime.settings import load_settings
from rater.units.times import SECOND_US, format_time, now_us

FEE_CENTS, MOBILE_CENTS, FIXED_CENTS = 1000, 7, 2
PLAN = """currency = "EUR"
country = "NL"
timezone = "UTC"
increment = "60/60"
[line_fee.default]
monthly = "10.00"
[[rate]]
name = "Mobile"
to = "+316"
per_minute = "0.{:02}"
[[rate]]
name = "Fixed"
to = "+31"
per_minute = "0.02"
"""


class Business:
    """Accounts on one plan, and what their calls should cost."""

    def __init__(self, bench, accounts):
        self.folder, self.accounts = bench.new_folder(), account_names(accounts)
        self.config, self.plan = self.folder / "rater.toml", self.folder / "plan.toml"
        self.config.write_text("")
        self.plan.write_text(PLAN.format(MOBILE_CENTS))
        self._chance = random.Random(1)

    def runtime(self):
        return Runtime.open(load_settings(self.config))

    def rater(self, *arguments):
        """Gives its CPU seconds, and what it printed."""
        figures = run(["-m", "rater", "--config", self.config, *arguments], self.folder / "out")
        return figures["cpu_seconds"], (self.folder / "out").read_text()

    async def open_accounts(self, runtime, first_month):
        await runtime.tariff(str(self.plan))
        for first in range(0, len(self.accounts), 500):
            new = (
                NewAccount(name=name, plan=str(self.plan), start=str(first_month.first_day))
                for name in self.accounts[first : first + 500]
            )
            await asyncio.gather(*(add_account(runtime, each) for each in new))

    async def charge(self, runtime, month, count):
        """Gives the calls, spread over the month."""
        chance, calls = self._chance, []
        start_us, length_us = month.start_us(UTC), month.end_us(UTC) - month.start_us(UTC)
        for n in range(count):
            at_us, seconds = start_us + n * length_us // count, 1 + int(chance.expovariate(1 / 150))
            number = chance.choice([f"06{chance.randrange(10**7, 5 * 10**7)}", f"020{2_000_000 + n}"])
            calls.append(
                Cdr(
                    id=f"{month}-{n}", account=chance.choice(self.accounts), number=number, answer_us=at_us,
                    end_us=at_us + seconds * SECOND_US, quantity=seconds, source="file",
                )
            )  # fmt: skip
        for first in range(0, count, 1000):
            await asyncio.gather(*(_charge(runtime, call) for call in calls[first : first + 1000]))
        await runtime.exporter.drain()
        return calls

    def audit(self):
        self.rater("audit")  # it fails if there is a fault


def _charge(runtime, call):
    """At the time when it ended, so that wallets drop their old counters as the months go by."""
    return runtime.ledger.do(call.account, lambda it: charge_reported(it, runtime.rules, call, call.end_us))


def _cents(call, mobile_cents=MOBILE_CENTS):
    return -(-call.quantity // 60) * (mobile_cents if call.number.startswith("06") else FIXED_CENTS)


async def with_history(bench, months, accounts, calls):
    """A business with so many closed months, then an open one. Also gives that month's totals."""
    business, month = Business(bench, accounts), Month.at(now_us(), UTC).plus(-1)
    async with business.runtime() as runtime:
        await business.open_accounts(runtime, month.plus(-months))
        for earlier in month.plus(-months).until(month):
            await business.charge(runtime, earlier, calls)
            closed = await close_month(runtime, str(earlier), early=False, first=False, dry_run=False)
            assert len(closed.invoices) == accounts, closed.failures[:1]
        cents = Counter(dict.fromkeys(business.accounts, FEE_CENTS))
        for call in await business.charge(runtime, month, calls):
            cents[call.account] += _cents(call)
    return business, str(month), {name: Decimal(each) / 100 for name, each in cents.items()}


async def invoices(bench):
    """One month's invoices for all accounts, after 2 closed months and after 20."""
    accounts = bench.size(100, 20)
    both = [await with_history(bench, months, accounts, 50 * accounts) for months in (2, 20)]
    command, work = ([], []), ([], [])
    for _ in range(bench.size(15, 2)):
        for n, (business, month, totals) in enumerate(both):
            seconds, printed = business.rater("invoice", "--all", "--month", month, "--json")
            command[n].append(seconds)
            found = {each["account"]: Decimal(each["total"]) for each in json.loads(printed)}
            assert found == totals, "the invoices are not the fees and the calls"
            async with business.runtime() as runtime:
                await runtime.tariff(str(business.plan))
                began = time.process_time()
                await month_invoices(runtime, month)
                work[n].append(time.process_time() - began)
    for business, _, _ in both:
        business.audit()
    for label, (short, long) in (("invoice --all", command), ("  without its start", work)):
        bench.say(f"{label}, CPU", f"{min(short):.2f} s, and {min(long):.2f} s")
    bench.judge("invoice --all, ten times the history", min(command[1]) / min(command[0]), at_most=bench.FLAT)
    bench.judge("  without its start", min(work[1]) / min(work[0]), at_most=bench.FLAT)


async def rerate(bench):
    """Re-rating a month of 1,000 accounts, against `rater rate` on the same calls."""
    business, count = Business(bench, bench.size(1000, 100)), bench.size(100_000, 10_000)
    month = Month.at(now_us(), UTC).plus(-1)
    async with business.runtime() as runtime:
        await business.open_accounts(runtime, month)
        calls = await business.charge(runtime, month, count)
    for name, some in (("all.csv", calls), ("one.csv", calls[:1])):
        with (business.folder / name).open("w") as file:
            file.write("id,start,number,quantity\n")
            file.writelines(f"{it.id},{format_time(it.answer_us)},{it.number},{it.quantity}\n" for it in some)

    def for_each(whole, start):
        """The CPU µs for a record, without the command's start."""
        seconds = [min(business.rater(*command)[0] for _ in range(2)) for command in (whole, start)]
        return (seconds[0] - seconds[1]) / count * 1e6

    rate = for_each(
        *(["rate", business.folder / name, "--plan", business.plan] for name in ("all.csv", "one.csv"))
    )
    same = for_each(["rerate", "--all"], ["rerate", "--to", format_time(calls[1].answer_us)])
    bench.say("CPU µs a record", f"rate {rate:.1f}, rerate {same:.1f}")
    bench.judge("rerate / rate, for each CDR", same / rate, at_most=3)

    business.plan.write_text(PLAN.format(MOBILE_CENTS + 1))
    day = calls[: count // 30]
    seconds, printed = business.rater("rerate", "--to", format_time(calls[len(day)].answer_us))
    found = {row["id"]: Decimal(row["amount"]) * 100 for row in csv.DictReader(printed.splitlines())}
    new = {call.id: _cents(call, MOBILE_CENTS + 1) for call in day if call.number.startswith("06")}
    assert found == new, "the new prices are wrong"
    bench.say("Correcting a day's mobile calls", f"{len(new):,} CDRs, {seconds} s of CPU with the new tariff")
    business.audit()
