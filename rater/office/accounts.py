"""Adding and changing accounts, and paying into them."""

import copy
import secrets
from collections.abc import Callable
from typing import Literal, TypeVar

import msgspec
from msgspec import UNSET, UnsetType

from rater.billing import changes
from rater.charging.notices import rearm_balance
from rater.errors import ConflictError, FieldError
from rater.ledger.account import Account, PlanPeriod
from rater.ledger.book import Book
from rater.money import parse_amount
from rater.office import fields
from rater.office.office import Office
from rater.tariff.catalog import resolve_plan
from rater.tariff.compiled import Tariff
from rater.tariff.terms import Cap
from rater.times import midnight_us, now_us, parse_time, to_datetime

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


class NewAccount(AccountChange, kw_only=True):
    name: str
    plan: str
    start: str = ""  # a date; today if empty


class Payment(msgspec.Struct):
    balance_nanos: int
    repeated: bool  # the reference was known, so nothing changed


def today_us(tariff: Tariff) -> int:
    return midnight_us(to_datetime(now_us(), tariff.zone).date(), tariff.zone)


async def get_account(office: Office, name: str) -> Account:
    return await office.ledger.do(name, Book.existing)


async def current_tariff(office: Office, name: str) -> Tariff:
    return await office.tariff((await get_account(office, name)).plan_at(now_us()))


async def open_plan(office: Office, plan: str) -> tuple[str, Tariff]:
    plan = resolve_plan(plan)
    return plan, await office.tariff(plan)


async def edit_account(office: Office, name: str, edit: Callable[[Account, Book], T]) -> T:
    """`edit` changes a copy of the account, which is stored unless it raises."""

    def step(book: Book) -> T:
        account = copy.deepcopy(book.existing())
        result = edit(account, book)
        if account != book.account:
            book.set_account(account)
            rearm_balance(book, account, office.rules.low_balance_nanos)
        return result

    return await office.ledger.do(name, step)


async def draft_account(office: Office, new: NewAccount) -> Account:
    """The account as it would be stored."""
    name = fields.check_name(new.name)
    plan, tariff = await open_plan(office, new.plan)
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


async def store_new_account(office: Office, account: Account) -> None:
    def step(book: Book) -> None:
        if book.account is not None and book.account != account:
            raise ConflictError(f"there is already an account {account.name!r}.")
        book.set_account(account)

    await office.ledger.do(account.name, step)


async def add_account(office: Office, new: NewAccount) -> Account:
    account = await draft_account(office, new)
    await store_new_account(office, account)
    return account


async def change_account(office: Office, name: str, change: AccountChange) -> None:
    # Suspending must work even when the account's tariff is broken.
    tariff = await current_tariff(office, name) if change.caps or change.bars else None
    await edit_account(office, name, lambda account, book: apply_change(account, change, tariff))


async def change_plan(office: Office, name: str, plan: str, start: str = "", override: bool = False) -> None:
    plan, tariff = await open_plan(office, plan)
    at_us = parse_time(start, "start", tariff.zone) if start else now_us()
    await edit_account(
        office,
        name,
        lambda account, book: changes.change_plan(
            account, office.catalog.get, plan, at_us=at_us, override=override
        ),
    )


async def top_up(office: Office, name: str, amount: str, reference: str = "", note: str = "") -> Payment:
    """With a reference, a repeat is harmless, however much later it comes."""
    return await _pay(office, name, "topup", fields.positive_amount(amount, "amount"), reference, note)


async def adjust(office: Office, name: str, amount: str, reference: str = "", note: str = "") -> Payment:
    """Correct a balance by hand, up or down."""
    nanos = parse_amount(amount)
    if not nanos:
        raise FieldError("amount", "it must not be zero.")
    return await _pay(office, name, "adjustment", nanos, reference, note)


async def _pay(office: Office, name: str, kind: str, nanos: int, reference: str, note: str) -> Payment:
    reference, note = fields.check_text(reference, "reference"), fields.check_text(note, "note")
    key = f"{kind}|{name}|{reference or secrets.token_hex(12)}"

    def step(book: Book) -> Payment:
        account = book.existing()
        if book.seen(key):
            if not book.seen(f"amount|{nanos}|{key}"):
                raise ConflictError(f"the reference {reference!r} was used before, with another amount.")
            return Payment(book.balance_nanos, bool(reference))
        book.post(kind, nanos, reference, now_us(), note)
        book.mark(key, forever=bool(reference))
        book.mark(f"amount|{nanos}|{key}", forever=bool(reference))
        rearm_balance(book, account, office.rules.low_balance_nanos)
        return Payment(book.balance_nanos, False)

    return await office.ledger.do(name, step)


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


def _optional_amount(text: str | None, field: str) -> int | None:
    return None if text is None else fields.positive_amount(text, field, or_zero=True)


def _cap(terms: CapTerms, tariff: Tariff) -> Cap:
    return Cap(
        amount_nanos=fields.positive_amount(terms.amount, "caps"),
        period=terms.period,
        tag=terms.tag and fields.check_tag(terms.tag, tariff, "caps"),
        per_line=terms.per_line,
    )
