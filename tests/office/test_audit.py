"""The audit has to fail when the books are wrong."""

import msgspec
import pytest

from rater.ledger.book import Hold
from rater.ledger.keys import account_key
from rater.office.audit import audit
from rater.times import now_us
from tests.support.offices import FIXED, add_account, use


@pytest.fixture
async def cdr(office):
    await add_account(office, "allbest/per-minute", credit="10")
    return await use(office, "2026-03-02", FIXED, 60)


async def test_sound_books_pass(office, cdr):
    report = await audit(office)
    assert (report.faults, report.accounts, report.entries, report.cdrs) == ([], 1, 2, 1)


async def test_a_balance_changed_behind_the_journal_is_found(office, cdr):
    await office.store.redis.hset(account_key("acme"), mapping={"n:balance": 11 * 10**9, "version": "x"})
    assert (await audit(office)).faults == ["acme: the balance is 11.00, and the journal sums to 9.90."]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda book, cdr: book.post("usage", -cdr.amount_nanos, cdr.id, 0), "0.20 was debited"),
        (lambda book, cdr: book.post("usage", -1, "ghost", 0), "has no CDR"),
        (lambda book, cdr: book.cdrs.append(msgspec.structs.replace(cdr, id="free")), "0.00 was debited"),
        (lambda book, cdr: book.cdrs.append(msgspec.structs.replace(cdr, quantity=1)), "second, different"),
        (lambda book, cdr: book.add("seq", 1), "journal ends at entry 2"),
        (lambda book, cdr: book.put_hold(Hold(id=cdr.id, switch="a", dialled_us=now_us())), "still holds"),
        (lambda book, cdr: book.put_hold(Hold(id="old", switch="a", dialled_us=1)), "has been open"),
    ],
)
async def test_damage_is_found(office, cdr, damage, words):
    await office.ledger.do("acme", lambda book: damage(book, cdr))
    (fault,) = (await audit(office)).faults
    assert words in fault
