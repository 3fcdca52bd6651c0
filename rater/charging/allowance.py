"""What a line is entitled to at one moment: its tariff, add-ons, bundles, caps and bars.

Use of bundles and caps is kept in the wallet's counters, named `kind|what|line|period`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta, tzinfo
from functools import lru_cache

from rater.billing.months import Month
from rater.billing.settings import BillingSettings
from rater.billing.taxes import Taxing
from rater.charging.pro_rata import addon_bundle_size, plan_bundle_size
from rater.ledger.account import Account, Line, Subscription
from rater.ledger.wallet import Wallet
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff
from rater.tariff.terms import Bundle, Cap
from rater.units.times import midnight_us, to_datetime

BUNDLE = "bundle|"
_NO_COUNTERS: Mapping[str, int] = {}


@dataclass(frozen=True, slots=True)
class Bucket:
    """One period's worth of a bundle."""

    bundle: Bundle
    counter: str
    size: int | None
    ends_us: int
    unpaid: bool = False  # it is smaller or empty, as a fee for it waits


@dataclass(frozen=True, slots=True)
class Limit:
    cap: Cap
    counter: str
    promised: bool  # by the price list, so that nothing over it may be charged


@dataclass(slots=True)
class Allowance:
    plan: str
    plan_tariff: Tariff
    tariff: Tariff  # another one before a flexible start date
    line: Line | None
    from_us: int
    until_us: int
    month: str
    spent_counters: tuple[str, str]
    bars: frozenset[str]
    addons: frozenset[str] = frozenset()
    buckets: list[Bucket] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    tariff_plan: str = ""
    taxing: Taxing | None = None  # if tax is debited with the usage


def allowance_of(
    wallet: Wallet, account: Account, line_name: str, at_us: int, catalog: Catalog, billing: BillingSettings
) -> Allowance:
    if line_name not in account.lines:
        line_name = ""  # phones that are no line count as one
    known: Allowance | None = wallet.memo.get(line_name)
    if (
        known is None
        or not known.from_us <= at_us < known.until_us
        or catalog.get(known.plan) is not known.plan_tariff
        or (known.tariff_plan and catalog.get(known.tariff_plan) is not known.tariff)
    ):
        known = wallet.memo[line_name] = work_out(account, line_name, at_us, catalog, wallet.counters)
        if wallet.standing and billing.posts(known.month):
            end_us = Month.parse(known.month).end_us(known.plan_tariff.zone) - 1
            taxing = Taxing(account, catalog.get(account.plan_at(end_us)), end_us)
            known.taxing = taxing if taxing.factor != 1 else None
    return known


def work_out(
    account: Account, line_name: str, at_us: int, catalog: Catalog, counters: Mapping[str, int] = _NO_COUNTERS
) -> Allowance:
    plan = account.plan_at(at_us)
    tariff = catalog.get(plan)
    line = account.lines.get(line_name)
    day, month, from_us, until_us = _day_of(to_datetime(at_us, tariff.zone).date(), tariff.zone)
    # Bundles start and end at midnight or with their subscription, so nothing changes between these.
    for edge_us in moments_of_change(account):
        if from_us < edge_us <= at_us:
            from_us = edge_us
        elif at_us < edge_us < until_us:
            until_us = edge_us
    allowance = Allowance(
        plan=plan,
        plan_tariff=tariff,
        tariff=tariff,
        line=line,
        from_us=from_us,
        until_us=until_us,
        month=month,
        spent_counters=(f"spent|||{month}", f"spent|||{day}"),
        bars=frozenset(account.bars + (line.bars if line else [])),
    )
    if at_us < (line or account).start_us and tariff.terms.before_start_plan:
        allowance.tariff_plan = tariff.terms.before_start_plan
        allowance.tariff = catalog.get(allowance.tariff_plan)
    elif tariff.terms.bundles or tariff.terms.addons:
        held = account.addons + (line.addons if line else [])
        allowance.addons = frozenset(
            each.addon for each in held if each.active(at_us) and each.addon in tariff.terms.addons
        )
        allowance.bars = allowance.bars.union(*(tariff.terms.addons[name].bars for name in allowance.addons))
        allowance.buckets = sorted(
            _buckets(account, line_name, tariff, at_us, catalog, counters),
            key=lambda bucket: (bucket.bundle.order, bucket.ends_us),
        )
    for caps, promised in ((allowance.tariff.terms.caps, True), (account.caps, False)):
        for cap in caps:
            counter = (
                f"spent|{cap.tag}|{line_name if cap.per_line else ''}|{day if cap.period == 'day' else month}"
            )
            allowance.limits.append(Limit(cap, counter, promised))
    return allowance


