"""Nine accounts at 300 minutes in three months, and one that calls more."""

import asyncio
from decimal import Decimal as D

import pytest

from rater.accounts import views
from rater.charging.allowance import first_of_month
from rater.errors import ConflictError
from rater.finance import fair_use
from rater.finance.audit import audit
from rater.offline.rerate import rerate_cdrs
from rater.records.search import CdrFilter
from rater.units.times import now_us, to_datetime
from tests.support.runtimes import FIXED, GERMANY, add_account, all_alerts, balance, use

PLAN = "allbest/unlimited"
MONTHS = [first_of_month(to_datetime(now_us()).date(), back) for back in (-4, -3, -2)]
UNTIL = f"{MONTHS[-1]:%Y-%m}"


async def report_with(runtime, heavy_minutes):
    for name, minutes in [*((f"light{n}", 300) for n in range(9)), ("heavy", heavy_minutes)]:
        await add_account(runtime, PLAN, name, start=str(MONTHS[0]), email=f"{name}@example.com")
        for month, part in zip(MONTHS, (100, 100, minutes - 200), strict=True):
            await use(runtime, f"{month.replace(day=10)}T12:00Z", FIXED, part * 60, name)
    await use(runtime, f"{MONTHS[0].replace(day=11)}", GERMANY, 60_000, "light0")
    return await fair_use.fair_use_report(runtime, PLAN, UNTIL)


async def test_1700_minutes_is_fair_use(runtime):
    assert (await report_with(runtime, 1700)).over == []
    with pytest.raises(ConflictError, match="not over"):
        await fair_use.report_for(runtime, "heavy", UNTIL)


async def test_2000_minutes_is_not_and_the_operator_is_told_once(runtime):
    report = await report_with(runtime, 2000)
    assert (report.over, report.threshold_seconds) == (["heavy"], 1880 * 60)
    for _ in range(2):
        await fair_use.alert_once(runtime, report)
    await fair_use.warn(runtime, report, "heavy")
    assert [alert.email for alert in await all_alerts(runtime, "fair-use")] == ["", "heavy@example.com"]
    await fair_use.restrict(runtime, report, "heavy")
    assert (await views.show_account(runtime, "heavy")).bars == ["national"]


async def test_back_billing_prices_the_minutes_over_the_threshold_once(runtime):
    report = await report_with(runtime, 2000)
    due = D("2.36")  # 0.0765 + 120 minutes at 0.0190, rounded up
    assert await fair_use.back_bill_excess(runtime, report, "heavy", dry_run=True) == (1, due * 10**9)
    assert await balance(runtime, "heavy") == 0
    await fair_use.move(runtime, report, "heavy")
    for _ in range(2):
        await fair_use.back_bill_excess(runtime, await fair_use.report_for(runtime, "heavy", UNTIL), "heavy")
    assert not [new async for _, new, _ in rerate_cdrs(runtime, CdrFilter(), False) if new]
    assert await balance(runtime, "heavy") == -due
    assert (await views.show_account(runtime, "heavy")).plan == "allbest/per-minute"
    assert (await audit(runtime)).faults == []


async def test_two_commands_at_once_back_bill_once(runtime):
    report = await report_with(runtime, 2000)
    await asyncio.gather(*(fair_use.back_bill_excess(runtime, report, "heavy") for _ in range(2)))
    assert await balance(runtime, "heavy") == D("-2.36")
