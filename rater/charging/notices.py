"""Raising alerts about an account's money and bundles.

They are raised inside the ledger step that causes them, next to a counter that says how far the
operator was told. So each crossing gives one alert, whatever crashes or runs twice.
"""

import secrets

from rater.charging.allowance import Bucket, Limit
from rater.charging.meter import Meter
from rater.charging.reasons import NO_CREDIT
from rater.ledger.account import Account
from rater.ledger.entries import Alert
from rater.ledger.wallet import ACCRUED, Wallet
from rater.rating.cdr import Cdr, Cost
from rater.units.money import format_amount
from rater.units.times import SECOND_US, to_datetime

_TOLD_LOW = "told-low-balance"
_TOLD_LIMIT = "told-limit"
HOUR_US = 3600 * SECOND_US


def raise_alert(wallet: Wallet, kind: str, at_us: int, message: str, line: str = "", **details: str) -> None:
    wallet.alerts.append(
        Alert(
            id=secrets.token_hex(12),
            kind=kind,
            account=wallet.name,
            line=line,
            at_us=at_us,
            message=message,
            email=wallet.account.email if wallet.account else "",
            details=details,
        )
    )


def crossed(wallet: Wallet, told: str, level: int) -> bool:
    if level <= wallet.counters.get(told, 0):
        return False
    wallet.set_counter(told, level)
    return True


def check_balance(wallet: Wallet, account: Account, default_low_nanos: int, at_us: int) -> None:
    if account.floor_nanos is None:
        return
    if _is_low(wallet, account, default_low_nanos) and crossed(wallet, _TOLD_LOW, 1):
        balance = format_amount(wallet.balance_nanos)
        message = f"The balance of {account.name} is down to {balance} {account.currency}."
        raise_alert(wallet, "low-balance", at_us, message, balance=balance)
    _tell_limit(wallet, account, _limit_level(wallet, account), at_us)


def rearm_balance(wallet: Wallet, account: Account, default_low_nanos: int) -> None:
    """After a payment or a new limit, falling again is a new crossing."""
    if not _is_low(wallet, account, default_low_nanos):
        wallet.set_counter(_TOLD_LOW, 0)
    wallet.set_counter(_TOLD_LIMIT, min(wallet.counters.get(_TOLD_LIMIT, 0), _limit_level(wallet, account)))


def check_use(wallet: Wallet, account: Account, meter: Meter, takes: dict[str, int], at_us: int) -> None:
    line = meter.allowance.line.name if meter.allowance.line else ""
    for limit, _ in meter.limits:
        level = _level(wallet.counters.get(limit.counter, 0), limit.cap.amount_nanos)
        _tell_cap(wallet, account, limit, level, line, at_us)
    # Last month's rest and this month's allowance are one bundle to the customer.
    bundles: dict[str, list[Bucket]] = {}
    for bucket, left in meter.buckets:
        if left is not None and bucket.size:
            bundles.setdefault(bucket.bundle.name, []).append(bucket)
    for name, buckets in bundles.items():
        if not any(bucket.counter in takes for bucket in buckets):
            continue
        size = sum(bucket.size or 0 for bucket in buckets)
        used = sum(wallet.counters.get(bucket.counter, 0) for bucket in buckets)
        level = _level(used, size)
        if crossed(wallet, f"told|{size}|{buckets[-1].counter}", level):
            user = account.name if buckets[-1].bundle.shared or not line else f"Line {line} of {account.name}"
            message = f"{user} has used {level}% of the bundle {name}."
            raise_alert(
                wallet, "bundle", at_us, message, line, bundle=name, percent=str(level), used=str(used),
                size=str(size),
            )  # fmt: skip


def ran_out(wallet: Wallet, account: Account, meter: Meter, at_us: int) -> None:
    """A rest too small for one more increment never reaches 100% by itself, but it stops calls."""
    line = meter.allowance.line.name if meter.allowance.line else ""
    tight = meter.tight_limits
    if tight and meter.shortage != NO_CREDIT:
        _tell_cap(wallet, account, tight[0], 100, line, at_us)
    elif account.floor_nanos is not None:
        _tell_limit(wallet, account, 100, at_us)


