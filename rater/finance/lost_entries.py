"""Which of the journal entries that the store has lost are still missing from their balance."""

import asyncio
from collections import Counter

from rater.ledger.entries import JournalEntry
from rater.ledger.history import leave_change, new_change
from rater.ledger.keys import PARTITIONS
from rater.records.archive import Archive
from rater.records.binding import Fault
from rater.records.losses import Loss, by_account, in_words
from rater.runtime.runtime import Runtime
from rater.units.money import format_amount


def missing(archive: Archive) -> list[Loss]:
    """An entry is mended by a later one of the same kind, reference and amount."""
    losses = archive.losses.all()
    again = Counter(
        _sameness(entry)
        for name, own in by_account(loss.entry for loss in losses).items()
        for entry in archive.journal(name, own[0].seq - 1)
        if entry.reference or entry.at_us > max(lost.at_us for lost in own)
    )
    left = []
    for loss in losses:
        again[_sameness(loss.entry)] -= 1
        if again[_sameness(loss.entry)] < 0:
            left.append(loss)
    return left


def _sameness(entry: JournalEntry) -> tuple[str, str, str, int]:
    return entry.account, entry.kind, entry.reference, entry.amount_nanos


async def write_off_losses(runtime: Runtime) -> list[str]:
    """Gives a line for each account."""
    await runtime.exporter.drain()
    losses = [loss for loss in await asyncio.to_thread(missing, runtime.archive) if not loss.written_off]
    await asyncio.to_thread(runtime.archive.losses.write_off, losses)
    written_off = by_account(loss.entry for loss in losses)
    for name, own in written_off.items():
        after = {"amount": format_amount(sum(entry.amount_nanos for entry in own))}
        leave_change(runtime.settings.data_dir, new_change("store.write-off", "", {}, after, name))
    return list(map(in_words, written_off.values()))


async def lacking_in_store(runtime: Runtime) -> list[str]:
    """While the two do not belong together: a line for each account whose money the store lacks."""
    binding = runtime.exporter.binding
    lines: list[str] = []
    finding = await binding.examine()
    for partition in range(PARTITIONS):
        if finding.faults.get(partition) is Fault.OLDER_STORE:
            lines += map(in_words, by_account((await binding.divergence(finding, partition)).lost).values())
        elif finding.faults.get(partition) is Fault.EMPTY_STORE:
            wallets = await asyncio.to_thread(runtime.archive.store_copy.wallets, partition)
            lines += [
                f"{name}: the store has lost this account, with a balance of "
                f"{format_amount(int(fields.get(b'n:balance', 0)))}."
                for name, fields in wallets.items()
                if b"account" in fields
            ]
    return sorted(lines)
