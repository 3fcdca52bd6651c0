"""What the archive packs comes back whole, is small, and lives beside what earlier formats wrote."""

import random
import re
import sqlite3
import struct
import uuid
from contextlib import closing

import msgspec
import pytest
from msgspec.structs import replace

from rater.ledger.entries import JournalEntry
from rater.rating.cdr import Cdr, Cost, encode_cdr
from rater.records import forgetting, indexing, schema
from rater.records.archive import ARCHIVE_FILE, Archive
from rater.records.forgetting import DaySums, Remains
from rater.records.history import HistoryFilter
from rater.records.journal import cut_journal
from rater.records.search import CdrFilter
from rater.records.settings import RecordsSettings
from rater.units.money import MAX_NANOS
from rater.units.times import DAY_US, SECOND_US, now_us
from tests.support.archives import add, at, make_cdr, write_old_archive
from tests.support.traffic_records import Traffic

UUID = "0f3c9b1e-7a52-4c1d-9e08-5b6a7c8d9e0f"
KEYS = "(SELECT * FROM cdr_numbers UNION ALL SELECT * FROM new_cdr_numbers) AS keys"


def filled(kind, **given):
    """With a value of its own in every field, also in one that is added later."""
    kinds = {str: lambda n: f"text {n}", int: lambda n: 100 + n, bool: lambda n: True}
    fields = enumerate(msgspec.structs.fields(kind))
    return kind(**{it.name: kinds[it.type](n) for n, it in fields if it.name not in given}, **given)


def entry(seq, note="", account="acme"):
    return JournalEntry(account, seq, 10**15 + seq, "usage", -7, -7 * seq, f"call{seq // 2}", note)


def test_every_field_of_a_cdr_comes_back(archive):
    given = {"amount_nanos": 5, "bundles": {"a|b|c": 3}, "withheld": ("a",), "granted": 9, "stripped": ""}
    cdr = filled(Cdr, cost=filled(Cost), **given)
    add(archive, cdr)
    assert archive.get(cdr.id) == cdr
    assert archive._database.read("SELECT terms > 0 FROM cdrs") == [(True,)]


def test_fields_that_resemble_each_other_come_back(archive):
    chance, cdrs = random.Random(1), []
    texts = ["", "+", "12", "+31201234567", "0201234567", "+3120", "1773741600.42", "1773741600.7", UUID]
    texts += [UUID.upper(), "+012", "+" + "9" * 20, "\t", "nul\0", "é" * 1500]
    for n in range(1500):
        names = ("number", "dialled", "prefix", "origin", "caller", "payer_caller_id", "rule", "plan")
        fields = {name: chance.choice(texts) for name in names}
        cost = chance.choice([None, Cost(0, "EUR", 2, 0, chance.choice(texts), "c.toml", "#1")])
        cdrs.append(
            make_cdr(f"{n}:{chance.choice(texts)}", cost=cost, end_us=chance.randrange(2**55), **fields)
        )
    add(archive, *cdrs)
    add(archive, *cdrs)
    assert list(archive.cdrs()) == cdrs
    assert archive.existing(cdr.id for cdr in cdrs) == {cdr.id for cdr in cdrs}
    assert archive.count_set_aside() == {}
    for plan in texts:
        assert list(archive.cdrs(CdrFilter(plan=plan))) == [cdr for cdr in cdrs if cdr.plan == plan]


