"""Adding and changing accounts."""

import copy
from collections.abc import Callable
from typing import Literal, TypeVar

import msgspec
from msgspec import UNSET, UnsetType

from rater.accounts import fields
from rater.accounts.catching_up import open_account
from rater.accounts.operating import recorded
from rater.billing import changes
from rater.charging.fee_posting import post_fees
from rater.charging.notices import rearm_balance
from rater.errors import ConflictError, FieldError
from rater.ledger.account import Account, PlanPeriod, plans_of
from rater.ledger.wallet import Wallet
from rater.runtime.runtime import Runtime
from rater.tariff.catalog import resolve_plan
from rater.tariff.compiled import Tariff
from rater.tariff.terms import Cap
from rater.units.times import midnight_us, now_us, parse_time, to_datetime

T = TypeVar("T")


class CapTerms(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A limit on spending, on all usage or on one class or tag."""

    amount: str
    period: Literal["day", "month"] = "month"
    tag: str = ""
    per_line: bool = False


class AccountChange(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """What is left out stays as it is; null removes a limit."""

    prepaid: bool | UnsetType = UNSET
    credit_limit: str | UnsetType | None = UNSET
    low_balance: str | UnsetType | None = UNSET
    max_calls: int | UnsetType | None = UNSET
    caps: list[CapTerms] | UnsetType = UNSET
    bars: list[str] | UnsetType = UNSET
    suspended: str | UnsetType = UNSET  # the reason; empty resumes
    email: str | UnsetType = UNSET
    address: str | UnsetType = UNSET
    legal_name: str | UnsetType = UNSET
    country: str | UnsetType = UNSET  # an ISO code, like DE
    vat_number: str | UnsetType = UNSET
    discount: str | UnsetType = UNSET  # percent, off each invoice's net sum
    # ["exempt"], ["reverse-charge"], or one or two like "GST=5". Empty is the plan's own tax.
    taxes: list[str] | UnsetType = UNSET


class NewAccount(AccountChange, kw_only=True):
    name: str
    plan: str
    start: str = ""  # a date; today if empty


def today_us(tariff: Tariff) -> int:
    return midnight_us(to_datetime(now_us(), tariff.zone).date(), tariff.zone)


async def get_account(runtime: Runtime, name: str) -> Account:
    return await runtime.ledger.do(name, Wallet.existing)


async def current_tariff(runtime: Runtime, name: str) -> Tariff:
    return await runtime.tariff((await get_account(runtime, name)).plan_at(now_us()))


async def open_plan(runtime: Runtime, plan: str) -> tuple[str, Tariff]:
    plan = await runtime.publisher.name_of(plan)
    return plan, await runtime.tariff(plan)


async def edit_account(
    runtime: Runtime,
    name: str,
    edit: Callable[[Account, Wallet], T],
    action: str = "account.change",
    subject: str = "",
) -> T:
    """`edit` changes a copy of the account, which is stored unless it raises."""

    def step(wallet: Wallet) -> T:
        account = copy.deepcopy(wallet.existing())
        result = edit(account, wallet)
        if account != wallet.account:
            wallet.set_account(account)
            post_fees(wallet, runtime.rules, now_us())
            rearm_balance(wallet, account, runtime.rules.low_balance_nanos)
        return result

    return await runtime.ledger.do(name, recorded(runtime, action, step, subject))


async def draft_account(runtime: Runtime, new: NewAccount) -> Account:
    """The account as it would be stored."""
    name = fields.check_name(new.name)
    plan, tariff = await open_plan(runtime, new.plan)
    start_us = parse_time(new.start, "start", tariff.zone) if new.start else today_us(tariff)
    account = Account(
        name=name,
        plans=[PlanPeriod(plan, start_us)],
        currency=tariff.currency,
        start_us=start_us,
        created_us=now_us(),
    )
    apply_change(account, new, tariff)
    return account


async def store_new_account(runtime: Runtime, account: Account) -> None:
    def step(wallet: Wallet) -> None:
        if wallet.account is not None and wallet.account != account:
            raise ConflictError(f"there is already an account {account.name!r}.")
        if wallet.account is None:
            open_account(wallet, runtime.rules, account, account.start_us)

    await runtime.ledger.do(account.name, recorded(runtime, "account.add", step))


async def add_account(runtime: Runtime, new: NewAccount) -> Account:
    account = await draft_account(runtime, new)
    await store_new_account(runtime, account)
    return account


async def change_account(runtime: Runtime, name: str, change: AccountChange) -> None:
    # Suspending must work even when the account's tariff is broken.
    tariff = await current_tariff(runtime, name) if change.caps or change.bars else None
    await edit_account(runtime, name, lambda account, wallet: apply_change(account, change, tariff))


async def change_plan(runtime: Runtime, name: str, plan: str, start: str = "", override: bool = False) -> str:
    """Gives a sentence if the account was mended rather than moved."""
    given = resolve_plan(plan)
    plan, tariff = await open_plan(runtime, plan)
    account, published = await get_account(runtime, name), runtime.published
    lost = {each for each in plans_of([account]) - published.in_force.keys() if not published.source(each)}
    last = account.plans[-1].plan
    if lost and (last in lost or last == plan):
        await edit_account(
            runtime, name, lambda account, wallet: _replace_lost(account, lost, plan, tariff), "account.plan"
        )
        return f"{name} has {plan} in place of {', '.join(sorted(lost))}, whose file is gone."
    if last == plan != given:
        return f"{name} stays on {plan}, whose file is now {given}."
    at_us = parse_time(start, "start", tariff.zone) if start else now_us()
    await edit_account(
        runtime,
        name,
        lambda account, wallet: changes.change_plan(
            account, runtime.catalog.get, plan, at_us=at_us, override=override
        ),
        "account.plan",
    )
    return ""


def _replace_lost(account: Account, lost: set[str], plan: str, tariff: Tariff) -> None:
    """Also for the past, which could not be invoiced or re-rated otherwise."""
    if tariff.currency != account.currency:
        raise ConflictError(f"the balance is in {account.currency}, and {plan} is in {tariff.currency}.")
    for period in account.plans:
        if period.plan in lost:
            period.plan, period.billed_as = plan, period.billed_as or period.plan


def apply_change(account: Account, change: AccountChange, tariff: Tariff | None) -> None:
    if change.prepaid is not UNSET:
        account.prepaid = change.prepaid
    if change.credit_limit is not UNSET:
        account.credit_limit_nanos = _optional_amount(change.credit_limit, "credit_limit")
    if change.low_balance is not UNSET:
        account.low_balance_nanos = _optional_amount(change.low_balance, "low_balance")
    if change.max_calls is not UNSET:
        if change.max_calls is not None and not 1 <= change.max_calls <= 1_000_000:
            raise FieldError("max_calls", "it must be from 1 to 1000000.")
        account.max_calls = change.max_calls
    if change.caps is not UNSET:
        account.caps = [_cap(terms, tariff) for terms in change.caps] if tariff else []
    if change.bars is not UNSET:
        account.bars = fields.check_bars(change.bars, tariff) if tariff else []
    if change.suspended is not UNSET:
        account.suspended = fields.check_text(change.suspended, "suspended")
    if change.email is not UNSET:
        account.email = fields.check_email(change.email)
    if change.address is not UNSET:
        account.address = fields.check_text(change.address, "address", 500, lines=True)
    if change.legal_name is not UNSET:
        account.legal_name = fields.check_text(change.legal_name, "legal_name")
    if change.country is not UNSET:
        account.country = fields.check_country(change.country)
    if change.vat_number is not UNSET:
        account.vat_number = fields.check_text(change.vat_number, "vat_number", 40)
    if change.discount is not UNSET:
        account.discount_percent = fields.percent(change.discount, "discount")
    if change.taxes is not UNSET:
        account.tax_status, account.taxes = fields.check_taxes(change.taxes)


def _optional_amount(text: str | None, field: str) -> int | None:
    return None if text is None else fields.positive_amount(text, field, or_zero=True)


def _cap(terms: CapTerms, tariff: Tariff) -> Cap:
    return Cap(
        amount_nanos=fields.positive_amount(terms.amount, "caps"),
        period=terms.period,
        tag=terms.tag and fields.check_tag(terms.tag, tariff, "caps"),
        per_line=terms.per_line,
    )
