"""Searches and invoices find what a scan finds, and read no more for a longer history."""

import random
from dataclasses import replace as narrowed

import pytest
from msgspec.structs import replace

from rater.records import archive as archive_module
from rater.records import indexing
from rater.records.postgres import PostgresConnection
from rater.records.search import CdrFilter
from rater.records.sqlite import SqliteConnection
from rater.units.times import DAY_US, SECOND_US, now_us
from tests.support.archives import add, at, make_cdr
from tests.support.traffic_records import Traffic

NUMBERS = [
    "+12125550123", "+12125550124", "+13105550123", "+31201234567", "+312012345678", "+3521234567", "+49",
    "+74951234567", "+1-2125550123", "+31 201234567", "0201234567", "112", "1120", "*98", "*981234567",
    "alice", "+", "", "(212)555", "nul\0", "+٣١٢٠١٢٣٤٥٦٧", "+999999999999999", "000000",
]  # fmt: skip
TYPED = [
    "(212) 555-0123", "555-0123", "011 31 20", "0031201234567", "020 1234567", "+31 (0)20", "1234567",
    "201234", "4951234567", "1", "0", "00", "+3", "11", "*", "a", "(", "(str", "%", "_", "+9999999999",
    "0000000",
]  # fmt: skip


@pytest.fixture
def work(monkeypatch):
    """What a job costs the database: SQLite's instructions, or the rows that PostgreSQL's plans touch."""
    spent = []
    in_sqlite, in_postgres = SqliteConnection.execute, PostgresConnection.execute

    def sqlite(connection, sql, parameters=()):
        connection._raw.set_progress_handler(lambda: spent.append(10), 10)
        return in_sqlite(connection, sql, parameters)

    def touched(plan):
        rows = (plan["Actual Rows"] + plan.get("Rows Removed by Filter", 0)) * plan["Actual Loops"]
        return rows + sum(map(touched, plan.get("Plans", ())))

    def postgres(connection, sql, parameters=()):
        if sql != "COMMIT":
            [([found],)] = in_postgres(connection, f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}", parameters)
            spent.append(touched(found["Plan"]))
        return in_postgres(connection, sql, parameters)

    def measure(job):
        spent.clear()
        with monkeypatch.context() as counting:
            counting.setattr(SqliteConnection, "execute", sqlite)
            counting.setattr(PostgresConnection, "execute", postgres)
            job()
        return sum(spent)

    return measure


def scanned(archive, wanted):
    tests, parameters = wanted.as_sql()
    sql = f"SELECT seq FROM cdrs WHERE {' AND '.join(tests)} AND replaced = 0 ORDER BY answer_us, seq"
    cdrs = dict(archive.arrivals(0, 10**6))
    return [cdrs[seq] for (seq,) in archive._database.read(sql, parameters)]


def test_a_search_by_number_finds_what_a_scan_finds(archive, monkeypatch):
    monkeypatch.setattr(archive_module, "_PAGE_ROWS", 7)
    chance, start_us = random.Random(1), at("2026-03-01")
    cdrs = [
        make_cdr(
            f"c{n}",
            number=chance.choice(NUMBERS[: chance.choice([1, 5, 99])]),
            account=chance.choice("ab"),
            answer_us=start_us + chance.randrange(40) * DAY_US // 2,
        )
        for n in range(150)
    ]
    cdrs += [replace(cdr, revision=1, number=chance.choice(NUMBERS)) for cdr in cdrs[::9]]
    monkeypatch.setattr(indexing, "_MOST_NEW_ROWS", 100)
    monkeypatch.setattr(indexing, "_MOVED_ROWS", 5)
    for first in range(0, len(cdrs), 4):
        add(archive, *cdrs[first : first + 4])
    assert 50 < len(archive._database.read("SELECT * FROM new_cdr_numbers")) < 120
    list(archive.forgetting.strip_old(start_us + DAY_US, dry_run=False))
    filters = [CdrFilter(number_as_typed=text) for text in [*TYPED, *NUMBERS] if text]
    filters += [CdrFilter(number_prefix=text) for text in ("+", "+1", "+31201234567", "112", "*9", "(")]
    filters += [narrowed(each, account="a", from_us=start_us + 3 * DAY_US) for each in filters[::4]]
    filters += [narrowed(each, to_us=start_us + 9 * DAY_US) for each in filters[::5]]
    for wanted in filters:
        expected = scanned(archive, wanted)
        assert list(archive.cdrs(wanted)) == expected, wanted
        pages = [archive.search(wanted, 4)]
        while pages[-1].cursor:
            pages.append(archive.search(wanted, 4, pages[-1].cursor))
        assert [cdr for page in pages for cdr in page.cdrs] == expected[::-1], wanted