def test_journal_entries_come_back_in_whatever_order_they_came(archive):
    chance = random.Random(1)
    extremes = [-MAX_NANOS, -1, 0, MAX_NANOS]
    entries = [
        JournalEntry("acme", seq, *chance.choices(extremes), "topup", *chance.choices(extremes, k=2), *"rnia")
        if seq % 3
        else entry(seq, "x" * chance.choice([0, 400]))
        for seq in range(1, 200)
        if seq % 17
    ]
    shuffled = chance.sample(entries, len(entries))
    for first in range(0, len(entries), 7):
        add(archive, journal=shuffled[first : first + 9])
    for seq in (0, 15, 16, 17, 150, 199):
        assert list(archive.journal("acme", seq)) == [each for each in entries if each.seq > seq]
    assert archive.recent_journal("acme", 500) == entries[::-1]
    page, cursor = archive.history.journal(HistoryFilter(), "acme", 5)
    assert page + archive.history.journal(HistoryFilter(), "acme", 500, cursor)[0] == entries[::-1]
    for seq in (190, 177, 161, 1):
        with archive._database.writing() as connection:
            cut_journal(connection, entry(seq))
        assert list(archive.journal("acme")) == [each for each in entries if each.seq < seq]


@pytest.mark.parametrize("switch", ["asterisk", "freeswitch"])
def test_a_call_takes_at_most_400_bytes(tmp_path, switch):
    traffic, start_us, sizes = Traffic(100, switch), now_us(), []
    with closing(Archive(RecordsSettings(), tmp_path)) as archive:
        for first in range(0, 12_000, 200):
            archive.add(traffic.batch([traffic.call(start_us + (first + n) * SECOND_US) for n in range(200)]))
            sizes.append(archive.size_bytes())
    assert (sizes[-1] - sizes[9]) / 10_000 <= 400


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_format_is_used_before_while_and_after_it_is_indexed(
    records_settings, archive, tmp_path, monkeypatch, version
):
    monkeypatch.setattr(indexing, "_STEP_ROWS", 2)
    old = [make_cdr(f"pbx:{uuid.UUID(int=n)}", number=f"+3120123456{n}") for n in range(5)]
    corrected = replace(old[0], revision=1, amount_nanos=1)
    write_old_archive(
        records_settings, tmp_path / "state", version, [*old, corrected], map(entry, range(1, 21))
    )
    since = archive.last_seq() - 1
    new = replace(old[1], revision=1, amount_nanos=2)
    add(archive, *old, new, journal=[entry(seq) for seq in range(19, 40)])
    acme, steps = CdrFilter(account="acme"), 0
    while True:
        for cdr in (corrected, new, old[4]):
            assert archive.search(CdrFilter(number_as_typed=f"0{cdr.number[3:]}")).cdrs == [cdr]
            assert archive.calls_to(cdr.number, 0, now_us()) == [cdr]
        assert list(archive.added(acme, since, archive.last_seq())) == [corrected, new]
        assert list(archive.withdrawn(acme, since, archive.last_seq())) == old[:2]
        if (steps := steps + 1) == 5:
            break
        archive.close()  # each step is a transaction, and the next process goes on from it
        assert archive.index_older() == (steps < 4)
    assert archive.revisions(new.id) == [old[1], new]
    assert list(archive.cdrs(CdrFilter(plan="telfort/opmaat"))) == [*old[2:], corrected, new]
    assert list(archive.journal("acme")) == [entry(seq) for seq in range(1, 40)]
    assert archive.count_set_aside() == {}

    assert archive.forgetting.erase("acme", dry_run=False)["cdrs"] == 5
    assert archive._database.read(f"SELECT * FROM {KEYS}") == []
    remains = Remains(0, DaySums("", "", "EUR", []))
    assert list(archive.forgetting.remove("acme", now_us(), lambda _: remains, False)) == [(5, 0)]
    assert archive.last_seq() == 0


def test_an_upgrade_that_is_cut_short_changes_nothing(records_settings, archive, tmp_path, monkeypatch):
    write_old_archive(records_settings, tmp_path / "state", 2, [make_cdr("a")])
    with monkeypatch.context() as dying, pytest.raises(ZeroDivisionError):
        dying.setattr(schema, "write_meta", lambda *_: 1 / 0)
        archive.get("a")
    assert archive.get("a") == make_cdr("a")


