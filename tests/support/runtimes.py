"""A runtime on the embedded store, and short ways to set up accounts and charge usage in it."""

import itertools
from decimal import Decimal

import pytest

from rater.accounts import accounts, addons, lines, views
from rater.finance import payments
from rater.ledger.settings import StoreSettings
from rater.offline.reported import ReportedUsage
from rater.pricing.usage import Usage
from rater.readers.usage.record import UsageRecord
from rater.runtime.runtime import Runtime
from rater.runtime.settings import HttpSettings, Settings
from rater.units.times import parse_time

FIXED, MOBILE, GERMANY = "0201234567", "0612345678", "004930123456"
_serial = itertools.count()


def make_settings(folder, **tables):
    usual = {"store": StoreSettings(timeout_seconds=20), "http": HttpSettings(listen="")}
    return Settings(data_dir=folder / "state", **usual | tables)


@pytest.fixture
async def runtime(tmp_path):
    async with Runtime.open(make_settings(tmp_path)) as opened:
        yield opened


def write_plan(folder, per_minute, increment="60/60", places=4, rounding="half-up", setup="0", more=""):
    """One price for every Dutch number."""
    path = folder / f"plan{next(_serial)}.toml"
    path.write_text(
        f'format = 1\ncurrency = "EUR"\ncountry = "NL"\nplaces = {places}\nrounding = "{rounding}"\n'
        f'[[rate]]\nname = "National"\nclass = "national"\nto = "+31"\nper_minute = "{per_minute}"\n'
        f'setup = "{setup}"\nincrement = "{increment}"\n{more}'
    )
    return str(path)


async def add_account(runtime, plan, name="acme", credit=None, start="2026-01-01", **terms):
    """With `credit`, a prepaid one."""
    new = accounts.NewAccount(name=name, plan=plan, start=start, prepaid=credit is not None, **terms)
    await accounts.add_account(runtime, new)
    if credit and Decimal(credit):
        await payments.top_up(runtime, name, credit)


async def add_line(runtime, line, *held, account="acme", **terms):
    """`held` are add-ons: names, or pairs of a name and its units."""
    await lines.add_line(runtime, account, lines.NewLine(name=line, **terms))
    for each in held:
        addon, units = (each, 1) if isinstance(each, str) else each
        await addons.add_addon(runtime, account, addons.NewAddon(addon=addon, line=line, units=units))


async def use(runtime, at, number, quantity, account="acme", line="", **usage):
    """Charge one record, and give its CDR."""
    record = UsageRecord(
        1, Usage(parse_time(at, "at"), number, quantity, **usage), f"r{next(_serial)}", account, line
    )
    feed = ReportedUsage(runtime)
    await runtime.directory.sync()
    (outcome,) = await feed.charge([record])
    return outcome.cdr


async def balance(runtime, name="acme"):
    return Decimal((await views.show_account(runtime, name)).balance)


async def all_cdrs(runtime):
    await runtime.exporter.drain()
    return list(runtime.archive.cdrs())


async def all_alerts(runtime, *kinds):
    await runtime.exporter.drain()
    return [alert for alert in runtime.archive.alerts.recent(1000)[::-1] if not kinds or alert.kind in kinds]


def amount(cdr):
    return Decimal(cdr.amount)
