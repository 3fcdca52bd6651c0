"""Noticing toll fraud: an hour in which an account spends or dials far more than it usually does."""

import msgspec

from rater.charging.notices import HOUR_US, crossed, raise_alert
from rater.charging.settings import FraudSettings
from rater.ledger.wallet import Wallet
from rater.units.money import format_amount, parse_amount

# The usual figure is kept in thousandths, so that a small count fades slowly too.
_MILLI = 1000


class FraudWatch:
    def __init__(self, settings: FraudSettings) -> None:
        self._settings = settings
        self._spend_nanos = parse_amount(settings.spend_per_hour)
        self._costly = frozenset(settings.costly)

    def spent(self, wallet: Wallet, amount_nanos: int, at_us: int) -> None:
        if total := self._rise(wallet, "spend", amount_nanos, self._spend_nanos, at_us):
            currency = wallet.existing().currency
            self._act(wallet, "spending-spike", f"spent {format_amount(total)} {currency}", at_us)

    def dialled(self, wallet: Wallet, tags: frozenset[str], at_us: int) -> None:
        """Counted at dialling, since fraudulent calls may stay up for hours."""
        if tags.isdisjoint(self._costly):
            return
        if total := self._rise(wallet, "costly", 1, self._settings.costly_calls_per_hour, at_us):
            self._act(wallet, "costly-calls", f"made {total} calls to costly destinations", at_us)

    def _rise(self, wallet: Wallet, name: str, more: int, least: int, at_us: int) -> int:
        """The hour's total if it has just become suspect, else 0."""
        if self._settings.action == "off":
            return 0
        hour, counted_hour = at_us // HOUR_US, wallet.counters.get(f"{name}-hour", 0)
        if hour > counted_hour:
            # The usual is the busiest recent hour, halving in about ten days, so a weekend forgets little.
            usual = max(
                wallet.counters.get(f"{name}-usual", 0), wallet.counters.get(f"{name}-total", 0) * _MILLI
            )
            wallet.set_counter(f"{name}-usual", usual * 340 // (340 + hour - counted_hour))
            wallet.set_counter(f"{name}-total", 0)
            wallet.set_counter(f"{name}-hour", hour)
        total = wallet.add(f"{name}-total", more)
        usual = wallet.counters.get(f"{name}-usual", 0)
        suspect = total > least and total * _MILLI > self._settings.times_usual * usual
        return total if suspect and crossed(wallet, f"told-{name}-hour", max(hour, counted_hour)) else 0

    def _act(self, wallet: Wallet, kind: str, what: str, at_us: int) -> None:
        account = wallet.existing()
        message = f"{account.name} has {what} within an hour, far more than usual."
        suspend = self._settings.action == "suspend" and not account.suspended
        if suspend:
            wallet.set_account(
                msgspec.structs.replace(account, suspended=f"suspected fraud: {what} in an hour")
            )
            message += " It is now suspended."
        raise_alert(wallet, kind, at_us, message, suspended="yes" if suspend else "no")
