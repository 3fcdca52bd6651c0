import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from zoneinfo import ZoneInfo

import pytest

from rater.errors import FieldError, RaterError, StoreDownError
from rater.ledger.entries import JournalEntry
from rater.rating.cdr import encode_cdr
from rater.records.archive import ARCHIVE_FILE, Archive
from rater.records.intake import Batch
from rater.records.schema import ARCHIVE_FORMAT, write_meta
from rater.records.search import CdrFilter
from rater.records.settings import RecordsSettings
from rater.units.money import MAX_NANOS, NANOS
from tests.support.archives import add, at, make_cdr

YEAR = at("2026-01-01"), at("2027-01-01")


def ids(cdrs):
    return [cdr.id for cdr in cdrs]


def entry(seq, reference="call", account="acme"):
    return JournalEntry(account, seq, 0, "usage", -NANOS, -seq * NANOS, reference)


def test_a_repeat_changes_nothing(archive):
    for _ in range(2):
        add(archive, make_cdr("a"), make_cdr("a"), journal=[entry(1), entry(1)])
    assert list(archive.cdrs()) == [make_cdr("a")]
    assert list(archive.journal("acme")) == [entry(1)]
    assert archive.revenue(*YEAR) == [(date(2026, 3, 17), "EUR", 1, 120_000_000)]
    assert archive.count_set_aside() == {}


def test_a_different_cdr_under_the_same_id_is_set_aside_once(archive):
    add(archive, make_cdr("a", "1"), make_cdr("b", "1"), make_cdr("b", "2"))
    add(archive, make_cdr("a", "3"), make_cdr("a", "3"), make_cdr("b", "2"))
    assert [cdr.amount for cdr in archive.cdrs()] == ["1.00", "1.00"]
    assert archive.count_set_aside() == {"cdr": 2}
    assert sorted(cdr.amount for cdr in archive.doubles()) == ["2.00", "3.00"]


@pytest.mark.parametrize("batches", [[[0], [1], [2]], [[2], [0], [1]], [[0, 2, 1]], [[1], [2, 0]]])
def test_the_latest_revision_wins_in_any_order_of_arrival(archive, batches):
    revisions = [
        make_cdr("a", None, account=""),
        make_cdr("a", "5", revision=1),
        make_cdr("a", "2", revision=2),
    ]
    for batch in batches:
        add(archive, *(revisions[n] for n in batch))
    assert archive.get("a") == revisions[2]
    assert list(archive.cdrs()) == archive.search().cdrs == [revisions[2]]
    assert archive.revisions("a") == revisions
    assert list(archive.cdrs(CdrFilter(status="unrated"))) == []
    assert archive.revenue(*YEAR) == [(date(2026, 3, 17), "EUR", 1, 2 * NANOS)]


def test_a_correction_during_a_long_read_neither_doubles_nor_hides_a_call(archive):
    add(archive, *(make_cdr(f"c{n}") for n in range(4500)))
    reading = archive.cdrs()
    first = next(reading)
    add(archive, make_cdr("c0", revision=1), make_cdr("c4400", revision=1, when="2026-01-01"))
    assert ids([first, *reading]) == [f"c{n}" for n in range(4500)]


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        (CdrFilter(account="acme"), "ab"),
        (CdrFilter(account=""), "d"),
        (CdrFilter(from_us=at("2026-03-02"), to_us=at("2026-03-04")), "bc"),
        (CdrFilter(status="unrated"), "d"),
        (CdrFilter(status="rated", plan="other"), "c"),
        (CdrFilter(number_prefix="+316"), "b"),
        (CdrFilter(number_prefix="%"), ""),
        (CdrFilter(account="x' OR ''='"), ""),
        (CdrFilter(account="\0\udc80"), ""),
    ],
)
def test_filters(archive, wanted, expected):
    add(
        archive,
        make_cdr("d", None, "2026-03-04", account=""),
        make_cdr("a", "1", "2026-03-01"),
        make_cdr("b", "1", "2026-03-02", number="+31612345678"),
        make_cdr("c", "1", "2026-03-03", account="bolt", plan="other"),
    )
    assert ids(archive.cdrs(wanted)) == list(expected)
    assert ids(archive.search(wanted).cdrs) == list(reversed(expected))


