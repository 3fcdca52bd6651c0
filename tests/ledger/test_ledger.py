import asyncio

import msgspec
import pytest

from rater.errors import RaterError, StoreDownError
from rater.ledger.calls import Call, Reservation
from rater.ledger.keys import FORMAT_KEY
from rater.ledger.ledger import Ledger
from rater.ledger.settings import StoreSettings
from rater.ledger.store import Store
from rater.ledger.wallet import Wallet
from rater.units.money import MAX_NANOS


def pay(reference, nanos=1):
    def step(wallet):
        if wallet.seen(reference):
            return False
        wallet.post("topup", nanos, reference, 0)
        wallet.mark(reference)
        return True

    return step


def balance(ledger, name="acme"):
    return ledger.do(name, lambda wallet: wallet.balance_nanos)


async def test_a_step_repeated_by_two_processes_is_applied_once(store):
    first, second = Ledger(store), Ledger(store)
    applied = await asyncio.gather(
        *(ledger.do("acme", pay(f"r{n}")) for n in range(300) for ledger in (first, second, first))
    )
    assert sum(applied) == 300
    assert await balance(first) == await balance(second) == 300


async def test_a_read_never_answers_from_a_stale_cache(store):
    reader, writer = Ledger(store), Ledger(store)
    await reader.do("acme", pay("a"))
    await writer.do("acme", pay("b"))
    assert await balance(reader) == 2


async def test_amounts_beyond_the_precision_of_a_double_stay_exact(store):
    await Ledger(store).do("acme", pay("a", MAX_NANOS - 1))
    assert await balance(Ledger(store)) == MAX_NANOS - 1
    with pytest.raises(RaterError, match="would pass"):
        await Ledger(store).do("acme", pay("b", 2))


async def test_steps_of_one_turn_share_one_round_trip(ledger):
    names = [f"account{n}" for n in range(40)]
    await asyncio.gather(*(ledger.do(name, pay(name)) for name in names))
    rounds = []
    ledger.on_round = rounds.append
    await asyncio.gather(*(ledger.do(name, pay(f"{name}.{n}")) for name in names for n in range(10)))
    assert len(rounds) == 1


async def test_a_busy_account_does_not_starve_another_process(store):
    busy, other = Ledger(store), Ledger(store)
    finished = False

    async def hammer(worker):
        for n in range(100_000):
            if finished:
                return True
            await busy.do("acme", pay(f"{worker}.{n}"))
        return False

    hammers = asyncio.gather(*(hammer(worker) for worker in range(4)))
    for n in range(20):
        assert await other.do("acme", pay(f"other{n}"))
    finished = True
    assert all(await hammers)


async def test_a_step_that_breaks_halfway_changes_nothing_and_spares_the_others(ledger):
    def broken(wallet):
        wallet.post("topup", 1000, "broken", 0)
        raise ZeroDivisionError

    results = await asyncio.gather(
        ledger.do("acme", pay("a")), ledger.do("acme", broken), ledger.do("acme", pay("b")),
        return_exceptions=True,
    )  # fmt: skip
    assert [type(result) for result in results] == [bool, ZeroDivisionError, bool]
    assert await balance(ledger) == 2


async def test_what_is_reserved_follows_from_the_stored_holds(store):
    def hold(n):
        return lambda wallet: wallet.reserve(
            Reservation(call=Call(id=f"leg{n}", switch="pbx"), amounts={"balance": 7})
        )

    ledger = Ledger(store)
    await ledger.do("acme", lambda wallet: [hold(n)(wallet) for n in range(5000)])
    await ledger.do("acme", lambda wallet: wallet.release("leg3"))
    assert await Ledger(store).do("acme", lambda wallet: wallet.reserved_nanos) == 4999 * 7
    assert await ledger.names("open") == ["acme"]


async def test_an_acknowledged_step_survives_the_death_of_the_embedded_server(store, ledger):
    await ledger.do("acme", pay("a", 5))
    store.embedded._process.kill()
    store.embedded._process.wait()
    with pytest.raises(StoreDownError):
        await balance(ledger)
    await ledger.revive()
    assert not await ledger.do("acme", pay("a", 5))
    assert await balance(ledger) == 5