def tell_cut(wallet: Wallet, cdr: Cdr) -> None:
    message = f"A call of {cdr.account} to {cdr.number} was cut after {cdr.quantity} s: {cdr.cut}."
    raise_alert(wallet, "call-cut", cdr.end_us, message, cdr.line, cdr=cdr.id, reason=cdr.cut)


def tell_unrated(wallet: Wallet, cdr: Cdr, now_us: int) -> None:
    # A wrong trunk or a missing account makes every call unrated: one alert an hour says enough.
    if crossed(wallet, "told-unrated-hour", now_us // HOUR_US):
        message = f"Usage is unrated, starting with {cdr.id}: {cdr.reason}"
        raise_alert(wallet, "unrated", now_us, message, cdr.line, cdr=cdr.id, reason=cdr.reason)


def tell_unlisted(wallet: Wallet, cdr: Cdr, now_us: int) -> None:
    if crossed(wallet, f"told|unlisted|{cdr.trunk[:80]}|{to_datetime(now_us).date()}", 1):
        message = (
            f"A call to {cdr.number} left {cdr.switch} by {cdr.trunk}, which is no trunk and no line. "
            "Add it to that switch's `trunks`, or to a line's endpoints, or close that route."
        )
        raise_alert(wallet, "unlisted-trunk", now_us, message, cdr.line, cdr=cdr.id, trunk=cdr.trunk)


def tell_loss(wallet: Wallet, cdr: Cdr, cost: Cost, now_us: int) -> None:
    # The counter also keeps a restarted daemon, or a second one, from telling it again.
    if crossed(wallet, f"told|loss|{cdr.trunk[:80]}|{cdr.destination[:80]}|{to_datetime(now_us).date()}", 1):
        revenue, paid = format_amount(cdr.net_nanos), format_amount(cost.net_nanos)
        message = (
            f"{cdr.destination} is sold at a loss on {cdr.plan}: {cdr.number} brought in {revenue} "
            f"and cost {paid} {cost.currency} on {cdr.trunk}, without tax."
        )
        raise_alert(
            wallet, "sold-at-a-loss", now_us, message, cdr.line, cdr=cdr.id, trunk=cdr.trunk,
            destination=cdr.destination, revenue=revenue, cost=paid, currency=cost.currency,
        )  # fmt: skip


def _level(used: int, size: int) -> int:
    return 100 if used >= size else 80 if used * 5 >= size * 4 else 0


def _is_low(wallet: Wallet, account: Account, default_low_nanos: int) -> bool:
    low_nanos = account.low_balance_nanos
    if low_nanos is None:
        low_nanos = default_low_nanos if account.prepaid else 0
    return low_nanos > 0 and wallet.balance_nanos - (account.floor_nanos or 0) < low_nanos


def _limit_level(wallet: Wallet, account: Account) -> int:
    if account.floor_nanos is None:
        return 0
    return _level(wallet.counters.get(ACCRUED, 0) - wallet.balance_nanos, -account.floor_nanos)


def _tell_limit(wallet: Wallet, account: Account, level: int, at_us: int) -> None:
    if crossed(wallet, _TOLD_LIMIT, level):
        limit = format_amount(account.credit_limit_nanos or 0)
        message = f"{account.name} has too little credit left to call."
        if account.credit_limit_nanos:
            message = f"{account.name} has used {level}% of its credit limit of {limit} {account.currency}."
        balance = format_amount(wallet.balance_nanos)
        raise_alert(wallet, "limit", at_us, message, percent=str(level), limit=limit, balance=balance)


def _tell_cap(wallet: Wallet, account: Account, limit: Limit, level: int, line: str, at_us: int) -> None:
    cap = limit.cap
    if crossed(wallet, f"told|{cap.amount_nanos}|{limit.counter}", level):
        user = f"Line {line} of {account.name}" if cap.per_line and line else account.name
        amount = format_amount(cap.amount_nanos)
        on = f" on {cap.tag}" if cap.tag else ""
        message = f"{user} has used {level}% of its cap of {amount} {account.currency} a {cap.period}{on}."
        raise_alert(wallet, "cap", at_us, message, line, percent=str(level), cap=amount, tag=cap.tag)
