"""Proving that balances, the journal and the CDRs agree. Safe while calls go on."""

import asyncio
from collections import Counter
from dataclasses import dataclass, field

from rater.ledger.wallet import Wallet
from rater.records.archive import Archive
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount
from rater.units.times import DAY_US, format_time, now_us

_CHARGES = ("usage", "correction")


@dataclass
class Audit:
    accounts: int = 0
    entries: int = 0
    cdrs: int = 0
    open_calls: int = 0
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


async def audit(runtime: Runtime) -> Audit:
    report = Audit()
    names = sorted({*await runtime.ledger.names(), *await runtime.ledger.names("open")})
    wallets = await asyncio.gather(*(runtime.ledger.do(name, Wallet.copy) for name in names))
    # After this the archive holds at least all that led to those balances.
    await runtime.exporter.drain()
    for wallet in wallets:
        await _check_reservations(runtime, wallet, report)
        if wallet.account is not None:
            report.accounts += 1
            await _check_nothing_lost(runtime, wallet, report)
            doubtful = await asyncio.to_thread(_check_account, runtime.archive, wallet, report)
            if doubtful:
                # Newer CDRs and their entries may have been archived a moment apart.
                await runtime.exporter.drain()
                again = await asyncio.to_thread(_check_account, runtime.archive, wallet, Audit())
                report.faults += [again[cdr_id] for cdr_id in doubtful if cdr_id in again]
    await asyncio.to_thread(_check_archive, runtime.archive, report)
    if runtime.late.waiting_batches:
        report.notes.append("Some finished calls wait on disk; the daemon settles them when it runs.")
    return report


def _check_account(archive: Archive, wallet: Wallet, report: Audit) -> dict[str, str]:
    """Gives what is wrong with single CDRs, by their id."""
    name, last_seq = wallet.name, wallet.counters.get("seq", 0)
    charged: Counter[str] = Counter()
    seq = total = 0
    for entry in archive.journal(name):
        if entry.kind in _CHARGES:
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

    wrong = {}
    for cdr in archive.cdrs(CdrFilter(account=name)):
        report.cdrs += 1
        debit = charged.pop(cdr.id, 0)
        if debit != (cdr.amount_nanos or 0):
            wrong[cdr.id] = (
                f"{name}: CDR {cdr.id} is {cdr.amount or 'unrated'}, and {format_amount(debit)} was debited."
            )
    for cdr_id, debit in charged.items():
        wrong[cdr_id] = f"{name}: {format_amount(debit)} was debited for {cdr_id}, which has no CDR."
    return wrong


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