async def test_the_embedded_server_stops_with_its_last_user(tmp_path):
    deep = tmp_path / ("long" * 30)
    first, second = await Store.open(StoreSettings(), deep), await Store.open(StoreSettings(), deep)
    await first.close()
    assert await Ledger(second).do("acme", pay("a"))
    await second.close()
    assert first.embedded._process.wait(30) == 0


async def test_a_store_of_a_later_format_is_refused(store, tmp_path):
    await store.redis.set(FORMAT_KEY, 2)
    with pytest.raises(RaterError, match="format 2"):
        await Store.open(StoreSettings(), tmp_path / "state")


async def test_an_unreachable_store_is_named_without_its_password(tmp_path):
    with pytest.raises(StoreDownError) as raised:
        await Store.open(StoreSettings(url=f"unix://:hunter2@{tmp_path}/none.sock"), tmp_path)
    assert "none.sock" in str(raised.value)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    "begun", [b"", b"*1\r\n$5\r\nMULTI\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$9\r\nhal", b"*"]
)
@pytest.mark.parametrize("zeros", [1, 70_000])
async def test_a_log_that_ends_in_zeros_loses_only_its_torn_tail(tmp_path, begun, zeros):
    store = await Store.open(StoreSettings(), tmp_path)
    await Ledger(store).do("acme", pay("a", 5))
    await store.close()
    (log,) = (tmp_path / "store/appendonlydir").glob("*.incr.aof")
    torn = log.read_bytes() + begun + bytes(zeros)
    log.write_bytes(torn)
    for reference, expected in (("b", 6), ("c", 7)):
        store = await Store.open(StoreSettings(), tmp_path)
        await Ledger(store).do("acme", pay(reference))
        assert await balance(Ledger(store)) == expected
        await store.close()
    assert [copy.read_bytes() for copy in (tmp_path / "store").glob("torn-*")] == [torn]


async def test_a_log_that_is_damaged_before_its_end_is_left_as_it_is(tmp_path):
    store = await Store.open(StoreSettings(), tmp_path)
    await Ledger(store).do("acme", pay("a", 5))
    await store.close()
    (log,) = (tmp_path / "store/appendonlydir").glob("*.incr.aof")
    damaged = log.read_bytes() + bytes(100) + log.read_bytes()
    log.write_bytes(damaged)
    with pytest.raises(StoreDownError, match=r"damaged before its end.*rater restore"):
        await Store.open(StoreSettings(), tmp_path)
    assert log.read_bytes() == damaged


async def test_a_full_store_is_down_until_it_takes_a_write(store, ledger):
    await store.redis.config_set("maxmemory", 1)
    with pytest.raises(StoreDownError):
        await ledger.do("acme", pay("a"))
    with pytest.raises(StoreDownError):
        await ledger.revive()
    assert ledger.outage
    await store.redis.config_set("maxmemory", 0)
    await ledger.revive()
    assert await ledger.do("acme", pay("a"))


@pytest.mark.parametrize(("alive", "source"), [({}, "live"), ({"alive_us": 1}, "api")])
def test_a_reservation_of_release_1_is_its_wallets_and_over_http_if_it_showed_life(alive, source):
    stored = msgspec.msgpack.encode({"id": "a", "switch": "pbx", "claims": {"balance": 7}} | alive)
    wallet = Wallet("acme", [b"h:a", stored])
    call = wallet.reservations["a"].call
    assert (call.parties.account, call.source, wallet.reserved_nanos) == ("acme", source, 7)


async def test_another_process_sees_a_payment_made_with_a_reservation_and_a_release_made_alone(store):
    first, second = Ledger(store), Ledger(store)

    def pay_and_reserve(wallet):
        wallet.post("topup", 10, "", 0)
        wallet.reserve(Reservation(call=Call(id="a", switch="pbx"), amounts={"balance": 7}))

    def money(wallet):
        return wallet.balance_nanos, wallet.reserved_nanos

    await first.do("acme", pay_and_reserve)
    assert await second.do("acme", money) == (10, 7)
    await first.do("acme", lambda wallet: wallet.release("a"))
    assert await second.do("acme", money) == (10, 0)
