"""Paying into an account, and correcting its balance by hand."""

import secrets

import msgspec

from rater.accounts import fields
from rater.charging.notices import rearm_balance
from rater.errors import ConflictError, FieldError
from rater.ledger.wallet import Wallet
from rater.runtime.runtime import Runtime
from rater.units.money import parse_amount
from rater.units.times import now_us


class Payment(msgspec.Struct):
    balance_nanos: int
    repeated: bool  # the reference was known, so nothing changed


async def top_up(runtime: Runtime, name: str, amount: str, reference: str = "", note: str = "") -> Payment:
    """With a reference, a repeat is harmless, however much later it comes."""
    return await _pay(runtime, name, "topup", fields.positive_amount(amount, "amount"), reference, note)


async def adjust(runtime: Runtime, name: str, amount: str, reference: str = "", note: str = "") -> Payment:
    """Correct a balance by hand, up or down."""
    nanos = parse_amount(amount)
    if not nanos:
        raise FieldError("amount", "it must not be zero.")
    return await _pay(runtime, name, "adjustment", nanos, reference, note)


async def _pay(runtime: Runtime, name: str, kind: str, nanos: int, reference: str, note: str) -> Payment:
    reference, note = fields.check_text(reference, "reference"), fields.check_text(note, "note")
    key = f"{kind}|{name}|{reference or secrets.token_hex(12)}"

    def step(wallet: Wallet) -> Payment:
        account = wallet.existing()
        if wallet.seen(key):
            if not wallet.seen(f"amount|{nanos}|{key}"):
                raise ConflictError(f"the reference {reference!r} was used before, with another amount.")
            return Payment(wallet.balance_nanos, bool(reference))
        wallet.post(kind, nanos, reference, now_us(), note)
        wallet.mark(key, forever=bool(reference))
        wallet.mark(f"amount|{nanos}|{key}", forever=bool(reference))
        rearm_balance(wallet, account, runtime.rules.low_balance_nanos)
        return Payment(wallet.balance_nanos, False)

    return await runtime.ledger.do(name, step)
