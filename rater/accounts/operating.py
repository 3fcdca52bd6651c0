"""Ledger steps that an operator asked for. Each is committed together with who did it and what it changed."""

from collections.abc import Callable
from typing import TypeVar

import msgspec

from rater.charging.fee_posting import post_due_fees
from rater.errors import ConflictError
from rater.ledger.account import Account
from rater.ledger.history import Values, current_actor, encode_change, new_change
from rater.ledger.ledger import Step
from rater.ledger.wallet import Wallet
from rater.rating.cdr import COLUMNS, Cdr, cdr_row
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount
from rater.units.times import format_time, now_us

T = TypeVar("T")

ERASE = "account.erase"
# What is owed can still be settled once an account is erased.
_AFTER_ERASING = ("payment.topup", "payment.adjustment", "payment.reversal", ERASE)
# These tell what a correction changed, and hold no telephone number.
_CDR_VALUES = ("amount", "cost", "status", "billed", "tariff_version", "revision")


def signed(step: Step[T]) -> Step[T]:
    """The journal entries of the step name whoever is acting now."""
    actor = current_actor()

    def run(wallet: Wallet) -> T:
        wallet.actor = actor
        try:
            return step(wallet)
        finally:
            wallet.actor = ""

    return run


def recorded(runtime: Runtime, action: str, step: Step[T], subject: str = "", **given: str) -> Step[T]:
    """`given` is what the operator gave that the account does not keep, such as a note."""
    actor, step = current_actor(), signed(step)

    def run(wallet: Wallet) -> T:
        if wallet.account and wallet.account.erased_us and action not in _AFTER_ERASING:
            raise ConflictError(f"{wallet.name} is erased. It can only take payments.")
        post_due_fees(wallet, runtime.rules, now_us())  # by the account as it was, and nobody's doing
        account, balance_nanos, last_seq = wallet.account, wallet.balance_nanos, wallet.counters.get("seq")
        result = step(wallet)
        before, after = _difference(account, wallet.account, action)
        if wallet.counters.get("seq") != last_seq:
            before["balance"], after["balance"] = map(format_amount, (balance_nanos, wallet.balance_nanos))
        if before or after:
            after |= {name: value for name, value in given.items() if value}
            wallet.history.append(
                encode_change(new_change(action, subject, before, after, wallet.name, actor))
            )
        return result

    return run


def recorded_correction(action: str, old: Cdr, step: Step[Cdr | None]) -> Step[Cdr | None]:
    """For a step that gives the new revision of `old`, or None if it stays."""
    actor, step = current_actor(), signed(step)

    def run(wallet: Wallet) -> Cdr | None:
        if new := step(wallet):
            cells = zip(COLUMNS, cdr_row(old), cdr_row(new), strict=True)
            differing = [cell for cell in cells if cell[0] in _CDR_VALUES and cell[1] != cell[2]]
            before = {name: was for name, was, _ in differing if was}
            after = {name: now for name, _, now in differing if now}
            wallet.history.append(
                encode_change(new_change(action, old.id, before, after, wallet.name, actor))
            )
        return new

    return run


def _difference(old: Account | None, new: Account | None, action: str) -> tuple[Values, Values]:
    before: Values = {}
    after: Values = {}
    if action != ERASE:
        _compare("", old, new, before, after)
    elif old != new and new:
        after["erased"] = format_time(new.erased_us or 0)  # what it had is what must go
    return before, after


def _compare(path: str, old: object, new: object, before: Values, after: Values) -> None:
    if old == new:
        return
    old_parts, new_parts = _parts(old), _parts(new)
    if old_parts or new_parts:
        for name in old_parts | new_parts:
            _compare(
                f"{path}.{name}" if path else name, old_parts.get(name), new_parts.get(name), before, after
            )
        return
    if not (old or new) and path.endswith(("paid_nanos", "tax_nanos", "discount_percent")):
        return
    shown: Callable[[object], str] = _text
    for unit, write in (("_nanos", format_amount), ("_us", format_time)):
        if path.endswith(unit):
            path, shown = path.removesuffix(unit), write  # type: ignore[assignment]
    for values, value in ((before, old), (after, new)):
        if value is not None and (text := shown(value)):
            values[path] = text


def _parts(value: object) -> dict[str, object]:
    if isinstance(value, msgspec.Struct):
        return {name: part for name, part in msgspec.structs.asdict(value).items() if name != "id"}
    if isinstance(value, list) and value and isinstance(value[0], msgspec.Struct):
        # Counted from 1, and an add-on also by its name.
        return {
            f"{n}{getattr(each, 'addon', '') and '.' + each.addon}": each for n, each in enumerate(value, 1)
        }
    return value if isinstance(value, dict) else {}


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return " ".join(value) if isinstance(value, list | dict) else str(value)
