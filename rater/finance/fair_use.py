"""Fair use of an unlimited plan: who is far over the mean, and what the operator can do about it."""

import asyncio
import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial

from rater.accounts.accounts import change_plan, edit_account, get_account, open_plan
from rater.accounts.operating import recorded_correction
from rater.charging.allowance import BUNDLE, first_of_month
from rater.charging.booking import KEEP_MONTHS
from rater.charging.correcting import BACK_BILL, back_bill
from rater.charging.notices import crossed, raise_alert
from rater.errors import ConflictError, FieldError, RaterError
from rater.ledger.account import Account, plans_of
from rater.ledger.history import encode_change, new_change
from rater.ledger.visiting import stored_wallets, visit
from rater.ledger.wallet import Wallet
from rater.offline.rerate import fresh_batches
from rater.rating.cdr import bundle_name
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.tariff.terms import FairUse
from rater.units.times import midnight_us, now_us, to_datetime

log = logging.getLogger(__name__)


@dataclass
class FairUseReport:
    plan: str
    rule: FairUse
    months: list[str]
    from_us: int
    to_us: int
    seconds: dict[str, int]  # of every account that was on the plan

    @cached_property
    def threshold_seconds(self) -> int:
        return self.rule.times_mean * sum(self.seconds.values()) // max(1, len(self.seconds))

    @property
    def over(self) -> list[str]:
        threshold = self.threshold_seconds
        return self.heaviest_first(name for name, seconds in self.seconds.items() if seconds > threshold)

    def heaviest_first(self, names: Iterable[str]) -> list[str]:
        return sorted(names, key=lambda name: -self.seconds[name])

    def sentence(self, name: str) -> str:
        return (
            f"{name} called {self.seconds[name] // 60} unlimited minutes "
            f"from {self.months[0]} to {self.months[-1]}. "
            f"Fair use is {self.threshold_seconds // 60}, which is {self.rule.times_mean} times the mean."
        )


async def fair_use_plans(runtime: Runtime, plans: Iterable[str]) -> list[str]:
    found = []
    for plan in sorted(plans):
        try:
            if (await runtime.tariff(plan)).terms.fair_use:
                found.append(plan)
        except RaterError as error:
            log.warning("a plan is left out of fair use", extra={"error": str(error)})
    return found


async def fair_use_report(runtime: Runtime, plan: str, until: str = "", months: int = 0) -> FairUseReport:
    """Over the `months` that end with the month `until`, by default the last whole one."""
    plan, tariff = await open_plan(runtime, plan)
    rule = tariff.terms.fair_use
    if rule is None:
        raise FieldError("plan", f"{tariff.name} has no fair-use rule.")
    today = to_datetime(now_us(), tariff.zone).date()
    if until and not re.fullmatch(r"2[01][0-9]{2}-(0[1-9]|1[0-2])", until):
        raise FieldError("until", f"{until[:40]!r} is not a month. Write it like 2026-03.")
    last = date.fromisoformat(f"{until}-01") if until else first_of_month(today, -1)
    months = months or rule.months
    if not rule.months <= months <= KEEP_MONTHS:
        raise FieldError("months", f"it must be from {rule.months} to {KEEP_MONTHS}.")
    first = first_of_month(last, 1 - months)
    if first < first_of_month(today, -KEEP_MONTHS):
        raise FieldError("until", f"minutes are counted for the last {KEEP_MONTHS} months only.")
    names = [f"{first_of_month(first, later):%Y-%m}" for later in range(months)]
    from_us, to_us = midnight_us(first, tariff.zone), midnight_us(first_of_month(last, 1), tariff.zone)

    def used(wallet: Wallet) -> int:
        start = f"{BUNDLE}{rule.bundle}|"
        return sum(
            count for name, count in wallet.counters.items() if name.startswith(start) and name[-7:] in names
        )

    await runtime.directory.sync()
    holders, seconds = [], {}
    async for accounts in runtime.directory.in_batches():
        holders += [each.name for each in accounts if any(period.plan == plan for period in each.plans)]
    async for wallets in stored_wallets(runtime.ledger, holders):
        for wallet in wallets:
            if (total := used(wallet)) or _was_on(wallet.existing(), plan, from_us, to_us):
                seconds[wallet.name] = total
    return FairUseReport(plan, rule, names, from_us, to_us, seconds)


