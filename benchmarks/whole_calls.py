"""Whole prepaid calls, as fast as they are taken."""

import time
from collections import Counter
from typing import NamedTuple

from benchmarks.deck import account_names
from benchmarks.peer import running_peer, side_by_side
from benchmarks.processes import memory_mb
from benchmarks.rig import running_rig

ACCOUNTS = 1000
WARM_UP_CALLS = 2000


class Load(NamedTuple):
    per_second: float
    cpu_seconds: Counter  # by process
    memory_mb: float


async def through_rater(bench, count, accounts, deck=None):
    plan = deck.write_plan(bench.new_folder()) if deck else bench.plan
    deck = deck or bench.deck
    planned = deck.calls(count, accounts)
    async with running_rig(bench, accounts, plan) as rig:
        await rig.traffic.run(deck.calls(max(WARM_UP_CALLS, 2 * len(accounts)), accounts, seed=3))
        await rig.exported()
        before, began = rig.cpu_seconds(), time.perf_counter()
        await rig.traffic.run(planned)
        await rig.settled()
        peak_mb = memory_mb(rig.site.process.pid, "VmHWM")
        # Stopping exports the last CDRs at once, where a running daemon would wait to gather more.
        await rig.site.ask_to_stop()
        return Load(count / (time.perf_counter() - began), rig.cpu_seconds() - before, peak_mb)


async def through_peer(bench, count, accounts):
    """Initiate, terminate and CDR."""
    planned = bench.deck.calls(count, accounts)
    async with running_peer(bench, accounts) as peer:
        await side_by_side(peer.whole_call, bench.deck.calls(WARM_UP_CALLS, accounts, seed=3))
        before, began = peer.cpu_seconds(), time.perf_counter()
        await side_by_side(peer.whole_call, planned)
        seconds = time.perf_counter() - began
        return Load(count / seconds, peer.cpu_seconds() - before, memory_mb(peer.process.pid, "VmHWM"))


async def calls(bench):
    """Whole prepaid calls through the daemon: AMI bytes in, reserve, timer, settle, CDR exported."""

    async def rate(label, through, accounts, count):
        load = await through(bench, count, account_names(accounts))
        bench.say(label, f"{load.per_second:,.0f} calls a second, over {count:,}; {load.memory_mb:,.0f} MB")
        bench.say_cpu(load.cpu_seconds, count)
        return load.per_second

    count = bench.size(100_000, 10_000)
    many = await rate(f"rater, {ACCOUNTS:,} accounts", through_rater, ACCOUNTS, count)
    one = await rate("rater, one account", through_rater, 1, count)
    peer = None
    if bench.cgr_engine:
        peer = await rate(f"CGRateS, {ACCOUNTS:,} accounts", through_peer, ACCOUNTS, count // 4)
    bench.judge("Whole calls, to CGRateS's", peer and many / peer, at_least=2)
    bench.judge("Whole calls on one account, to on many", one / many, at_least=0.5)
