"""The audit has to fail when the books are wrong."""

import msgspec
import pytest

from rater.finance.audit import audit
from rater.ledger.calls import Call, Reservation
from rater.ledger.keys import account_key
from rater.units.times import now_us
from tests.support.runtimes import FIXED, add_account, use


@pytest.fixture
async def cdr(runtime):
    await add_account(runtime, "allbest/per-minute", credit="10")
    return await use(runtime, "2026-03-02", FIXED, 60)


async def test_sound_books_pass(runtime, cdr):
    report = await audit(runtime)
    assert (report.faults, report.accounts, report.entries, report.cdrs) == ([], 1, 2, 1)


async def test_a_balance_changed_behind_the_journal_is_found(runtime, cdr):
    await runtime.store.redis.hset(account_key("acme"), mapping={"n:balance": 11 * 10**9, "version": "x"})
    assert (await audit(runtime)).faults == [
        "acme: the balance is 11.00, and the journal sums to 9.90.",
        "acme: the balance is 11.00, but 10.00 was paid in, 0.00 is invoiced, and 0.10 is not yet.",
    ]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda wallet, cdr: wallet.post("usage", -cdr.amount_nanos, cdr.id, 0), "0.20 was debited"),
        (lambda wallet, cdr: wallet.post("usage", -1, "ghost", 0), "has no CDR"),
        (lambda wallet, cdr: wallet.cdrs.append(msgspec.structs.replace(cdr, id="free")), "0.00 was debited"),
        (
            lambda wallet, cdr: wallet.cdrs.append(msgspec.structs.replace(cdr, quantity=1)),
            "second, different",
        ),
        (lambda wallet, cdr: wallet.add("seq", 1), "journal ends at entry 2"),
        (
            lambda wallet, cdr: wallet.reserve(
                Reservation(call=Call(id=cdr.id, switch="a", dialled_us=now_us()))
            ),
            "still holds",
        ),
        (
            lambda wallet, cdr: wallet.reserve(Reservation(call=Call(id="old", switch="a", dialled_us=1))),
            "has been open",
        ),
    ],
)
async def test_damage_is_found(runtime, cdr, damage, words):
    await runtime.ledger.do("acme", lambda wallet: damage(wallet, cdr))
    (fault,) = (await audit(runtime)).faults
    assert words in fault
