"""Proving that balances, the journal, the CDRs and the invoices agree. Safe while calls go on."""

import asyncio
from collections import Counter
from dataclasses import dataclass, field

from rater.accounts.catching_up import catch_up_all, invoicing
from rater.billing.standing import load_standing
from rater.charging.allowance import subscriptions
from rater.errors import MismatchError
from rater.finance.lost_entries import lacking_in_store, missing
from rater.ledger.entries import ON_USAGE, PAYMENTS, JournalEntry
from rater.ledger.wallet import Wallet
from rater.records.archive import Archive
from rater.records.forgetting import Debits
from rater.records.losses import by_account, in_words
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount
from rater.units.times import DAY_US, format_time, now_us


@dataclass
class Audit:
    accounts: int = 0
    entries: int = 0
    cdrs: int = 0
    open_calls: int = 0
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


async def audit(runtime: Runtime) -> Audit:
    try:
        await runtime.exporter.binding.verify()
    except MismatchError as error:
        return Audit(faults=[str(error), *await lacking_in_store(runtime)])
    report = Audit()
    names = sorted({*await runtime.ledger.names(), *await runtime.ledger.names("open")})
    async for _ in catch_up_all(runtime):
        pass  # an invoice may be closed and, after a crash, not yet booked
    wallets = await asyncio.gather(*(runtime.ledger.do(name, Wallet.copy) for name in names))
    # After this the archive holds at least all that led to those balances.
    await runtime.exporter.drain()
    losses = await asyncio.to_thread(missing, runtime.archive)
    lost = by_account(loss.entry for loss in losses)
    for own in by_account(loss.entry for loss in losses if not loss.written_off).values():
        report.faults.append(f"{in_words(own)} Book them again, or run `rater store write-off`.")
    if written_off := sum(loss.written_off for loss in losses):
        report.notes.append(f"{written_off} journal entries that the store lost were written off.")
    for wallet in wallets:
        own = lost.get(wallet.name, [])
        await _check_reservations(runtime, wallet, report)
        if wallet.account is not None:
            report.accounts += 1
            await _check_nothing_lost(runtime, wallet, report)
            doubtful = await asyncio.to_thread(_check_account, runtime.archive, wallet, own, report)
            await asyncio.to_thread(_check_invoices, runtime, wallet, report)
            if doubtful:
                # Newer CDRs and their entries may have been archived a moment apart.
                await runtime.exporter.drain()
                again = await asyncio.to_thread(_check_account, runtime.archive, wallet, own, Audit())
                report.faults += [again[cdr_id] for cdr_id in doubtful if cdr_id in again]
    await asyncio.to_thread(_check_archive, runtime.archive, report)
    if runtime.late.waiting_batches:
        report.notes.append("Some finished calls wait on disk; the daemon settles them when it runs.")
    return report


def _check_account(
    archive: Archive, wallet: Wallet, lost: list[JournalEntry], report: Audit
) -> dict[str, str]:
    """Gives what is wrong with single CDRs, by their id."""
    name, last_seq = wallet.name, wallet.counters.get("seq", 0)
    charged: Counter[str] = Counter()
    seq = total = 0
    removed, newer = archive.forgetting.debits(name), set[str]()
    for entry in archive.journal(name):
        if _is_for_usage(entry):
            if entry.seq > last_seq and entry.reference not in charged:
                newer.add(entry.reference)
            charged[entry.reference] -= entry.amount_nanos
        if entry.seq > last_seq:
            continue
        report.entries += 1
        if entry.seq != seq + 1:
            report.faults.append(f"{name}: the journal lacks entries {seq + 1} to {entry.seq - 1}.")
        elif entry.balance_nanos != total + entry.amount_nanos:
            report.faults.append(f"{name}: journal entry {entry.seq} does not follow from the one before.")
        seq, total = entry.seq, total + entry.amount_nanos
    if seq != last_seq:
        report.faults.append(f"{name}: the journal ends at entry {seq}, and the balance at entry {last_seq}.")
    if total != wallet.balance_nanos:
        report.faults.append(
            f"{name}: the balance is {format_amount(wallet.balance_nanos)}, "
            f"and the journal sums to {format_amount(total)}."
        )
    floor_nanos = wallet.existing().floor_nanos
    if floor_nanos is not None and wallet.balance_nanos < floor_nanos:
        report.notes.append(f"{name} is {format_amount(floor_nanos - wallet.balance_nanos)} past its credit.")

    wrong, told = {}, {entry.reference for entry in lost if _is_for_usage(entry)}
    for cdr in archive.cdrs(CdrFilter(account=name)):
        report.cdrs += 1
        debit = charged.pop(cdr.id, 0)
        if debit != (cdr.amount_nanos or 0) + cdr.tax_nanos and cdr.id not in told:
            wrong[cdr.id] = (
                f"{name}: CDR {cdr.id} is {cdr.amount or 'unrated'}, and {format_amount(debit)} was debited."
            )
    if archive.forgetting.debits(name) != removed:
        report.notes.append(f"{name}: old CDRs are being removed, so debits without a CDR were not checked.")
        return wrong
    if removed != Debits():
        # Only their sum is left to check.
        gone = sum(charged.pop(cdr_id) for cdr_id in charged.keys() - newer)
        never_debited = sum(abs(entry.amount_nanos) for entry in lost if _is_for_usage(entry))
        if abs(gone - removed.nanos) > never_debited:
            wrong[""] = (
                f"{name}: {format_amount(gone)} was debited for CDRs that are not in the archive, "
                f"and those that retention removed come to {format_amount(removed.nanos)}."
            )
    for cdr_id, debit in charged.items():
        wrong[cdr_id] = f"{name}: {format_amount(debit)} was debited for {cdr_id}, which has no CDR."
    return wrong


