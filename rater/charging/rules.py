"""What the charging steps need besides a wallet: the tariffs and the operator's policies."""

from collections.abc import Mapping
from contextlib import suppress

from rater.charging.allowance import allowance_of
from rater.charging.fraud import FraudWatch
from rater.charging.meter import Meter
from rater.charging.settings import ChargingSettings, FraudSettings
from rater.errors import NoPriceError, RaterError
from rater.ledger.account import Account
from rater.ledger.calls import Call
from rater.ledger.wallet import Wallet
from rater.pricing.dialling import MAX_EXTENSION_DIGITS
from rater.pricing.match import Match, match
from rater.pricing.usage import Usage
from rater.tariff.catalog import Catalog
from rater.units.money import parse_amount


class PinnedPrice:
    """A call's price as found at its answer, so that reloading a tariff leaves running calls alone."""

    __slots__ = ("key", "match")

    def __init__(self) -> None:
        self.key: object = None
        self.match: Match | None = None


class Rules:
    def __init__(
        self,
        catalog: Catalog,
        accounts: Mapping[str, Account],
        settings: ChargingSettings,
        fraud: FraudSettings,
    ) -> None:
        self.accounts = accounts  # as last seen, for what is decided without the store
        self.catalog = catalog
        self.settings = settings
        self.fraud = FraudWatch(fraud)
        self.low_balance_nanos = parse_amount(settings.low_balance)

    def is_emergency(self, call: Call) -> bool:
        """Known without the store, so that such a call never waits for it."""
        with suppress(RaterError):
            if account := self.accounts.get(call.parties.account):
                return call.parties.number in self.catalog.get(account.plan_at(call.dialled_us)).emergency
        return call.parties.number in self.settings.emergency_numbers

    def meter(
        self, wallet: Wallet, line: str, usage: Usage, own: dict[str, int], pinned: PinnedPrice | None = None
    ) -> Meter:
        """Raises NoPriceError, with the reason for the unrated CDR."""
        account = wallet.account
        if account is None:
            raise NoPriceError("no account was found to pay for it")
        try:
            allowance = allowance_of(wallet, account, line, usage.start_us, self.catalog)
        except RaterError as error:
            raise NoPriceError(f"the plan cannot be used: {error}") from None
        key = (usage.start_us, usage.number, allowance.plan, allowance.addons)
        found = pinned.match if pinned and pinned.key == key else None
        if found is None:
            tariff = allowance.tariff
            if tariff.currency != account.currency:
                raise NoPriceError(f"the plan is in {tariff.currency}, the account in {account.currency}")
            if allowance.line and allowance.line.numbers and len(usage.caller) <= MAX_EXTENSION_DIGITS:
                # An extension says nothing of where the caller is; the line's number does.
                usage.caller = allowance.line.numbers[0]
            found = match(tariff, usage, allowance.addons)
            if pinned:
                pinned.key, pinned.match = key, found
        return Meter(wallet, account.floor_nanos, allowance, found, usage.service, own)