def test_pages_hold_each_cdr_once_while_new_ones_arrive(archive):
    add(archive, *(make_cdr(f"c{n}", when=f"2026-03-0{1 + n // 4}") for n in range(12)))
    wanted = CdrFilter(to_us=at("2026-03-09"))
    pages = [archive.search(wanted, 3)]
    while pages[-1].cursor:
        add(archive, make_cdr(f"new{len(pages)}", when="2026-03-08"))
        pages.append(archive.search(wanted, 3, pages[-1].cursor))
    assert [cdr.id for page in pages for cdr in page.cdrs] == [f"c{n}" for n in reversed(range(12))]
    assert len(pages) == 4
    with pytest.raises(FieldError, match="cursor"):
        archive.search(cursor="9" * 30 + "_1")


def test_calls_to_a_number_are_found_in_any_account(archive):
    add(
        archive,
        make_cdr("ours", when="2026-03-17T10:00:00Z"),
        make_cdr("theirs", when="2026-03-17T10:00:05Z", account="bolt"),
        make_cdr("later", when="2026-03-17T10:00:06Z"),
        make_cdr("longer number", number="+312012345678"),
        make_cdr("message", service="sms"),
    )
    window = at("2026-03-17T10:00:00Z"), at("2026-03-17T10:00:05Z")
    assert ids(archive.calls_to("+31201234567", *window)) == ["ours", "theirs"]


def test_any_text_can_be_an_id(archive):
    odd = ["nul\0here", "nul\0there", "é?%s'\"\\", "📞", "".join(chr(0x4E00 + n) for n in range(4000))]
    add(archive, *(make_cdr(text, account=text, number=text) for text in odd))
    assert archive.existing([*odd, "absent", *map(str, range(40_000))]) == set(odd)
    assert [ids(archive.cdrs(CdrFilter(account=text))) for text in odd] == [[text] for text in odd]


def test_an_unreadable_entry_is_kept_and_costs_no_other(archive):
    bad = [b"\xc1", b"", encode_cdr(make_cdr("far", answer_us=2**63))]
    archive.add(Batch([*bad, encode_cdr(make_cdr("good"))], [b"\x01"], [b"\x02"]))
    assert ids(archive.cdrs()) == ["good"]
    assert archive.count_set_aside() == {"unreadable": 5}


def test_revenue_is_exact_beyond_64_bits_and_follows_the_time_zone(archive):
    add(archive, *(make_cdr(f"big{n}", when="2026-03-17T18:20Z", amount_nanos=MAX_NANOS) for n in range(3)))
    add(archive, make_cdr("tiny", "0.000000001", "2026-03-17T18:29Z"), make_cdr("none", None))
    add(archive, make_cdr("next day", "1", "2026-03-17T18:30Z"), make_cdr("zloty", "2", currency="PLN"))
    assert archive.revenue(*YEAR, ZoneInfo("Asia/Kolkata")) == [
        (date(2026, 3, 17), "EUR", 4, 3 * MAX_NANOS + 1),
        (date(2026, 3, 17), "PLN", 1, 2 * NANOS),
        (date(2026, 3, 18), "EUR", 1, NANOS),
    ]


def test_the_journal_comes_back_in_order(archive):
    add(archive, journal=[*(entry(seq) for seq in range(2500, 0, -1)), entry(1, account="bolt")])
    assert [found.seq for found in archive.journal("acme")] == list(range(1, 2501))
    assert archive.recent_journal("acme", 2) == [entry(2500), entry(2499)]


def test_a_journal_number_given_out_again_replaces_the_entry_and_keeps_the_old_aside(archive):
    add(archive, journal=[entry(1), entry(2, "lost")])
    add(archive, journal=[entry(1), entry(2, "after the failover"), entry(3)])
    assert [found.reference for found in archive.journal("acme")] == ["call", "after the failover", "call"]
    assert archive.count_set_aside() == {"journal": 1}


