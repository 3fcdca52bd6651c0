"""Taking, resizing and ending add-ons. The price list's rules for that are in billing.changes."""

import secrets

import msgspec

from rater.accounts import fields
from rater.accounts.accounts import current_tariff, edit_account
from rater.accounts.lines import default_start_us
from rater.billing import changes
from rater.charging.allowance import allowance_of
from rater.errors import ConflictError
from rater.ledger.account import Account, Subscription
from rater.ledger.wallet import Wallet
from rater.runtime.runtime import Runtime
from rater.tariff.compiled import Tariff
from rater.units.money import format_amount
from rater.units.times import now_us, parse_time


class AddonChange(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    addon: str
    line: str = ""
    units: int = 1
    at: str = ""  # a date or time; now if empty
    override: bool = False  # set the price list's minimum terms aside


class NewAddon(AddonChange, kw_only=True):
    replace: bool = False  # swap it with the held add-on of the same group
    reference: str = ""  # makes a repeat harmless


def put_addon(runtime: Runtime, account: Account, new: NewAddon, tariff: Tariff) -> Subscription:
    addon = tariff.terms.addons.get(new.addon)
    at_us = now_us()
    if new.at:
        at_us = parse_time(new.at, "at", tariff.zone)
    elif addon and not addon.one_off and not new.replace:
        line = account.lines.get(new.line) or (
            next(iter(account.lines.values())) if len(account.lines) == 1 else None
        )
        holder = line or account
        if not any(held.addon == new.addon for held in holder.addons):
            at_us = default_start_us(account, holder.start_us, at_us)
    return changes.add_addon(
        account,
        runtime.catalog.get,
        new.addon,
        at_us=at_us,
        line=new.line,
        units=new.units,
        replace=new.replace,
        override=new.override,
    )


async def add_addon(runtime: Runtime, name: str, new: NewAddon) -> Subscription | None:
    """A bundle that is bought once is paid from the balance at once. None if the reference is a repeat."""
    tariff = await current_tariff(runtime, name)
    reference = fields.check_text(new.reference, "reference")
    key = f"addon|{name}|{reference or secrets.token_hex(12)}"

    def edit(account: Account, wallet: Wallet) -> Subscription | None:
        if wallet.seen(key):
            return None
        subscription = put_addon(runtime, account, new, tariff)
        plan = runtime.catalog.get(account.plan_at(subscription.start_us))
        addon = plan.terms.at(subscription.start_us).addons[subscription.addon]
        if addon.one_off and addon.bundles:
            subscription.paid_nanos = price_nanos = addon.once_nanos * subscription.units
            rules, at_us = runtime.rules, subscription.start_us
            taxing = allowance_of(wallet, wallet.existing(), "", at_us, rules.catalog, rules.billing).taxing
            subscription.tax_nanos = tax_nanos = taxing.tax_on(price_nanos) if taxing else 0
            if account.floor_nanos is not None and price_nanos + tax_nanos > wallet.available_nanos:
                raise ConflictError(
                    f"{name} lacks the credit for {addon.label}, "
                    f"at {format_amount(price_nanos + tax_nanos)} {account.currency}."
                )
            wallet.post("purchase", -price_nanos, subscription.id, now_us(), addon.label)
            wallet.post("tax", -tax_nanos, subscription.id, now_us(), addon.label)
        wallet.mark(key, forever=bool(reference))
        return subscription

    return await edit_account(runtime, name, edit, "addon.add", new.addon)


async def resize_addon(runtime: Runtime, name: str, change: AddonChange) -> Subscription:
    at_us = await _moment_us(runtime, name, change)
    return await edit_account(
        runtime,
        name,
        lambda account, wallet: changes.resize_addon(
            account, runtime.catalog.get, change.addon, change.units,
            at_us=at_us, line=change.line, override=change.override,
        ),
        "addon.resize",
        change.addon,
    )  # fmt: skip


async def end_addon(runtime: Runtime, name: str, change: AddonChange) -> Subscription:
    at_us = await _moment_us(runtime, name, change)
    return await edit_account(
        runtime,
        name,
        lambda account, wallet: changes.end_addon(
            account,
            runtime.catalog.get,
            change.addon,
            at_us=at_us,
            line=change.line,
            override=change.override,
        ),
        "addon.end",
        change.addon,
    )


async def _moment_us(runtime: Runtime, name: str, change: AddonChange) -> int:
    return parse_time(change.at, "at", (await current_tariff(runtime, name)).zone) if change.at else now_us()
