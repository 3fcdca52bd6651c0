"""The history, and stripping and removing, on each kind of database."""

from rater.ledger.entries import Alert, JournalEntry
from rater.ledger.history import leave_change, new_change
from rater.records import forgetting
from rater.records.archive import Archive
from rater.records.forgetting import DaySums, Debits, Remains
from rater.records.history import HistoryFilter
from rater.records.search import CdrFilter
from tests.support.archives import add, at, make_cdr, write_old_archive


def test_a_format_1_archive_gets_a_history_that_is_searched_page_by_page(records_settings, tmp_path):
    write_old_archive(records_settings, tmp_path, 1, [make_cdr("a")])
    archive = Archive(records_settings, tmp_path)
    for n, actor in enumerate(["cli:anna", "api:anna", "cli:bert", "cli:anna"]):
        change = new_change("line.add", str(n), {}, {"kind": f"Kind{n}"}, "acme", actor)
        change.at_us = 100 + n
        for _ in range(2):
            leave_change(tmp_path, change)
            archive.history.take_waiting(tmp_path)

    def found(account=None, limit=9, cursor="", **wanted):
        changes, more = archive.history.search(HistoryFilter(**wanted), account, limit, cursor)
        return "".join(each.subject for each in changes), more

    first, cursor = found("acme", 2, actor="anna")
    assert (first, found("acme", 2, cursor, actor="anna")) == ("31", ("0", None))
    assert [found(actor="cli")[0], found(actor="api:anna")[0], found(text="kind2")[0]] == ["320", "1", "2"]
    assert [found(action="line", from_us=101, to_us=103)[0], found(action="addon")[0], found("x")[0]] == [
        "21",
        "",
        "",
    ]
    assert archive.get("a") == make_cdr("a")
    archive.close()


def test_cdrs_are_stripped_erased_and_removed_in_batches(archive, monkeypatch):
    monkeypatch.setattr(forgetting, "BATCH_ROWS", 2)
    old = [make_cdr(f"old{n}") for n in range(5)]
    entry = JournalEntry("acme", 1, 1, "topup", 5, 5, "bank-1", "From Anna")
    alert = Alert(id="a", kind="low-balance", account="acme", at_us=1, message="Low", email="a@example.org")
    add(archive, *old, make_cdr("new", when="2026-05-01T10:00Z"), journal=[entry], alerts=[alert])
    april = at("2026-04-01")
    assert list(archive.forgetting.strip_old(april, dry_run=False)) == [2, 2, 1]
    add(archive, *old)  # as when Redis is restored
    assert archive.count_set_aside() == {}
    assert [cdr.id for cdr in archive.cdrs(CdrFilter(number_prefix="+31"))] == ["new"]

    def judge(revisions):
        return (
            None if revisions[-1].cdr.id == "old1" else Remains(7, DaySums("t", "National", "EUR", [1, 60]))
        )

    assert list(archive.forgetting.payers()) == ["acme"]
    assert list(archive.forgetting.remove("acme", april, judge, dry_run=False)) == [(1, 1), (2, 0), (1, 0)]
    assert archive.forgetting.debits("acme") == Debits(4, 480_000_000, 28)
    assert list(archive.forgetting.days(CdrFilter(from_us=at("2026-03-17"), to_us=at("2026-03-18")))) == [
        (at("2026-03-17"), "acme", DaySums("t", "National", "EUR", [4, 240]))
    ]
    assert list(archive.forgetting.days(CdrFilter(from_us=at("2026-03-18")))) == []
    archive.losses.record([entry])
    counts = archive.forgetting.erase("acme", dry_run=False)
    archive.forgetting.drop_old_pages()
    add(archive, journal=[entry])
    assert (archive.count_set_aside(), [loss.entry.note for loss in archive.losses.all()]) == ({}, [""])
    assert counts == {"cdrs": 2, "journal_entries": 1, "changes": 0, "alerts": 2}
    assert [(cdr.id, cdr.number) for cdr in archive.cdrs()] == [("old1", ""), ("new", "")]
    assert [each.note for each in archive.history.journal(HistoryFilter(), "acme")[0]] == [""]