async def report_for(runtime: Runtime, name: str, until: str = "", months: int = 0) -> FairUseReport:
    """The report in which an account is over the threshold."""
    for plan in await fair_use_plans(runtime, plans_of([await get_account(runtime, name)])):
        report = await fair_use_report(runtime, plan, until, months)
        if name in report.over:
            return report
    raise ConflictError(
        f"{name} is not over a fair-use threshold in those months. See `rater fair-use report`."
    )


async def alert_once(runtime: Runtime, report: FairUseReport) -> None:
    """Tell the operator, not the customer: whether to warn is the operator's choice."""

    def step(wallet: Wallet) -> None:
        if crossed(wallet, f"told|fair-use||{report.months[-1]}", 1):
            raise_alert(wallet, "fair-use", now_us(), report.sentence(wallet.name))
            wallet.alerts[-1].email = ""

    async for _ in visit(runtime.ledger, report.over, step):
        pass


async def warn(runtime: Runtime, report: FairUseReport, name: str) -> None:
    message = f"{report.sentence(name)} Please bring your use back within it."
    after = {"minutes": str(report.seconds[name] // 60), "threshold": str(report.threshold_seconds // 60)}
    change = encode_change(new_change("fair-use.warn", report.months[-1], {}, after, name))

    def step(wallet: Wallet) -> None:
        raise_alert(wallet, "fair-use", now_us(), message, warning="yes")
        wallet.history.append(change)

    await runtime.ledger.do(name, step)


async def restrict(runtime: Runtime, report: FairUseReport, name: str) -> list[str]:
    """Bar the calls that the unlimited bundle covers. Gives the tags."""
    bundles = (await runtime.tariff(report.plan)).terms.bundles
    tags = sorted({tag for bundle in bundles if bundle.name == report.rule.bundle for tag in bundle.covers})

    def edit(account: Account, wallet: Wallet) -> None:
        account.bars = sorted({*account.bars, *tags})

    await edit_account(runtime, name, edit)
    return tags


async def move(runtime: Runtime, report: FairUseReport, name: str) -> None:
    if (await get_account(runtime, name)).plan_at(now_us()) == report.plan:
        await change_plan(runtime, name, report.rule.back_bill_plan, override=True)


async def back_bill_excess(
    runtime: Runtime, report: FairUseReport, name: str, dry_run: bool = False
) -> tuple[int, int]:
    """Price the minutes past the threshold, which are the last ones. Gives the calls and their amount."""
    tariff = await runtime.tariff(report.rule.back_bill_plan)
    await runtime.exporter.drain()
    scratch = await runtime.ledger.do(name, Wallet.copy)
    free, calls, amount_nanos = report.threshold_seconds, 0, 0
    wanted = CdrFilter(account=name, from_us=report.from_us, to_us=report.to_us)
    async for batch in fresh_batches(runtime, await asyncio.to_thread(runtime.archive.cdrs, wanted)):
        for old in batch:
            taken = sum(units for key, units in old.bundles.items() if bundle_name(key) == report.rule.bundle)
            if taken > free and old.source != BACK_BILL:
                if old.stripped:
                    raise ConflictError(
                        f"the call {old.id} cannot be priced, as its number has been stripped."
                    )
                step = partial(
                    back_bill, rules=runtime.rules, old=old, tariff=tariff, free_units=free, now_us=now_us()
                )
                kept = recorded_correction("cdr.back-bill", old, step)
                if new := step(scratch) if dry_run else await runtime.ledger.do(name, kept):
                    calls += 1
                    amount_nanos += (new.amount_nanos or 0) - (old.amount_nanos or 0)
            free = max(0, free - taken)
    await runtime.exporter.drain()
    return calls, amount_nanos


def _was_on(account: Account, plan: str, from_us: int, to_us: int) -> bool:
    ends = [period.start_us for period in account.plans[1:]] + [to_us]
    return any(
        period.plan == plan and period.start_us < to_us and end_us > from_us
        for period, end_us in zip(account.plans, ends, strict=True)
    )
