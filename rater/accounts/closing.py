"""Closing an account: its lines, add-ons and fees end, and it makes no more calls."""

import copy

import msgspec

from rater.accounts.accounts import current_tariff, edit_account, get_account
from rater.billing import changes
from rater.charging.allowance import subscriptions
from rater.ledger.account import Account
from rater.ledger.wallet import Wallet
from rater.runtime.runtime import Runtime
from rater.units.times import format_time, now_us, parse_time


class Closure(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    at: str = ""  # a date or time; now if empty
    override: bool = False  # set the price list's minimum terms aside
    dry_run: bool = False


class Closed(msgspec.Struct):
    """The lines and add-ons that end with the account."""

    account: str
    end: str
    lines: list[str]
    addons: list[str]
    dry_run: bool


async def close_account(runtime: Runtime, name: str, how: Closure) -> Closed:
    tariff = await current_tariff(runtime, name)
    at_us = parse_time(how.at, "at", tariff.zone) if how.at else now_us()

    def edit(account: Account, wallet: Wallet | None = None) -> Closed:
        old = copy.deepcopy(account)
        changes.close_account(account, runtime.catalog.get, at_us=at_us, override=how.override)
        lines = [line.name for line in account.lines.values() if line.end_us != old.lines[line.name].end_us]
        addons = [
            held.addon + (f" of {line.name}" if line else "")
            for (line, held), (_, was) in zip(subscriptions(account), subscriptions(old), strict=True)
            if held != was
        ]
        return Closed(name, format_time(account.end_us or at_us), lines, addons, how.dry_run)

    if how.dry_run:
        return edit(copy.deepcopy(await get_account(runtime, name)))
    return await edit_account(runtime, name, edit, "account.close")
