"""Alerts that time alone brings about: a bought bundle that is about to end, or has."""

from collections.abc import Iterator
from functools import partial

from rater.charging.allowance import bought_bundle_ends_us, subscriptions
from rater.charging.notices import crossed, raise_alert
from rater.errors import RaterError
from rater.ledger.account import Account
from rater.ledger.directory import Directory
from rater.ledger.ledger import Ledger, Step
from rater.ledger.visiting import visit
from rater.ledger.wallet import Wallet
from rater.tariff.catalog import Catalog
from rater.units.times import DAY_US, to_datetime

# From the start of the last day but one, and for as long after the end.
_WINDOW_US = 2 * DAY_US


async def remind_all(ledger: Ledger, directory: Directory, catalog: Catalog, now_us: int) -> None:
    def remind(wallet: Wallet) -> None:
        for tell in _reminders(catalog, wallet.existing(), now_us):
            tell(wallet)

    names = []
    async for accounts in directory.in_batches():
        names += [account.name for account in accounts if any(_reminders(catalog, account, now_us))]
    async for _ in visit(ledger, names, remind):
        pass


def _reminders(catalog: Catalog, account: Account, now_us: int) -> Iterator[Step[None]]:
    for line, subscription in subscriptions(account):
        if (
            subscription.end_us is None
            or not subscription.start_us <= now_us < subscription.end_us + _WINDOW_US
        ):
            continue
        try:
            tariff = catalog.get(account.plan_at(subscription.start_us))
        except RaterError:
            return  # its calls are unrated, and say why
        addon = tariff.terms.addons.get(subscription.addon)
        days = max((bundle.days or 0 for bundle in addon.bundles), default=0) if addon else 0
        if not (addon and days):
            continue
        ends_us = bought_bundle_ends_us(subscription, days, tariff.zone)
        if abs(now_us - ends_us) <= _WINDOW_US:
            last_day = to_datetime(ends_us - 1, tariff.zone).date()
            told = f"told|ending||{last_day}.{subscription.id}"
            owner = f"line {line.name} of {account.name}" if line else account.name
            verb = "ended" if now_us >= ends_us else "ends"
            message = f"The bundle {addon.label} of {owner} {verb} on {last_day} at 23:59."
            yield partial(
                _tell, told, now_us >= ends_us, message, line.name if line else "", addon.name, now_us
            )


def _tell(told: str, ended: bool, message: str, line: str, addon: str, now_us: int, wallet: Wallet) -> None:
    if crossed(wallet, told, 2 if ended else 1):
        raise_alert(wallet, "bundle-ended" if ended else "bundle-ending", now_us, message, line, addon=addon)
