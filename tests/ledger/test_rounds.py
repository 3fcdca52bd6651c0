"""Under load a second round is decided while the first is committed."""

import asyncio
import gc
import weakref

import pytest

from rater.errors import NotFoundError, StoreDownError
from rater.ledger.calls import Call, Reservation
from rater.ledger.keys import partition_key, partition_of
from rater.ledger.ledger import Ledger
from rater.ledger.wallet import Wallet

NAMES = [f"account{n}" for n in range(300)]


def append_digit(digit):
    return lambda wallet: wallet.set_counter("digits", wallet.counters.get("digits", 0) * 10 + digit)


async def test_two_rounds_overlap_and_each_accounts_steps_keep_their_order(store):
    ledger, under_way, most = Ledger(store), 0, 0
    commit = store.commit

    async def counted(calls):
        nonlocal under_way, most
        under_way += 1
        most = max(most, under_way)
        try:
            return await commit(calls)
        finally:
            under_way -= 1

    store.commit = counted
    steps = []
    for digit in range(1, 10):
        steps += [ledger.do(name, append_digit(digit)) for name in NAMES]
        await asyncio.sleep(0)
    await asyncio.gather(*steps)
    assert most == 2
    wallets = await asyncio.gather(*(Ledger(store).do(name, Wallet.copy) for name in NAMES[::10]))
    assert {wallet.counters["digits"] for wallet in wallets} == {123456789}


async def test_overlapping_rounds_of_two_processes_lose_and_repeat_nothing(store):
    def pay(reference):
        def step(wallet):
            if not wallet.seen(reference):
                wallet.mark(reference)
                wallet.post("topup", 7, reference, 0)

        return step

    ledgers = Ledger(store), Ledger(store)
    await asyncio.gather(
        *(ledger.do(name, pay(f"{name}.{n}")) for n in range(5) for name in NAMES for ledger in ledgers)
    )
    balances = await asyncio.gather(*(ledgers[0].do(name, lambda w: w.balance_nanos) for name in NAMES))
    assert set(balances) == {35}


async def test_an_account_is_open_from_its_first_reservation_to_its_last_whoever_makes_them(store):
    one, other = Ledger(store), Ledger(store)

    async def is_open():
        return await store.redis.sismember(partition_key(partition_of("acme"), "open"), "acme")

    for ledger, call in ((one, "a"), (other, "b")):
        await ledger.do("acme", lambda w, call=call: w.reserve(Reservation(call=Call(id=call, switch="pbx"))))
        assert await is_open()
    await other.do("acme", lambda wallet: wallet.release("a"))
    assert await is_open()
    await one.do("acme", lambda wallet: wallet.release("b"))
    assert not await is_open()


async def test_a_step_that_somebody_waits_for_goes_before_a_backlog(store):
    ledger, order = Ledger(store), []
    await asyncio.gather(*(ledger.do(name, append_digit(1)) for name in [*NAMES, "asker"]))
    for name in NAMES * 5:
        ledger.submit(name, append_digit(2), lambda _, name=name: order.append(name))
    await ledger.do("asker", lambda wallet: order.append("asker"))
    await ledger.idle()
    assert (order[0], len(order)) == ("asker", 1 + 5 * len(NAMES))


async def test_steps_that_nobody_waits_for_are_committed_with_no_other_to_prompt_them(store):
    ledger = Ledger(store)
    for digit in range(1, 6):
        done = asyncio.Event()
        ledger.submit("acme", append_digit(digit), lambda _, done=done: done.set())
        await done.wait()
    assert (await Ledger(store).do("acme", Wallet.copy)).counters == {"digits": 12345}


@pytest.mark.parametrize("error", [NotFoundError, StoreDownError])
async def test_an_error_leaves_nothing_of_its_round_in_memory(store, error):
    async def cut_off(calls):
        raise StoreDownError("the store is cut off")

    def step(wallet):
        wallet.existing()

    ledger, left = Ledger(store), weakref.ref(step)
    if error is StoreDownError:
        store.commit = cut_off
    with pytest.raises(error):
        await ledger.do("nobody", step)
    del step
    await ledger.revive()
    gc.collect()
    assert left() is None