def test_reads_take_no_more_work_with_ten_times_the_history(archive, work):
    traffic, end_us = Traffic(3), now_us() - 30 * DAY_US

    def add_months(months):
        for month in months:
            moments = [end_us - (month * 1500 + n) * DAY_US // 50 for n in range(1500)]
            cdrs = [traffic.call(moment) for moment in reversed(moments)]
            cdrs[::10] = [replace(cdr, number="+31205550100") for cdr in cdrs[::10]]
            archive.add(traffic.batch(cdrs))
        archive._database.read("ANALYZE" if "PostgreSQL" in archive.name else "SELECT 1")
        list(archive.forgetting.strip_old(moments[-20], dry_run=False))
        since = archive.last_seq()
        add(archive, replace(archive.get("rare"), revision=len(months), amount_nanos=len(months)))
        return since

    def search(text, **more):
        return lambda: archive.search(CdrFilter(number_as_typed=text, **more), 10)

    add(archive, make_cdr("rare", account="customer1", number="+12125550123", answer_us=end_us - 20 * DAY_US))
    own = CdrFilter(account="customer1")
    jobs = {
        "rare": search("(212) 555-0123"),
        "local": search("555-0123"),
        "of an account": search("+12125550123", account="customer1"),
        "never called": search("020 999 9999"),
        "often called": search("+31205550100"),
        "a country": search("+31"),
        "export": lambda: list(archive.cdrs(CdrFilter(number_prefix="+12125550123"))),
        "calls to": lambda: archive.calls_to("+12125550123", 0, end_us),
        "added": lambda: list(archive.added(own, since, archive.last_seq())),
        "withdrawn": lambda: list(archive.withdrawn(own, since, archive.last_seq())),
        "journal": lambda: archive.recent_journal("customer1"),
    }
    since = add_months([0])
    short = {name: work(job) for name, job in jobs.items()}
    since = add_months(range(1, 10))
    long = {name: work(job) for name, job in jobs.items()}
    assert {name: (short[name], long[name]) for name in jobs if long[name] > 1.25 * short[name] + 50} == {}
    assert work(lambda: archive.search(CdrFilter(plan="none"))) > max(long.values())  # a real scan


def test_late_and_corrected_cdrs_are_found_whenever_they_were_answered(archive):
    chance, acme, states = random.Random(1), CdrFilter(account="acme", to_us=now_us()), []
    ages_us = [SECOND_US, DAY_US - SECOND_US, DAY_US + SECOND_US, 6 * DAY_US, 8 * DAY_US, 400 * DAY_US]
    for _ in range(8):
        for cdr_id in chance.sample("abcdefghijkl", 3):
            revision, answer_us = len(archive.revisions(cdr_id)), acme.to_us - chance.choice(ages_us)
            add(archive, make_cdr(cdr_id, revision=revision, answer_us=answer_us))
        states.append((archive.last_seq(), list(archive.cdrs(acme))))
    for n, (since, before) in enumerate(states):
        for as_of, after in states[n:]:
            assert list(archive.added(acme, since, as_of)) == [cdr for cdr in after if cdr not in before]
            assert list(archive.withdrawn(acme, since, as_of)) == [cdr for cdr in before if cdr not in after]
