"""Erasing a closed account's personal data, from the store, the archive and the daily files.

Its name, its sums and its closed invoices stay. Fees can no longer be worked out without the lines, so all
must be invoiced first, and the account is frozen afterwards.
"""

import asyncio

import msgspec

from rater.accounts.catching_up import catch_up, invoicing
from rater.accounts.operating import ERASE, recorded
from rater.billing.draft import Funds
from rater.billing.months import Month
from rater.billing.numbers import held_numbers
from rater.billing.standing import Standing, load_standing, save_standing
from rater.charging.allowance import subscriptions
from rater.errors import ConflictError
from rater.finance.retention import erased_accounts, old_files
from rater.ledger.account import Account
from rater.ledger.wallet import ACCRUED, Wallet
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount
from rater.units.times import format_time, now_us

_DETAILS = ("email", "address", "legal_name", "country", "vat_number", "suspended")


class Erased(msgspec.Struct, kw_only=True):
    """What held personal data. The invoices and the balance stay."""

    account: str
    details: list[str]
    lines: int
    cdrs: int
    journal_entries: int
    changes: int
    alerts: int
    files: int
    kept_invoices: int
    balance: str
    problems: list[str]
    dry_run: bool


async def erase_account(runtime: Runtime, name: str, dry_run: bool = False) -> Erased:
    """Running it again finishes one that was interrupted."""
    await runtime.late.drain()
    seen = await catch_up(runtime, name)
    account = seen.existing()
    await runtime.exporter.drain()
    if not account.erased_us:
        await asyncio.to_thread(_check_nothing_is_left, runtime, seen)

        def step(wallet: Wallet) -> None:
            if (wallet.account, wallet.counters.get("seq"), wallet.reservations) != (
                account,
                seen.counters.get("seq"),
                {},
            ):
                raise ConflictError(f"{name} was changed or charged meanwhile. Try again.")
            _erase_wallet(wallet)

        if not dry_run:
            await runtime.ledger.do(name, recorded(runtime, ERASE, step))
            await runtime.exporter.drain()
    await runtime.directory.sync()
    erased = erased_accounts(runtime) | {name}

    def erase_records() -> Erased:
        counts = runtime.archive.forgetting.erase(name, dry_run)
        # Those of calls that were made before it had the number. A tail is in every way to write one.
        tails = [held.number[-8:] for line in account.lines.values() for held in held_numbers(line)]
        counts["alerts"] += runtime.archive.forgetting.remove_alerts(now_us(), dry_run, "", tails)
        files = old_files(runtime, erased)
        changed = sum(files.follow(dry_run))
        if not dry_run:
            runtime.archive.forgetting.drop_old_pages()
        return Erased(
            account=name,
            details=[each for each in _DETAILS if getattr(account, each)],
            lines=len(account.lines),
            **counts,
            files=changed,
            kept_invoices=runtime.archive.invoices.count(name),
            balance=format_amount(seen.balance_nanos),
            problems=files.problems,
            dry_run=dry_run,
        )

    return await asyncio.to_thread(erase_records)


def _check_nothing_is_left(runtime: Runtime, wallet: Wallet) -> None:
    account, name, billing = wallet.existing(), wallet.name, invoicing(runtime)
    if account.end_us is None:
        raise ConflictError(f"{name} is not closed. Run `rater account close` first.")
    if account.end_us > now_us():
        raise ConflictError(
            f"{name} runs until {format_time(account.end_us)}, and cannot be erased before that."
        )
    if wallet.reservations:
        raise ConflictError(f"{name} has a call that is not yet settled. Try again when it has ended.")
    zone, closed = runtime.catalog.get(account.plan_at(now_us())).zone, billing.closed(name)
    first = Month.parse(closed[-1].month).plus(1) if closed else Month.at(account.start_us, zone)
    funds = Funds(load_standing(wallet) or Standing(), wallet.unreserved_nanos)
    for month in first.until(max(first, Month.at(now_us(), zone)).plus(1)):
        if any(item.amount_nanos for item in billing.show(account, month, funds).items):
            raise ConflictError(
                f"{name} has something to bill for {month}, and that invoice needs its details. "
                f"Close it first: rater invoice {name} --month {month} --close"
            )


def _erase_wallet(wallet: Wallet) -> None:
    account = wallet.existing()
    wallet.set_account(
        Account(
            name=account.name,
            plans=account.plans,
            currency=account.currency,
            start_us=account.start_us,
            created_us=account.created_us,
            end_us=account.end_us,
            erased_us=now_us(),
            prepaid=account.prepaid,
            credit_limit_nanos=account.credit_limit_nanos,
            addons=[held for _, held in subscriptions(account)],  # the audit adds up what was paid for them
        )
    )
    # Those of bundles, caps and notices are named after lines.
    for counter in [ACCRUED, *(each for each in wallet.counters if "|" in each)]:
        wallet.set_counter(counter, 0)
    if standing := load_standing(wallet):
        standing.fees, standing.lasting, standing.carried_months, standing.waiting_nanos = {}, {}, [], 0
        standing.extras = [msgspec.structs.replace(item, description="") for item in standing.extras]
        save_standing(wallet, standing)