def _is_for_usage(entry: JournalEntry) -> bool:
    return entry.kind in ("usage", "correction") or (entry.kind, entry.note) == ("tax", ON_USAGE)


def _check_invoices(runtime: Runtime, wallet: Wallet, report: Audit) -> None:
    """The balance is the payments, less the invoices, less what is not yet invoiced."""
    name, account, standing, billing = (
        wallet.name,
        wallet.existing(),
        load_standing(wallet),
        invoicing(runtime),
    )
    if standing is None:
        return
    last_seq, paid_in, uninvoiced = wallet.counters.get("seq", 0), 0, 0
    for entry in runtime.archive.journal(name):
        if entry.seq <= last_seq:
            paid_in += entry.amount_nanos if entry.kind in PAYMENTS else 0
            uninvoiced -= entry.amount_nanos if _is_for_usage(entry) else 0
    uninvoiced += sum(each.paid_nanos + each.tax_nanos for _, each in subscriptions(account))
    uninvoiced += sum(item.amount_nanos + item.tax_nanos for item in standing.extras)
    uninvoiced += sum(map(sum, standing.uninvoiced_fees.values()))

    removed = runtime.archive.forgetting.debits(name)
    uninvoiced -= removed.invoiced_nanos
    documents, invoiced = {each.number: each for each in billing.documents(name)}, 0
    for number in standing.credit_notes + [each.number for each in standing.invoices]:
        if number not in documents:
            report.faults.append(f"{name}: invoice {number} is on the balance, and not in the archive.")
            return
    for n, booked in enumerate(standing.invoices):
        invoice = documents[booked.number]
        notes = [
            documents[each] for each in standing.credit_notes if documents[each].credits == booked.number
        ]
        total = sum(each.totals.total_nanos for each in (invoice, *notes))
        if total != booked.total_nanos - booked.credited_nanos:
            report.faults.append(
                f"{name}: invoice {booked.number} is {format_amount(total)}, and was booked otherwise."
            )
        # Only a part is booked if fees were not yet posted, or a prepaid balance could not bear it.
        invoiced += total if booked.posted and booked.booked_nanos >= total else booked.booked_nanos
        for charge in billing.charges(invoice):
            if charge.amount_nanos:
                uninvoiced -= charge.amount_nanos + charge.cdr.tax_nanos * (
                    -1 if charge.kind == "withdrawn" else 1
                )
        bought = [item for item in invoice.items if item.key and item.from_balance and not item.prepaid_fee]
        uninvoiced -= sum(item.amount_nanos + item.tax_nanos for item in bought)
        if n == 0:
            # Months before the first invoice were billed elsewhere; only their fees have left the count.
            fees = invoice.taken.fees if invoice.taken else {}
            uninvoiced += sum(sum(pair) for month, pair in fees.items() if month < invoice.month)
    if runtime.archive.forgetting.debits(name) != removed:
        report.notes.append(f"{name}: old CDRs are being removed, so its invoices were not added up.")
    elif paid_in != standing.paid_in_nanos or wallet.balance_nanos != paid_in - invoiced - uninvoiced:
        report.faults.append(
            f"{name}: the balance is {format_amount(wallet.balance_nanos)}, but {format_amount(paid_in)} was "
            f"paid in, {format_amount(invoiced)} is invoiced, and {format_amount(uninvoiced)} is not yet."
        )


async def _check_nothing_lost(runtime: Runtime, wallet: Wallet, report: Audit) -> None:
    """Entries beyond our copy of the wallet are either newer than it, or gone from the store."""
    newest = await asyncio.to_thread(runtime.archive.recent_journal, wallet.name, 1)
    if newest and newest[0].seq > wallet.counters.get("seq", 0):
        stored = await runtime.ledger.do(wallet.name, lambda now: now.counters.get("seq", 0))
        if newest[0].seq > stored:
            report.faults.append(
                f"{wallet.name}: the store has lost journal entries {stored + 1} to {newest[0].seq}, "
                f"after which the balance was {format_amount(newest[0].balance_nanos)}."
            )


async def _check_reservations(runtime: Runtime, wallet: Wallet, report: Audit) -> None:
    report.open_calls += len(wallet.reservations)
    archived = (
        await asyncio.to_thread(runtime.archive.existing, wallet.reservations)
        if wallet.reservations
        else set()
    )
    if archived:
        archived &= await runtime.ledger.do(wallet.name, lambda now: set(now.reservations))
    for held in wallet.reservations.values():
        if held.call.id in archived:
            report.faults.append(
                f"{wallet.name}: the call {held.call.id} is charged, and still holds a reservation."
            )
        elif now_us() - max(held.call.dialled_us, held.alive_us) > 2 * DAY_US:
            report.faults.append(
                f"{wallet.name}: the call {held.call.id} has been open since "
                f"{format_time(held.call.dialled_us)}. A running daemon closes it."
            )


def _check_archive(archive: Archive, report: Audit) -> None:
    aside = archive.count_set_aside()
    for cdr in archive.doubles():
        report.faults.append(
            f"{cdr.account}: there is a second, different CDR {cdr.id}, of {cdr.amount or 'no price'}."
        )
    if "journal" in aside:
        report.notes.append(
            f"{aside['journal']} journal entries were replaced after the store went back in time."
        )
    if "unreadable" in aside:
        report.faults.append(f"{aside['unreadable']} stream entries could not be read, and are set aside.")
    if archive.search(CdrFilter(status="unrated"), 1).cdrs:
        report.notes.append(
            "There are unrated CDRs: see `rater cdr export --status unrated` and `rater rerate`."
        )
