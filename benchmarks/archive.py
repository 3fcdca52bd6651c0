"""What a call takes in the archive, and finding one by its number as the archive grows."""

import time
from contextlib import ExitStack, closing

import pytest

from rater.records.archive import ARCHIVE_FILE, Archive
from rater.records.search import CdrFilter
from rater.records.settings import RecordsSettings
from rater.units.times import SECOND_US, now_us
from tests.support.postgres import Postgres
from tests.support.traffic_records import Traffic

ACCOUNTS = 1000
BATCH_CALLS = 2000
SEARCHES = 20


def fill(archive, traffic, count):
    """A call a second, from now on, so that none is late. Gives them."""
    start_us, cdrs = now_us(), []
    for first in range(0, count, BATCH_CALLS):
        batch = [
            traffic.call(start_us + n * SECOND_US) for n in range(first, min(first + BATCH_CALLS, count))
        ]
        archive.add(traffic.batch(batch))
        cdrs += batch
    return cdrs


async def size(bench):
    """The SQLite file after calls of 1,000 accounts, each with its cost, its debit and its tax."""
    for switch in ("Asterisk", "FreeSWITCH"):
        folder, count = bench.new_folder(), bench.size(150_000, 30_000)
        with closing(Archive(RecordsSettings(), folder)) as archive:
            cdrs = fill(archive, Traffic(ACCOUNTS, switch.lower()), count)
            assert list(archive.cdrs()) == cdrs, "the CDRs do not come back as they were"
            names = {cdr.account for cdr in cdrs}
            debits = sum(entry.amount_nanos for name in names for entry in archive.journal(name))
            assert debits == -sum(cdr.amount_nanos + cdr.tax_nanos for cdr in cdrs), (
                "the journal is not whole"
            )
        each = round((folder / ARCHIVE_FILE).stat().st_size / count)
        bench.judge(f"The archive for a call, {switch}", each, " bytes", at_most=400)


def searches(cdrs):
    """For each way to type a number, some that were called, and the CDR that each must find."""
    some = [cdr for cdr in cdrs[:: len(cdrs) // (2 * SEARCHES)] if cdr.number.startswith("+31")][:SEARCHES]
    return {
        "as dialled": [(cdr.dialled, cdr) for cdr in some],
        "international": [(cdr.number, cdr) for cdr in some],
        "last 7 digits": [(cdr.number[-7:], cdr) for cdr in some],
        "a country": [("+31", next(cdr for cdr in reversed(cdrs) if cdr.number.startswith("+31")))]
        * SEARCHES,
    }


def search_ms(archive, wanted):
    began = time.perf_counter()
    for typed, cdr in wanted:
        assert cdr in archive.search(CdrFilter(number_as_typed=typed)).cdrs, f"{typed} was not found"
    return (time.perf_counter() - began) / len(wanted) * 1000


def compare_sizes(bench, name, new_settings):
    count = bench.size(15_000, 4000)
    with ExitStack() as stack:
        small, large = (
            stack.enter_context(closing(Archive(new_settings(), bench.new_folder()))) for _ in "ab"
        )
        few, many = (
            searches(fill(it, Traffic(ACCOUNTS), n)) for it, n in ((small, count), (large, 10 * count))
        )
        for each in (small, large) if name == "PostgreSQL" else ():
            each._database.read("ANALYZE")  # as autovacuum would within a minute
        ratios = []
        for form in few:
            turns = [(search_ms(small, few[form]), search_ms(large, many[form])) for _ in range(7)]
            short, long = map(min, zip(*turns, strict=True))
            bench.say(f"{name}, {form}", f"{short:.2f} ms in {count:,} CDRs, {long:.2f} ms in {10 * count:,}")
            ratios.append(long / short)
    bench.judge(f"Search by number at ten times, {name}", max(ratios), at_most=bench.FLAT)


async def search(bench):
    """A page of CDRs for a number, as the API and the console ask for it."""
    compare_sizes(bench, "SQLite", RecordsSettings)
    try:
        postgres = Postgres()
    except (pytest.skip.Exception, pytest.fail.Exception):
        bench.say("PostgreSQL", "is not installed")
        return
    with postgres:
        compare_sizes(bench, "PostgreSQL", lambda: RecordsSettings(archive_url=postgres.new_database()))
