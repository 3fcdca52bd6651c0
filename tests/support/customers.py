"""Accounts built by hand, for tests of billing."""

from zoneinfo import ZoneInfo

from rater.ledger.account import Account, Line, PlanPeriod
from rater.tariff.catalog import Catalog
from rater.units.times import parse_time

TELFORT, FONBOX_12, FONBOX_24 = "telfort/opmaat", "peoplefone/fonbox-12m", "peoplefone/fonbox-24m"
plans = Catalog().get


def local(text):
    """A time in Amsterdam, and so in Warsaw."""
    return parse_time(text, "time", ZoneInfo("Europe/Amsterdam"))


def customer(plan, start="2026-03-01", lines="", name="acme", **fields):
    """`lines` has a letter for each line."""
    start_us = local(start)
    return Account(
        name=name,
        plans=[PlanPeriod(plan, start_us)],
        currency=plans(plan).currency,
        start_us=start_us,
        lines={line: Line(name=line, start_us=start_us) for line in lines},
        **fields,
    )


def variant_of(plan, folder, text, name="variant"):
    """The path of a tariff that extends a built-in one."""
    path = folder / f"{name}.toml"
    path.write_text(f'extends = "{plan}"\n{text}')
    return str(path)
