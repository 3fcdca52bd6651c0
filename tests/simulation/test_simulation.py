"""Thousands of calls on a few accounts, while daemons crash, links drop and the store goes away.

`make simulate` runs it long. RATER_SIMULATION is "calls,first seed,number of seeds".
"""

import asyncio
import math
import os
import random
from collections import Counter

import pytest

from rater.errors import StoreDownError
from rater.finance import payments
from rater.ledger.keys import PARTITIONS, SEEN_SECONDS, partition_key
from rater.offline.reported import BATCH_RECORDS, ReportedUsage
from rater.pricing.usage import Usage
from rater.readers.usage.record import UsageRecord
from tests.simulation import auditor
from tests.support.model_world import in_world
from tests.support.runtimes import add_account, write_plan
from tests.support.virtual_time import real_work

CALLS, FIRST_SEED, SEEDS = map(int, os.environ.get("RATER_SIMULATION", "2000,1,1").split(","))
CALLS_A_SECOND = 4
ACCOUNTS = {
    "by-minute": {"per_minute": "0.10", "increment": "60/60", "setup": "0", "floor": 0},
    "by-second": {"per_minute": "0.069", "increment": "1/1", "setup": "0.0765", "floor": 0},
    "limited": {"per_minute": "0.12", "increment": "30/6", "setup": "0.01", "floor": -5},
    "unlimited": {"per_minute": "0.05", "increment": "60/1", "setup": "0", "floor": None},
}


class Run:
    def __init__(self, world, seed):
        self.world, self.chance = world, random.Random(seed)
        self.paid_nanos, self.seen = Counter(), Counter()
        self.alive = []
        self.calm = False

    async def set_up(self):
        self.world.settings.charging.slice_seconds = 20
        self.world.settings.fraud.action = "off"
        for name, terms in ACCOUNTS.items():
            plan = write_plan(
                self.world.folder, terms["per_minute"], terms["increment"], 4, "up", terms["setup"]
            )
            limit = {} if terms["floor"] is None else {"credit_limit": str(-terms["floor"])}
            await add_account(self.world.runtime, plan, name, **limit)
        self.start_daemon()
        self.start_daemon()

    def start_daemon(self):
        self.alive.append(self.world.add_daemon(chance=self.chance, at_each_edge=self.maybe_fail))

    def maybe_fail(self, daemon):
        """Called just before and just after every round trip to the store."""
        if self.calm or daemon not in self.alive:
            return
        draw, loop = self.chance.random(), asyncio.get_running_loop()
        if draw < 0.0008:
            self.seen["crashes"] += 1
            self.alive.remove(daemon)
            daemon.kill()
            loop.call_later(self.chance.choice([0.1, 3, 40]), self.start_daemon)
        elif draw < 0.0016 and not daemon.store.down:
            self.seen["store outages"] += 1
            daemon.store.down = True
            loop.call_later(self.chance.choice([0.01, 2, 25]), setattr, daemon.store, "down", False)
        elif draw < 0.002:
            self.seen["dropped links"] += 1
            daemon.link.drop()

    async def call(self):
        chance, switch = self.chance, self.world.switch
        account, number = chance.choice(list(ACCOUNTS)), f"020{chance.randrange(2_000_000, 8_000_000)}"
        ring, talk = (
            chance.choice([0, 0.002, 1, 6]),
            chance.choice([0.3, 5, 30, 70]) * chance.uniform(0.5, 1.5),
        )
        origin, seconds = switch.new_origin(), None
        if ACCOUNTS[account]["floor"] is not None:
            # The dialplan asks first, and refuses when nobody answers.
            # A daemon listens only once it has read the accounts.
            listening = [
                daemon for daemon in self.alive if len(daemon.runtime.directory.accounts) == len(ACCOUNTS)
            ]
            if not listening:
                return
            daemon = chance.choice(listening)
            verdict = await daemon.authorise(origin, number, account)
            self.seen[verdict.reason] += 1
            if not verdict.allowed or daemon not in self.alive:
                return
            seconds = verdict.grant_seconds
        call = switch.dial(number, account, origin, seconds)
        await asyncio.sleep(ring)
        if chance.random() < 0.85:
            switch.answer(call)
            await asyncio.sleep(talk)
        switch.hang_up(call, lose_event=chance.random() < 0.01)

    async def pay_now_and_then(self):
        for number in range(10**9):
            name, units = self.chance.choice(list(ACCOUNTS)), self.chance.randint(1, 3)
            self.paid_nanos[name] += units * auditor.NANOS
            for _ in range(2):
                await payments.top_up(self.world.runtime, name, str(units), f"payment{number}")
            await asyncio.sleep(20)
            if self.calm:
                return

    async def export_and_forget(self):
        """What the exporter does by the real clock: Redis forgets ids some time after they are archived."""
        redis, keys = self.world.store.redis, [partition_key(p, "seen") for p in range(PARTITIONS)]
        while not self.calm:
            with real_work():
                marked = [(key, await redis.zrangebyscore(key, "-inf", "(+inf")) for key in keys]
            await self.world.runtime.exporter.drain()
            await asyncio.sleep(SEEN_SECONDS)
            with real_work():
                for key, ids in marked:
                    if ids:
                        await redis.zrem(key, *ids)

    async def feed_switch_file(self):
        records = [
            UsageRecord(
                1, Usage(call.answered_us, call.number, math.ceil(call.seconds)), account=call.account,
                end_us=call.ended_us, unique_id=call.origin, times_caller=True,
            )
            for call in self.world.switch.history
            if call.answered_us
        ]  # fmt: skip
        feed = ReportedUsage(self.world.runtime)
        await feed.prepare()
        for first in range(0, len(records), BATCH_RECORDS):
            outcomes = await feed.charge(records[first : first + BATCH_RECORDS])
            self.seen.update(outcome.fate for outcome in outcomes)

    async def faults(self, complete):
        with real_work():
            redis, calls = self.world.store.redis, self.world.switch.history
            return await auditor.faults(redis, calls, ACCOUNTS, self.paid_nanos, complete)


@pytest.mark.timeout(180 + CALLS // 10)
@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + SEEDS))
@in_world
async def test_no_overdraft_no_double_or_missing_charge_and_no_leak(world, seed):
    run = Run(world, seed)
    await run.set_up()
    periodic = asyncio.gather(run.pay_now_and_then(), run.export_and_forget())
    calls = []
    for _ in range(CALLS):
        calls.append(asyncio.create_task(run.call()))
        await asyncio.sleep(run.chance.expovariate(CALLS_A_SECOND))
        if run.chance.random() < 0.001:
            world.switch.restart()
    # A call ends with its daemon if that was killed while it asked.
    for ending in await asyncio.gather(*calls, return_exceptions=True):
        assert ending is None or isinstance(ending, asyncio.CancelledError | StoreDownError), ending
    run.calm = True
    await periodic
    await asyncio.sleep(150)

    assert not (faults := await run.faults(complete=False)), "\n".join(faults)
    await run.feed_switch_file()
    await run.feed_switch_file()
    assert not (faults := await run.faults(complete=True)), "\n".join(faults)
    await world.cdrs()
    print(dict(run.seen))
    assert all(run.seen[what] for what in ("crashes", "store outages", "no-credit", "corrected an estimate"))