@lru_cache(maxsize=1024)
def _day_of(day: date, zone: tzinfo) -> tuple[str, str, int, int]:
    """The day and its month as text, and where it begins and ends."""
    return str(day), f"{day:%Y-%m}", midnight_us(day, zone), midnight_us(day + timedelta(1), zone)


def unpaid_counter(addon: str, line: str, month: str) -> str:
    """Set while that month's fee for a line, or for an add-on, is not paid."""
    return f"unpaid|{addon}|{line}|{month}"


def bought_bundle_ends_us(subscription: Subscription, days: int, zone: tzinfo) -> int:
    return midnight_us(to_datetime(subscription.start_us, zone).date() + timedelta(days + 1), zone)


def subscriptions(account: Account) -> Iterator[tuple[Line | None, Subscription]]:
    for subscription in account.addons:
        yield None, subscription
    for line in account.lines.values():
        for subscription in line.addons:
            yield line, subscription


def first_of_month(day: date, months_later: int) -> date:
    year, month = divmod(day.year * 12 + day.month - 1 + months_later, 12)
    return date(year, month + 1, 1)


def moments_of_change(account: Account) -> Iterator[int]:
    yield account.start_us
    yield from (period.start_us for period in account.plans)
    spans: list[Line | Subscription] = [
        *account.lines.values(),
        *(each for _, each in subscriptions(account)),
    ]
    for span in spans:
        yield span.start_us
        if span.end_us is not None:
            yield span.end_us


def _buckets(
    account: Account,
    line_name: str,
    tariff: Tariff,
    at_us: int,
    catalog: Catalog,
    counters: Mapping[str, int],
) -> list[Bucket]:
    buckets: dict[str, Bucket] = {}

    def fill(
        bundle: Bundle, addon: str, owner: str, period: str, units: int, ends_us: int, part: int | None = None
    ) -> None:
        counter = f"{BUNDLE}{bundle.name}|{'' if bundle.shared else owner}|{period}"
        so_far = buckets.get(counter) or Bucket(bundle, counter, 0, ends_us)
        if unpaid := counters.get(unpaid_counter(addon, owner, period)):
            buckets[counter] = so_far = replace(so_far, unpaid=True)
            units, part = min(units, unpaid - 1), None
            if not units:
                return
        size = None if bundle.size is None or so_far.size is None else so_far.size + bundle.size * units
        buckets[counter] = replace(so_far, size=size if part is None else part)

    def months(bundle: Bundle) -> Iterator[tuple[str, int, int]]:
        """Each month whose allowance can still be used, the moment that sets its size, and its end."""
        today = to_datetime(at_us, tariff.zone).date()
        for back in range(bundle.rollover_months + 1):
            ends_us = midnight_us(first_of_month(today, 1 - back), tariff.zone)
            yield f"{first_of_month(today, -back):%Y-%m}", min(at_us, ends_us - 1), ends_us

    for bundle in tariff.terms.bundles:
        for month, moment_us, ends_us in months(bundle):
            if moment_us == at_us or account.start_us <= moment_us:
                part = None
                if bundle.pro_rata:
                    line = account.lines.get(line_name)
                    part = plan_bundle_size(bundle, account, line, catalog.get, moment_us, tariff.zone)
                fill(bundle, "", line_name, month, 1, ends_us, part)

    for line, subscription in subscriptions(account):
        addon = tariff.terms.addons.get(subscription.addon)
        owner = line.name if line else ""
        for bundle in addon.bundles if addon else ():
            if not (bundle.shared or owner in ("", line_name)):
                continue
            if bundle.days is None:
                for month, moment_us, ends_us in months(bundle):
                    if subscription.active(moment_us) and (line is None or line.start_us <= moment_us):
                        part = None
                        if bundle.pro_rata:
                            part = addon_bundle_size(bundle, account, line, moment_us, tariff.zone)
                        fill(bundle, subscription.addon, owner, month, subscription.units, ends_us, part)
            elif subscription.active(at_us):
                ends_us = bought_bundle_ends_us(subscription, bundle.days, tariff.zone)
                if at_us < ends_us:
                    bought = to_datetime(subscription.start_us, tariff.zone).date()
                    fill(
                        bundle,
                        subscription.addon,
                        owner,
                        f"{bought}.{subscription.id}",
                        subscription.units,
                        ends_us,
                    )
    return list(buckets.values())
