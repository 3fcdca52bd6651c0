"""Whole prepaid calls, as fast as they are taken."""

import csv
import time
from collections import Counter
from decimal import Decimal
from typing import NamedTuple

from benchmarks.deck import Deck, account_names
from benchmarks.peer import IN_MEMORY, running_peer, side_by_side
from benchmarks.processes import memory_mb
from benchmarks.rig import ALWAYS, EVERYSEC, running_rig

ACCOUNTS = 1000
WARM_UP_CALLS = 2000
IN_FLIGHT = (128, 10, 32)  # the likeliest best first, as the peer slows down with the CDRs that it holds
CARRIERS = 3


class Load(NamedTuple):
    calls: int
    per_second: float
    cpu_seconds: Counter  # by process
    memory_mb: float


async def through_rater(bench, count, accounts, deck=None, check=None, **options):
    plan = deck.write_plan(bench.new_folder()) if deck else bench.plan
    deck = deck or bench.deck
    planned = deck.calls(count, accounts)
    async with running_rig(bench, accounts, plan, **options) as rig:
        await rig.traffic.run(deck.calls(max(WARM_UP_CALLS, 2 * len(accounts)), accounts, seed=3))
        await rig.exported()
        before, began = rig.cpu_seconds(), time.perf_counter()
        await rig.traffic.run(planned)
        await rig.settled()
        peak_mb = memory_mb(rig.site.process.pid, "VmHWM")
        # Stopping exports the last CDRs at once, where a running daemon would wait to gather more.
        await rig.site.ask_to_stop()
        load = Load(count, count / (time.perf_counter() - began), rig.cpu_seconds() - before, peak_mb)
        if check:
            check(rig)
        return load


async def with_carriers(bench, count, accounts):
    """Each call is routed among the carriers' decks for the margin guard, and its CDR gets its cost."""
    decks = [
        Deck("cost", {prefix: micros // (2 + n) for prefix, micros in bench.deck.prices.items()})
        for n in range(CARRIERS)
    ]
    names = ["trunk", *(f"trunk{n}" for n in range(1, CARRIERS))]
    trunks = [
        {"name": name, "cost_plan": str(deck.write_plan(bench.new_folder()))}
        for name, deck in zip(names, decks, strict=True)
    ]

    def check(rig):
        for path in (rig.site.folder / "state" / "cdrs").rglob("*.csv"):
            with path.open(newline="") as file:
                for row in csv.DictReader(file):
                    micros = decks[0].prices[row["number"][1:8]] * int(row["billed"]) // 60
                    if not row["cost"] or Decimal(row["cost"]) * 1_000_000 != micros:
                        raise SystemExit(f"{row['id']} cost {micros} millionths, not {row['cost']!r}")

    return await through_rater(
        bench, count, accounts, check=check, switch={"trunk": trunks}, routing={"least_margin_percent": 10}
    )


async def through_peer(bench, count, accounts, fsync):
    """Initiate, terminate and CDR, for each number of calls in flight."""
    loads = {}
    async with running_peer(bench, accounts, fsync) as peer:
        await side_by_side(peer.whole_call, bench.deck.calls(WARM_UP_CALLS, accounts, seed=3))
        for at_once in IN_FLIGHT:
            planned = bench.deck.calls(count, accounts, seed=at_once)
            before, began = peer.cpu_seconds(), time.perf_counter()
            await side_by_side(peer.whole_call, planned, at_once)
            per_second, cpu_seconds = count / (time.perf_counter() - began), peer.cpu_seconds() - before
            loads[at_once] = Load(count, per_second, cpu_seconds, memory_mb(peer.process.pid, "VmHWM"))
    return loads


async def calls(bench):
    """Whole prepaid calls through the daemon: AMI bytes in, reserve, timer, settle, CDR exported."""

    def say(label, load):
        bench.say(
            label, f"{load.per_second:,.0f} calls a second, over {load.calls:,}; {load.memory_mb:,.0f} MB"
        )
        bench.say_cpu(load.cpu_seconds, load.calls)
        return load.per_second

    async def peers_best(fsync, count):
        if not bench.cgr_engine:
            return None
        loads = await through_peer(bench, count, accounts, fsync)
        return max(say(f"CGRateS, {fsync}, {at_once} in flight", load) for at_once, load in loads.items())

    # Each of ours runs next to the one that it is compared with.
    count, accounts = bench.size(100_000, 10_000), account_names(ACCOUNTS)
    in_memory = await peers_best(IN_MEMORY, count // 5)
    always = say(f"rater, {ALWAYS}", await through_rater(bench, count, accounts))
    peer_always = await peers_best(ALWAYS, count // 20)
    everysec = say(f"rater, {EVERYSEC}", await through_rater(bench, count, accounts, fsync=EVERYSEC))
    peer_everysec = await peers_best(EVERYSEC, count // 10)
    one = say("rater, one account", await through_rater(bench, count // 2, accounts[:1]))
    routed = say("rater, with cost plans and routing", await with_carriers(bench, count // 2, accounts))
    bench.judge("Whole calls on disk, to CGRateS in memory", in_memory and always / in_memory, at_least=1.25)
    bench.judge(f"  to CGRateS on Redis, both {ALWAYS}", peer_always and always / peer_always, at_least=2)
    bench.judge(
        f"  to CGRateS on Redis, both {EVERYSEC}", peer_everysec and everysec / peer_everysec, at_least=2.5
    )
    bench.judge("  on one account, to on many", one / always, at_least=0.5)
    bench.judge("  with cost plans and routing, to without", routed / always, at_least=0.5)
