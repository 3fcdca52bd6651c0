"""Whether memory and the cost of a call stay flat as everything grows."""

import asyncio
import time

from benchmarks.deck import Deck, account_names
from benchmarks.processes import memory_mb
from benchmarks.rig import running_rig
from benchmarks.whole_calls import ACCOUNTS, through_rater

PARTS = 10


def _ours(cpu):
    return cpu.total() - cpu["generator"]


async def in_a_row(bench):
    """A million calls in a row, which is also ten times the CDRs of its first tenth."""
    part, accounts = bench.size(100_000, 2000), account_names(ACCOUNTS)
    costs, daemon_mb, store_mb = [], [], []
    async with running_rig(bench, accounts) as rig:
        await rig.traffic.run(bench.deck.calls(2 * ACCOUNTS, accounts, seed=PARTS))
        await rig.exported()
        for number in range(PARTS):
            planned = bench.deck.calls(part, accounts, seed=number)
            before, began = rig.cpu_seconds(), time.perf_counter()
            load, peaks = asyncio.create_task(rig.traffic.run(planned)), []
            while not load.done():
                await asyncio.wait([load], timeout=1)
                peaks.append((memory_mb(rig.site.process.pid), rig.store.info("used_memory") / 2**20))
            await load
            await rig.settled()
            rate = part / (time.perf_counter() - began)
            if number in (0, PARTS - 2, PARTS - 1):
                # So that the first and the last bear all of their own export, and no other.
                await rig.exported()
            cpu = rig.cpu_seconds() - before
            costs.append(_ours(cpu) / part)
            daemon_mb.append(max(daemon for daemon, _ in peaks))
            store_mb.append(max(store for _, store in peaks))
            bench.say(
                f"Up to call {(number + 1) * part:,}",
                f"{rate:,.0f} a second, {costs[-1] * 1e6:,.0f} µs of CPU; "
                f"daemon {daemon_mb[-1]:.0f} MB, store {store_mb[-1]:.0f} MB",
            )
            bench.say_cpu(cpu, part)
    bench.judge("CPU a call, last tenth to first", costs[-1] / costs[0], at_most=bench.FLAT)
    half = PARTS // 2
    growth = max(daemon_mb[half:]) / max(daemon_mb[:half])
    bench.judge("The daemon's memory, second half to first", growth, at_most=bench.FLAT)
    if bench.quick:
        bench.say(
            "The store's memory", "not judged: it keeps the last minute or so of calls, which is all of these"
        )
    else:
        growth = max(store_mb[half:]) / max(store_mb[:half])
        bench.judge("The store's memory, second half to first", growth, at_most=bench.FLAT)


async def ten_times(bench):
    """Ten times the accounts, and ten times the prefixes."""
    count, accounts, prefixes = bench.size((50_000, ACCOUNTS, 100_000), (5000, 200, 10_000))
    costs = []
    for more_accounts, more_prefixes in ((1, 1), (10, 1), (1, 10)):
        deck, names = Deck.made_up(prefixes * more_prefixes), account_names(accounts * more_accounts)
        load = await through_rater(bench, count, names, deck)
        bench.say(
            f"{len(names):,} accounts, {len(deck.prices):,} prefixes",
            f"{load.per_second:,.0f} calls a second; daemon {load.memory_mb:.0f} MB",
        )
        bench.say_cpu(load.cpu_seconds, count)
        costs.append(_ours(load.cpu_seconds))
    bench.judge("CPU a call with ten times the accounts", costs[1] / costs[0], at_most=bench.FLAT)
    bench.judge("CPU a call with ten times the prefixes", costs[2] / costs[0], at_most=bench.FLAT)