def test_archives_opened_at_once_write_each_cdr_once(records_settings, tmp_path):
    start = threading.Barrier(4)

    def write(_):
        archive = Archive(records_settings, tmp_path)
        start.wait()
        for n in range(10):
            add(archive, make_cdr(f"c{n}", "1"))
        found = archive.identity(), archive.revenue(*YEAR)[0].amount_nanos
        archive.close()
        return found

    with ThreadPoolExecutor(4) as pool:
        [(_, revenue_nanos)] = set(pool.map(write, range(4)))
    assert revenue_nanos == 10 * NANOS


def test_a_reader_and_the_writer_do_not_wait_for_each_other(archive):
    add(archive, make_cdr("a"))
    with archive._database.reading() as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM cdrs")
        add(archive, make_cdr("b"))
        reader.execute("COMMIT")
    with archive._database.writing() as writer:
        writer.execute("UPDATE cdrs SET replaced = 1")
        assert ids(archive.cdrs()) == ["a", "b"]


def test_a_newer_archive_is_refused(archive):
    with archive._database.writing() as connection:
        write_meta(connection, "format", str(ARCHIVE_FORMAT + 1))
    archive.close()
    with pytest.raises(RaterError, match=f"has format {ARCHIVE_FORMAT + 1}.*Upgrade rater"):
        archive.get("a")


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / ARCHIVE_FILE).write_text("not a database, and long enough to be read as one" * 9)
    with pytest.raises(StoreDownError, match=ARCHIVE_FILE):
        Archive(RecordsSettings(), tmp_path).get("a")


def test_nothing_is_written_to_a_file_that_was_deleted(tmp_path):
    archive = Archive(RecordsSettings(), tmp_path)
    add(archive, make_cdr("a"))
    for path in tmp_path.glob(f"{ARCHIVE_FILE}*"):
        path.unlink()
    add(archive, make_cdr("b"))
    assert ids(Archive(RecordsSettings(), tmp_path).cdrs()) == ["b"]


@pytest.mark.system
def test_postgresql_down_is_an_error_without_the_password_and_passes(postgres, tmp_path):
    url = postgres.new_database().replace("rater@", "rater:hunter2@")
    archive = Archive(RecordsSettings(archive_url=url), tmp_path)
    add(archive, make_cdr("a"))
    postgres.stop()
    try:
        with pytest.raises(StoreDownError, match=r"PostgreSQL at 127\.0\.0\.1") as caught:
            archive.get("a")
    finally:
        postgres.start()
    assert "hunter2" not in str(caught.value)
    assert archive.get("a") == make_cdr("a")
    archive.close()


@pytest.mark.parametrize("password", ["hun%ter2", "hun@ter2", "hun/ter2", "hun ter2"])
def test_a_bad_url_is_refused_without_its_password(tmp_path, password):
    settings = RecordsSettings(archive_url=f"postgresql://rater:{password}@127.0.0.1/rater")
    with pytest.raises(RaterError, match="archive_url") as caught:
        Archive(settings, tmp_path)
    assert "ter2" not in f"{caught.value} {settings}"


def test_only_postgresql_urls_are_taken(tmp_path):
    with pytest.raises(RaterError, match="not a PostgreSQL URL"):
        Archive(RecordsSettings(archive_url="mysql://127.0.0.1/rater"), tmp_path)


def test_a_copy_has_everything_and_never_overwrites_records(archive, tmp_path):
    old = Archive(RecordsSettings(), tmp_path / "old")
    add(old, *(make_cdr(f"c{n}") for n in range(5001)), journal=[entry(seq) for seq in range(1, 5003)])
    add(old, make_cdr("c0", "9", revision=1), make_cdr("c1", "9"))
    archive.copy_from(old)

    def contents(one):
        return one.identity(), [*one.cdrs()], [*one.journal("acme")], one.revenue(*YEAR), one.doubles()

    assert contents(archive) == contents(old)
    with pytest.raises(RaterError, match="holds records already"):
        archive.copy_from(old)
