"""Accounts and live calls as people and programs see them: amounts and times are text."""

import asyncio

import msgspec

from rater.accounts.accounts import CapTerms
from rater.accounts.catching_up import catch_up
from rater.billing.standing import Standing, load_standing
from rater.charging.allowance import Allowance, work_out
from rater.charging.fee_posting import post_due_fees
from rater.charging.recovery import open_reservations
from rater.errors import NoPriceError, RaterError
from rater.ledger.account import Line, Subscription
from rater.ledger.calls import Reservation
from rater.ledger.ledger import Step
from rater.ledger.visiting import visit
from rater.ledger.wallet import ACCRUED, BALANCE, Wallet
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount
from rater.units.times import format_time, now_us, started_seconds

_UNITS = {"call": "seconds", "data": "bytes"}
_PRICED_AT_ONCE = 50


class AddonView(msgspec.Struct):
    addon: str
    units: int
    start: str
    end: str | None


class LineView(msgspec.Struct):
    name: str
    endpoints: list[str]
    numbers: list[str]
    kind: str
    variant: str
    start: str
    end: str | None
    bars: list[str]
    pay_after_bundle: bool
    addons: list[AddonView]


class BundleView(msgspec.Struct):
    """`size` includes what was rolled over, and is null for an unlimited bundle."""

    bundle: str
    line: str
    unit: str
    size: int | None
    used: int
    left: int | None


class CapView(CapTerms, kw_only=True):
    line: str
    spent: str


class ComingPlan(msgspec.Struct):
    plan: str
    start: str


class AccountSummary(msgspec.Struct, kw_only=True):
    name: str
    plan: str
    currency: str
    prepaid: bool
    balance: str
    reserved: str
    available: str | None  # null when there is no limit
    credit_limit: str | None
    suspended: str
    live_calls: int
    owed: str  # what is unpaid of closed invoices
    end: str | None  # set by closing it
    erased: str | None


class AccountView(AccountSummary, kw_only=True):
    start: str
    low_balance: str | None
    max_calls: int | None
    bars: list[str]
    email: str
    address: str
    legal_name: str
    country: str
    vat_number: str
    discount: str
    taxes: list[str]
    accrued_fees: str  # count against the limit until their invoice is closed
    waiting_fees: str  # wait for a top-up
    problem: str = ""  # why the plan cannot be used
    month: str = ""
    spent_this_month: str = "0.00"
    call_seconds_this_month: int = 0
    coming_plans: list[ComingPlan] = []
    own_caps: list[CapTerms] = []  # `caps` also has those of the plan
    caps: list[CapView] = []
    bundles: list[BundleView] = []
    addons: list[AddonView]
    lines: list[LineView]


class LiveCall(msgspec.Struct):
    id: str
    account: str
    line: str
    caller: str
    number: str
    trunk: str
    answer: str | None  # null while it rings
    seconds: int
    granted_seconds: int | None
    destination: str
    cost: str | None  # so far; null if it has no price
    reserved: str
    currency: str


async def list_accounts(
    runtime: Runtime, after: str = "", limit: int | None = None, containing: str = ""
) -> list[AccountSummary]:
    def step(wallet: Wallet) -> AccountSummary:
        post_due_fees(wallet, runtime.rules, now_us())
        return _summary(wallet)

    await runtime.directory.sync()
    found: list[AccountSummary] = []
    # Once round, unless the store has lost an account that the directory still has.
    while names := runtime.directory.names.page(after, containing, limit and limit - len(found)):
        found += [summary async for summary in visit(runtime.ledger, names, step)]
        after = names[-1]
    return found


async def show_account(runtime: Runtime, name: str, at_us: int | None = None) -> AccountView:
    """`at_us` picks the month of the bundles and caps; the balance is always today's."""
    at_us = at_us or now_us()
    wallet = await catch_up(runtime, name, needs_archive=False)
    # With many lines this takes a while, so it works on a copy, away from the calls.
    return await asyncio.to_thread(_view, runtime, wallet, at_us)


async def live_calls(runtime: Runtime, limit: int = 500) -> tuple[list[LiveCall], int]:
    """The longest calls of all daemons, and how many there are in all."""
    held = [each for each in (await open_reservations(runtime.ledger)).values() if not each.undialled]
    held.sort(key=lambda each: each.call.dialled_us)
    shown: list[LiveCall] = []
    async for some in runtime.ledger.pace.batches(held[:limit], _PRICED_AT_ONCE):
        steps = [runtime.ledger.do(each.call.parties.account, _pricer(runtime, each)) for each in some]
        shown += await asyncio.gather(*steps)
    return shown, len(held)


def _pricer(runtime: Runtime, held: Reservation) -> Step[LiveCall]:
    def step(wallet: Wallet) -> LiveCall:
        at_us, answered_us, parties = now_us(), held.call.answered_us, held.call.parties
        seconds = started_seconds(answered_us, at_us) if answered_us else 0
        seconds = seconds if held.granted is None else min(seconds, held.granted)
        number, destination, cost = parties.number, "", None
        try:
            meter = runtime.rules.meter(
                wallet, parties.line, parties.usage(answered_us or at_us), held.amounts
            )
        except NoPriceError:
            pass
        else:
            number, destination = meter.match.number, meter.match.destination
            cost = format_amount(meter.cost(seconds).amount_nanos, meter.match.tariff.places)
        return LiveCall(
            held.call.id, wallet.name or parties.account_code, parties.line, parties.caller, number,
            parties.trunk, _time(answered_us or None), seconds, held.granted, destination, cost,
            format_amount(held.amounts.get(BALANCE, 0)), wallet.account.currency if wallet.account else "",
        )  # fmt: skip

    return step


