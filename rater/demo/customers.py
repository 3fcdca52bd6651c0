"""The demo's made-up customers, and the calls that they make."""

import random
from collections.abc import Iterator
from typing import NamedTuple

from rater.accounts.accounts import NewAccount, add_account
from rater.accounts.addons import NewAddon, add_addon
from rater.accounts.lines import NewLine, add_line
from rater.finance.payments import top_up
from rater.offline.reported import BATCH_RECORDS, ReportedUsage
from rater.pricing.usage import Usage
from rater.readers.usage.record import UsageRecord
from rater.runtime.runtime import Runtime
from rater.units.times import DAY_US, SECOND_US, now_us, to_datetime

HISTORY_DAYS = 30


class Customer(NamedTuple):
    name: str
    plan: str
    lines: dict[str, str]  # extension -> its number
    dials: tuple[str, ...]
    credit: str = ""  # prepaid
    credit_limit: str | None = None
    pool_units: int = 0  # for each line

    @property
    def is_limited(self) -> bool:
        return bool(self.credit or self.credit_limit)


class Cue(NamedTuple):
    """A call to make."""

    account: str
    endpoint: str
    number: str
    seconds: int | None  # None talks until the credit runs out


_FROM_HOLLAND = ("0612345678", "0687654321", "0101234567", "0307654321", "00442079460123", "00493023125000")

BAKERY = Customer(
    "bakery", "allbest/per-minute", {"1001": "+31205550101"}, _FROM_HOLLAND, credit_limit="100.00"
)
STUDIO = Customer(
    "studio", "telfort/opmaat", {"2001": "+31655550201", "2002": "+31655550202"}, _FROM_HOLLAND, pool_units=2
)
CLINIC = Customer(
    "clinic",
    "komro/komrotel",
    {"3001": "+4980315550301", "3002": "+4980315550302"},
    ("08999998123", "01713920012", "03023125000", "0012125550123", "0033199001234"),
)
AGENCY = Customer(
    "agency", "peoplefone/fonbox-24m", {"4001": "+48225550401"}, ("601234567", "123456789", "00442079460123")
)
KIOSK = Customer("kiosk", "allbest/per-minute", {"5001": "+31205550501"}, _FROM_HOLLAND, credit="5.00")
POSTPAID = (BAKERY, STUDIO, CLINIC, AGENCY)
CUSTOMERS = (*POSTPAID, KIOSK)

# One call for each thing worth seeing.
OPENING = (
    Cue("bakery", "1001", "0612345678", 185),
    Cue("studio", "2001", "0101234567", 420),
    Cue("kiosk", "5001", "0687654321", 600),
    Cue("clinic", "3001", "0012125550123", 240),
    Cue("kiosk", "5001", "00881612345678", None),
    Cue("agency", "4001", "00442079460123", 95),
    Cue("newcomer", "6001", "0307654321", 48),  # has no account
    Cue("bakery", "1001", "112", 75),
    Cue("studio", "2002", "00493023125000", 130),
)


def everyday(customers: tuple[Customer, ...]) -> Iterator[Cue]:
    dice = random.Random(len(customers))
    while True:
        customer = dice.choice(customers)
        seconds = 15 + min(900, int(dice.expovariate(1 / 150)))
        yield Cue(customer.name, dice.choice(list(customer.lines)), dice.choice(customer.dials), seconds)


async def open_accounts(runtime: Runtime) -> None:
    start = to_datetime(now_us() - (HISTORY_DAYS + 2) * DAY_US).date().isoformat()
    for customer in CUSTOMERS:
        name = customer.name
        new = NewAccount(
            name=name,
            plan=customer.plan,
            start=start,
            prepaid=bool(customer.credit),
            credit_limit=customer.credit_limit,
        )
        await add_account(runtime, new)
        for endpoint, number in customer.lines.items():
            await add_line(runtime, name, NewLine(name=endpoint, numbers=[number]))
            if customer.pool_units:
                await add_addon(
                    runtime, name, NewAddon(addon="pool", line=endpoint, units=customer.pool_units)
                )
        if customer.credit:
            await top_up(runtime, name, customer.credit)


async def charge_history(runtime: Runtime) -> int:
    """Earlier weeks, as from a switch's CDR file, so that the console has a past. Gives their calls."""
    dice, cues = random.Random(0), everyday(POSTPAID)
    records = []
    for days_ago in range(HISTORY_DAYS, 0, -1):
        day_us = now_us() - days_ago * DAY_US
        weekend = to_datetime(day_us).weekday() >= 5
        for place in range(dice.randint(4, 9) if weekend else dice.randint(20, 32)):
            cue = next(cues)
            usage = Usage(day_us + place * 30 * SECOND_US, cue.number, cue.seconds or 0)
            records.append(UsageRecord(0, usage, account=cue.account, line=cue.endpoint, trunk="trunk"))
    feed = ReportedUsage(runtime)
    await feed.prepare()
    for first in range(0, len(records), BATCH_RECORDS):
        await feed.charge(records[first : first + BATCH_RECORDS])
    return len(records)
