"""Whole prepaid calls through the daemon: AMI bytes in, reserve, timer, settle, CDR exported."""

import time

from benchmarks.deck import account_names
from benchmarks.rig import running_rig

ACCOUNTS = 1000
WARM_UP_CALLS = 2000


async def through_rater(bench, count, accounts, plan=None, deck=None):
    """Calls a second, and the CPU seconds of each process."""
    deck = deck or bench.deck
    planned = deck.calls(count, accounts)
    async with running_rig(bench, accounts, plan) as rig:
        await rig.traffic.run(deck.calls(max(WARM_UP_CALLS, 2 * len(accounts)), accounts, seed=3))
        await rig.settled()
        before, began = rig.cpu_seconds(), time.perf_counter()
        await rig.traffic.run(planned)
        await rig.settled()
        # Stopping exports the last CDRs at once, where a running daemon would wait to gather more.
        await rig.site.ask_to_stop()
        return count / (time.perf_counter() - began), rig.cpu_seconds() - before


async def measure(bench):
    count = bench.size(100_000, 10_000)
    rates = {}
    for label, accounts in ((f"{ACCOUNTS:,} accounts", ACCOUNTS), ("one account", 1)):
        rates[accounts], cpu = await through_rater(bench, count, account_names(accounts))
        bench.say(f"rater, {label}", f"{rates[accounts]:,.0f} calls a second")
        bench.say_cpu(cpu, count)
    bench.judge("Calls on one account, to those on many", rates[1] / rates[ACCOUNTS], at_least=0.5)
