"""A customer with fees on the balance, in a model world."""

import asyncio
from decimal import Decimal as D

from rater.accounts import views
from rater.finance.audit import audit
from rater.units.money import NANOS
from rater.units.times import SECOND_US, format_time, now_us, parse_time
from tests.support.runtimes import FIXED, add_account, use

UNLIMITED = '[bundle.all]\nunlimited = true\ncovers = ["national"]\n'


def plan(world, monthly="10", once="0", vat=21, gross=False, per_minute="1.00", more=""):
    path = world.folder / f"plan-{monthly}-{vat}-{len(more)}.toml"
    path.write_text(
        f'currency = "EUR"\ncountry = "NL"\ntimezone = "UTC"\nvat_percent = {vat}\n'
        f"prices_include_vat = {str(gross).lower()}\n"
        f'line_fee.default = {{ monthly = "{monthly}", once = "{once}" }}\n'
        f'[[rate]]\nclass = "national"\nto = "+31"\nper_minute = "{per_minute}"\nincrement = "1/1"\n{more}'
    )
    return str(path)


async def customer(world, tariff, posts="always", **terms):
    world.settings.billing.post_fees_from = posts
    await add_account(world.runtime, tariff, **{"start": "2026-03-01"} | terms)
    return world.runtime


async def go_to(day):
    await asyncio.sleep((parse_time(f"{day}T12:00Z", "day") - now_us()) / SECOND_US)


async def talk(runtime, seconds):
    await asyncio.sleep(1)
    return await use(runtime, format_time(now_us()), FIXED, seconds)


def figures(invoice):
    totals = invoice.totals
    return (
        *(D(nanos) / NANOS for nanos in (totals.total_nanos, totals.paid_nanos, totals.due_nanos)),
        invoice.state,
    )


async def position(runtime):
    """The balance and what is owed, once the audit has found them to agree with the invoices."""
    assert (await audit(runtime)).faults == []
    view = await views.show_account(runtime, "acme")
    return D(view.balance), D(view.owed)
