"""What the charging steps need besides a wallet: the tariffs and the operator's policies."""

import re
from collections.abc import Mapping
from contextlib import suppress

from rater.billing.settings import BillingSettings
from rater.carriers.costs import Costs
from rater.carriers.losses import LossWatch
from rater.carriers.routes import Router
from rater.charging.allowance import allowance_of
from rater.charging.fraud import FraudWatch
from rater.charging.meter import Meter
from rater.charging.settings import ChargingSettings, FraudSettings
from rater.errors import NoPriceError, RaterError
from rater.ledger.account import Account
from rater.ledger.calls import Call
from rater.ledger.wallet import Wallet
from rater.pricing.dialling import MAX_EXTENSION_DIGITS
from rater.pricing.match import Match, emergency_code, match
from rater.pricing.usage import Usage
from rater.rating.parties import Parties
from rater.tariff.catalog import Catalog
from rater.units.money import parse_amount

_BEFORE_A_CODE = re.compile(r"[01]|(\+|00|011)[1-9][0-9]{0,2}")


class UnusablePlanError(NoPriceError):
    """So we cannot even tell whether the usage is free."""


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
        billing: BillingSettings,
        costs: Costs,
        router: Router,
    ) -> None:
        self.accounts = accounts  # as last seen, for what is decided without the store
        self.catalog = catalog
        self.settings = settings
        self.billing = billing
        self.costs = costs
        self.losses = LossWatch()
        self.router = router if router.trunks else None
        self.fraud = FraudWatch(fraud)
        self.low_balance_nanos = parse_amount(settings.low_balance)

    def is_emergency(self, call: Call) -> bool:
        """Known without the store, so that such a call never waits for it."""
        parties = call.parties
        if parties.emergency or parties.direction != "out":
            return parties.emergency
        with suppress(RaterError):
            if account := self.accounts.get(parties.account):
                tariff = self.catalog.get(account.plan_at(call.dialled_us))
                return parties.number in tariff.emergency or bool(
                    not parties.on_net and emergency_code(tariff, parties.number)
                )
        return self.is_unpriced_emergency(parties.usage(call.dialled_us))

    def is_unpriced_emergency(self, usage: Usage) -> bool:
        """With no tariff to tell the country, the settings' numbers count, behind any calling code."""
        if usage.emergency or usage.service != "call" or usage.direction != "out":
            return usage.emergency
        return any(
            usage.number == code
            or (
                not usage.on_net
                and usage.number.endswith(code)
                and _BEFORE_A_CODE.fullmatch(usage.number[: -len(code)])
            )
            for code in self.settings.emergency_numbers
        )

    def is_ignored(self, parties: Parties, at_us: int, switch: str) -> bool:
        """An incoming call that is none of our business: nobody's, or free with no CDR asked for."""
        if self.carrier_charges(parties, at_us, switch):
            return False
        if not parties.account or not self.settings.free_incoming_cdrs:
            wallet = Wallet(parties.account)
            wallet.account = self.accounts.get(parties.account)
            try:
                return self.meter(wallet, parties.line, parties.usage(at_us), {}).match.free
            except NoPriceError as error:
                return not isinstance(error, UnusablePlanError)
        return False

    def carrier_charges(self, parties: Parties, at_us: int, switch: str) -> bool:
        """Whether an account's call costs us money, and so needs a CDR even if it is free for the account."""
        account = self.accounts.get(parties.account) if self.costs.plans else None
        if account is None:
            return False
        seller = self.costs.seller(account.plan_at(at_us))
        return self.costs.charges_for(switch, parties.trunk, parties.usage(at_us), seller)

    def meter(
        self, wallet: Wallet, line: str, usage: Usage, own: dict[str, int], pinned: PinnedPrice | None = None
    ) -> Meter:
        """Raises NoPriceError, with the reason for the unrated CDR."""
        account = wallet.account
        if account is None:
            raise NoPriceError("no account was found to pay for it")
        try:
            allowance = allowance_of(wallet, account, line, usage.start_us, self.catalog, self.billing)
        except RaterError as error:
            raise UnusablePlanError(f"the plan cannot be used: {error}") from None
        key = (usage.start_us, usage.number, allowance.plan, allowance.addons)
        found = pinned.match if pinned and pinned.key == key else None
        if found is None:
            tariff = allowance.tariff
            if tariff.currency != account.currency:
                raise UnusablePlanError(
                    f"the plan is in {tariff.currency}, the account in {account.currency}"
                )
            from_extension = usage.direction == "out" and len(usage.caller) <= MAX_EXTENSION_DIGITS
            if from_extension and allowance.line and allowance.line.numbers:
                # An extension says nothing of where the caller is; the line's number does.
                usage.caller = allowance.line.numbers[0]
            found = match(tariff, usage, allowance.addons, pinned.match if pinned else None)
            if pinned:
                pinned.key, pinned.match = key, found
        return Meter(wallet, account.floor_nanos, allowance, found, usage.service, own)
