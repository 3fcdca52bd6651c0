"""What a failover loses. Payments stream in while the replica is cut off, and then the primary is killed."""

import asyncio
import logging
import time
from itertools import count

from benchmarks.deck import account_names
from rater.errors import StoreDownError
from rater.ledger.embedded import server_program
from rater.ledger.ledger import Ledger
from rater.ledger.settings import StoreSettings
from rater.ledger.store import Store
from tests.support.redis_groups import Sentinels
from tests.support.waiting import eventually

ACCOUNTS = 50
WAYS = {
    "Not waiting": {"replicas": 0},
    "Waiting (the default)": {},
    'Waiting, without_replicas = "stop"': {"without_replicas": "stop"},
}


class Payer:
    """Pays 1 into each account, over and over. What fails is repeated, as the daemon does."""

    def __init__(self, store):
        self.ledger = Ledger(store)
        self.acknowledged = dict.fromkeys(account_names(ACCOUNTS), 0)
        self.going = True

    @property
    def total(self):
        return sum(self.acknowledged.values())

    async def run(self):
        for serial in count():
            if not self.going:
                return
            while not await self._pay_all(serial):
                await eventually(self._revived, "the store to come back", timeout=120)

    async def lost(self):
        balances = [self.ledger.do(name, lambda wallet: wallet.balance_nanos) for name in self.acknowledged]
        pairs = list(zip(self.acknowledged.values(), await asyncio.gather(*balances), strict=True))
        if any(balance > paid for paid, balance in pairs):
            raise SystemExit("a payment was booked twice")
        return sum(paid - balance for paid, balance in pairs)

    async def _pay_all(self, serial):
        def pay(wallet):
            if not wallet.seen(reference := f"{wallet.name}/{serial}"):
                wallet.post("topup", 1, reference, 0)
                wallet.mark(reference)

        async def one(name):
            try:
                await self.ledger.do(name, pay)
            except StoreDownError:
                return False
            self.acknowledged[name] += 1
            return True

        return all(await asyncio.gather(*(one(n) for n, paid in self.acknowledged.items() if paid == serial)))

    async def _revived(self):
        try:
            await self.ledger.revive()
        except StoreDownError:
            return False
        return True


async def _fail_over(bench, settings, cut_seconds):
    """Steps a second before it, the seconds without service, and the acknowledged steps that are gone."""
    with Sentinels(server_program(), bench.new_folder()) as group:
        store = await Store.open(StoreSettings(url=group.url, **settings), bench.folder)
        try:
            payer = Payer(store)
            paying, began = asyncio.create_task(payer.run()), time.perf_counter()
            await asyncio.sleep(2)
            per_second = payer.total / (time.perf_counter() - began)
            if cut_seconds:
                group.replica.cut_from_primary()
                await asyncio.sleep(cut_seconds)
            group.primary.kill()
            killed = time.perf_counter()
            await eventually(lambda: group.replica.address in store.clients, "the failover", timeout=120)
            pause_seconds = time.perf_counter() - killed
            if settings.get("without_replicas") == "stop":
                group.primary.start()  # it needs a replica to go on
            before = payer.total
            await eventually(lambda: payer.total > before or paying.done(), "payments", timeout=120)
            payer.going = False
            await paying
            return per_second, pause_seconds, await payer.lost()
        finally:
            await store.close()


async def failover(bench):
    """Acknowledged steps that a Sentinel failover loses."""
    logging.getLogger("rater").setLevel(logging.ERROR)
    lost = {}
    for way, settings in WAYS.items():
        print(f"  {way}")
        for cut_seconds in bench.size((0, 0.3, 2), (0.3,)):
            per_second, pause, lost[way, cut_seconds] = await _fail_over(bench, settings, cut_seconds)
            bench.say(
                f"  the replica cut off for {cut_seconds} s",
                f"{lost[way, cut_seconds]:,} lost, at {per_second:,.0f} steps a second; "
                f"a new primary after {pause:.1f} s",
            )
    _, default, stop = WAYS
    briefly = sum(steps for (way, cut_seconds), steps in lost.items() if way == default and cut_seconds < 0.5)
    bench.judge("Steps lost by default, after a short cut", briefly, "", at_most=0)
    bench.judge(
        'Steps lost with "stop"', sum(steps for (way, _), steps in lost.items() if way == stop), "", at_most=0
    )