def _summary(wallet: Wallet) -> AccountSummary:
    account = wallet.existing()
    floor_nanos = account.floor_nanos
    return AccountSummary(
        name=account.name,
        plan=account.plan_at(now_us()),
        currency=account.currency,
        prepaid=account.prepaid,
        balance=format_amount(wallet.balance_nanos),
        reserved=format_amount(wallet.reserved_nanos),
        available=None if floor_nanos is None else format_amount(wallet.available_nanos),
        credit_limit=_amount(account.credit_limit_nanos),
        suspended=account.suspended,
        end=_time(account.end_us),
        erased=_time(account.erased_us),
        owed=format_amount((load_standing(wallet) or Standing()).owed_nanos),
        live_calls=len(wallet.reservations) - len(wallet.authorisations),
    )


def _view(runtime: Runtime, wallet: Wallet, at_us: int) -> AccountView:
    account = wallet.existing()
    view = AccountView(
        **msgspec.structs.asdict(_summary(wallet)),
        start=format_time(account.start_us),
        low_balance=_amount(account.low_balance_nanos),
        max_calls=account.max_calls,
        bars=account.bars,
        email=account.email,
        address=account.address,
        legal_name=account.legal_name,
        country=account.country,
        vat_number=account.vat_number,
        discount=str(account.discount_percent),
        taxes=[account.tax_status]
        if account.tax_status
        else [f"{tax.name}={tax.percent}" for tax in account.taxes],
        accrued_fees=format_amount(wallet.counters.get(ACCRUED, 0)),
        waiting_fees=format_amount((load_standing(wallet) or Standing()).waiting_nanos),
        coming_plans=[
            ComingPlan(each.plan, format_time(each.start_us))
            for each in account.plans[1:]
            if each.start_us > now_us()
        ],
        own_caps=[
            CapTerms(
                amount=format_amount(cap.amount_nanos), period=cap.period, tag=cap.tag, per_line=cap.per_line
            )
            for cap in account.caps
        ],
        addons=_addons(account.addons, at_us),
        lines=[_line(line, at_us) for line in account.lines.values()],
    )
    try:
        allowances = {
            line: work_out(account, line, at_us, runtime.catalog, wallet.counters)
            for line in account.lines or [""]
        }
    except RaterError as error:
        view.problem = str(error)
        return view
    first = next(iter(allowances.values()))
    view.month = first.month
    view.spent_this_month = format_amount(wallet.counters.get(first.spent_counters[0], 0))
    view.call_seconds_this_month = wallet.counters.get(f"used|call||{first.month}", 0)
    view.caps, view.bundles = _caps(wallet, allowances), _bundles(wallet, allowances)
    return view


def _bundles(wallet: Wallet, allowances: dict[str, Allowance]) -> list[BundleView]:
    views: dict[tuple[str, str], BundleView] = {}
    for counter, bucket in {
        bucket.counter: bucket for each in allowances.values() for bucket in each.buckets
    }.items():
        line = counter.split("|", 2)[2].rpartition("|")[0]
        unit = _UNITS.get(bucket.bundle.service, "messages")
        view = views.setdefault(
            (bucket.bundle.name, line), BundleView(bucket.bundle.name, line, unit, 0, 0, 0)
        )
        used = wallet.counters.get(counter, 0)
        view.used += used
        if bucket.size is None or view.size is None or view.left is None:
            view.size = view.left = None
        else:
            view.size += bucket.size
            view.left += max(0, bucket.size - used)
    return list(views.values())


def _caps(wallet: Wallet, allowances: dict[str, Allowance]) -> list[CapView]:
    views = {
        (limit.counter, limit.cap): CapView(
            amount=format_amount(limit.cap.amount_nanos),
            period=limit.cap.period,
            tag=limit.cap.tag,
            per_line=limit.cap.per_line,
            line=line if limit.cap.per_line else "",
            spent=format_amount(wallet.counters.get(limit.counter, 0)),
        )
        for line, allowance in allowances.items()
        for limit in allowance.limits
    }
    return list(views.values())


def _line(line: Line, at_us: int) -> LineView:
    return LineView(
        line.name, line.endpoints, line.numbers, line.kind, line.variant, format_time(line.start_us),
        _time(line.end_us), line.bars, line.pay_after_bundle, _addons(line.addons, at_us),
    )  # fmt: skip


def _addons(held: list[Subscription], at_us: int) -> list[AddonView]:
    return [
        AddonView(each.addon, each.units, format_time(each.start_us), _time(each.end_us))
        for each in held
        if each.end_us is None or each.end_us > at_us
    ]


def _amount(nanos: int | None) -> str | None:
    return None if nanos is None else format_amount(nanos)


def _time(moment_us: int | None) -> str | None:
    return None if moment_us is None else format_time(moment_us)