def test_a_release_1_daemon_that_was_left_running_adds_no_cdr_that_invoices_would_miss(
    records_settings, archive, tmp_path
):
    write_old_archive(records_settings, tmp_path / "state", 1, [make_cdr("a")])
    driver, late = archive._database.driver, make_cdr("late")
    row = (now_us(), late.id, 0, 0, late.account, late.answer_us, late.number, late.plan, 1, encode_cdr(late))
    with closing(driver.connect()) as old:  # it looked at the format only when it connected
        assert not archive.index_older()
        with pytest.raises(driver.errors):
            old.insert_new("cdrs", [row])
    assert list(archive.cdrs()) == [make_cdr("a")]


def test_upgrading_a_big_archive_reads_few_of_its_cdrs(tmp_path, monkeypatch):
    monkeypatch.setattr(schema, "_QUICK_TO_INDEX_ROWS", 100)
    write_old_archive(RecordsSettings(), tmp_path, 2, [make_cdr(f"c{n}") for n in range(5000)])
    connection, steps = Archive(RecordsSettings(), tmp_path)._database.driver.connect(), []
    connection._raw.set_progress_handler(lambda: steps.append(1), 1)
    schema.prepare(connection, "")
    connection.close()
    assert 0 < len(steps) < 5000


def test_stripping_and_removing_leave_no_number_in_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(indexing, "_MOST_NEW_ROWS", 2000)
    traffic, start_us = Traffic(5), at("2026-01-01")
    cdrs = [traffic.call(start_us + n * DAY_US // 100) for n in range(3000)]
    remains = Remains(0, DaySums("", "", "EUR", []))
    with closing(Archive(RecordsSettings(), tmp_path)) as archive:
        for first in range(0, len(cdrs), 100):
            archive.add(traffic.batch(cdrs[first : first + 100]))
        for payer in list(archive.forgetting.payers()):
            list(archive.forgetting.remove(payer, cdrs[500].answer_us, lambda _: remains, False))
        assert sum(archive.forgetting.strip_old(cdrs[-1].answer_us, dry_run=False)) == 2499
        add(archive, late := make_cdr("late", when="2026-01-02"))
        assert sum(archive.forgetting.strip_old(cdrs[-1].answer_us, dry_run=False)) == 1
        archive.forgetting.drop_old_pages()
        stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert [cdr for cdr in [*cdrs, late] if cdr.number.encode() in stored] == [cdrs[-1]]
    with closing(sqlite3.connect(tmp_path / ARCHIVE_FILE)) as file:
        assert file.execute(f"SELECT count(*) FROM {KEYS}").fetchall() == [(2,)]


def test_erasing_leaves_no_key_of_a_number_in_the_unused_part_of_a_page(tmp_path, monkeypatch):
    monkeypatch.setattr(forgetting, "_REST_PER_BUSY_SECOND", 0)
    monkeypatch.setattr(indexing, "_MOST_NEW_ROWS", 12_000)
    traffic, start_us = Traffic(4), at("2026-01-01")
    with closing(Archive(RecordsSettings(), tmp_path)) as archive:
        for first in range(0, 12_000, 50):
            add(archive, *(traffic.call(start_us + (first + n) * 100 * SECOND_US) for n in range(50)))
        keys = f"SELECT * FROM {KEYS} WHERE key > 0"
        before = archive._database.read(keys)
        for name in ("customer0", "customer1"):
            archive.forgetting.erase(name, dry_run=False)
        kept = set(archive._database.read(keys))
        archive.forgetting.drop_old_pages()
        assert set(archive._database.read(keys)) == kept
        stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    # As SQLite writes such a row: a key of 4 bytes, a day of 2 and a seq of 8.
    found = set(re.findall(rb"(?s)(?=([\x3b-\x77].{5}\0.{7}))", stored))
    assert {row for row in before if struct.pack(">ihq", *row) in found} == kept
    assert 0 < len(kept) < len(before)
