"""Stripping and removing old CDRs, as `[records]` says. It can stop at any moment, and go on later."""

import asyncio
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import astuple
from functools import cache, partial
from typing import TypeVar

import msgspec

from rater.accounts.catching_up import catch_up, invoicing
from rater.billing.invoice import Invoice
from rater.carriers.margin import Seller, Sums, currency_of, net_nanos
from rater.ledger.history import leave_change, new_change
from rater.records.driver import sql_key
from rater.records.forgetting import DaySums, Judge, Remains, Revision
from rater.records.old_files import OldFiles
from rater.runtime.runtime import Runtime
from rater.units.times import DAY_US, now_us

T = TypeVar("T")
_CHANGES = ("stripped_cdrs", "removed_cdrs", "removed_alerts", "files")


class Expired(msgspec.Struct):
    stripped_cdrs: int = 0
    removed_cdrs: int = 0
    uninvoiced_cdrs: int = 0  # old enough to be removed, and kept
    removed_alerts: int = 0
    files: int = 0
    problems: list[str] = []


def erased_accounts(runtime: Runtime) -> set[str]:
    return {name for name, account in runtime.directory.accounts.items() if account.erased_us}


def old_files(runtime: Runtime, erased: set[str], strip_before_us: int = 0) -> OldFiles:
    records = runtime.settings.records
    folder = runtime.settings.data_dir / records.folder
    return OldFiles(runtime.archive, folder, records.format, strip_before_us, erased)


async def apply_retention(runtime: Runtime, dry_run: bool = False, seconds: float = math.inf) -> Expired:
    """It also finishes an erasure that was interrupted, or made on another machine."""
    records, forgetting, done = runtime.settings.records, runtime.archive.forgetting, Expired()
    deadline = time.monotonic() + seconds

    def in_time(steps: Iterable[T]) -> Iterator[T]:
        for step in steps:
            yield step
            if time.monotonic() > deadline:
                return

    await runtime.directory.sync()
    await runtime.exporter.drain()
    erased = erased_accounts(runtime)
    for name in sorted(erased):
        if not (dry_run or await asyncio.to_thread(forgetting.is_erased, name)):
            await asyncio.to_thread(forgetting.erase, name, False)
    strip_before_us = _days_ago_us(records.strip_after_days)
    if records.strip_after_days:
        counts = in_time(forgetting.strip_old(strip_before_us, dry_run))
        done.stripped_cdrs = await asyncio.to_thread(lambda: sum(counts))
    if days := records.strip_after_days or records.remove_after_days:
        done.removed_alerts = await asyncio.to_thread(forgetting.remove_alerts, _days_ago_us(days), dry_run)
    going: set[str] = set()  # in a dry run, which leaves them in the archive
    if records.remove_after_days:
        names = {sql_key(name): name for name in runtime.directory.accounts}
        seller = cache(runtime.costs.seller)
        for payer in in_time(await asyncio.to_thread(_listed, forgetting.payers())):
            closed = None
            if payer in names:
                await catch_up(runtime, names[payer])  # booking an invoice may read its CDRs
                closed = await asyncio.to_thread(invoicing(runtime).closed, names[payer])
            judge: Judge = partial(_remains, closed, seller)
            if dry_run:
                judge = partial(_noting, judge, going)
            batches = forgetting.remove(payer, _days_ago_us(records.remove_after_days), judge, dry_run)
            for removed, kept in await asyncio.to_thread(_listed, in_time(batches)):
                done.removed_cdrs += removed
                done.uninvoiced_cdrs += kept

    def follow() -> None:
        files = old_files(runtime, erased, strip_before_us)
        done.files, done.problems = sum(in_time(files.follow(dry_run, going))), files.problems
        if not dry_run and (done.stripped_cdrs or done.removed_cdrs):
            forgetting.drop_old_pages()

    await asyncio.to_thread(follow)
    counts_done = {key: str(n) for key in _CHANGES if (n := getattr(done, key))}
    if counts_done and not dry_run:
        limits = {
            key: str(n) for key in ("strip_after_days", "remove_after_days") if (n := getattr(records, key))
        }
        leave_change(runtime.settings.data_dir, new_change("retention.apply", "", {}, counts_done | limits))
    return done


def _noting(judge: Judge, going: set[str], revisions: list[Revision]) -> Remains | None:
    if remains := judge(revisions):
        going.add(revisions[-1].cdr.id)
    return remains


def _listed(steps: Iterator[T]) -> list[T]:
    return list(steps)


def _days_ago_us(days: int) -> int:
    """Whole days of UTC, so that each file is rewritten at most once a day."""
    return (now_us() // DAY_US - days) * DAY_US if days else 0


def _remains(closed: list[Invoice] | None, seller: Seller, revisions: list[Revision]) -> Remains | None:
    """None while it is not invoiced. `closed` is None where there is no such account."""
    seq, _, cdr = revisions[-1]
    if closed is None:
        if cdr.amount_nanos:
            return None
    else:
        last = closed[-1] if closed else None
        if not last or seq > last.coverage.as_of or cdr.answer_us >= last.coverage.end_us:
            return None
        if cdr.amount_nanos and cdr.currency != last.currency:
            return None
    sums = Sums()
    sums.add(cdr, net_nanos(cdr, seller))
    own = [each for each in revisions if each.cdr.account == cdr.account and each.cdr.amount_nanos]
    invoiced_nanos = sum(
        _times_billed(invoice, each) * ((each.cdr.amount_nanos or 0) + each.cdr.tax_nanos)
        for invoice in closed or ()
        for each in own
        if each.cdr.currency == invoice.currency
    )
    return Remains(invoiced_nanos, DaySums(cdr.trunk, cdr.destination, currency_of(cdr), [*astuple(sums)]))


def _times_billed(invoice: Invoice, revision: Revision) -> int:
    """As `billing.usage.charges` finds it: 1 if the invoice bills it, and -1 if it withdraws it."""
    coverage, (seq, replaced, cdr) = invoice.coverage, revision

    def stood(at_seq: int) -> bool:
        return seq <= at_seq and not 0 < replaced <= at_seq

    if cdr.answer_us >= coverage.start_us:
        return int(cdr.answer_us < coverage.end_us and stood(coverage.as_of))
    return 0 if coverage.since is None else stood(coverage.as_of) - stood(coverage.since)
