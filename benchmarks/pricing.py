"""The rows that need no daemon."""

import asyncio
import random
import subprocess
import sys
import time
from itertools import cycle

import aiohttp
import marisa_trie
import msgspec

from benchmarks import quotes
from benchmarks.deck import account_names
from benchmarks.go_profile import seconds_inside
from benchmarks.peer import TENANT, running_peer, side_by_side
from rater.tariff.catalog import Catalog
from rater.units.times import SECOND_US, format_time


async def quote(bench):
    """One quote in process, raw number to amount."""
    planned = bench.deck.calls(quotes.QUOTES, account_names(1000))
    chance = random.Random(3)
    calls = [
        (call.number, call.seconds, quotes.START_US + chance.randrange(365 * 86_400) * SECOND_US)
        for call in planned
    ]
    catalog, plan = Catalog(), str(bench.plan)
    if quotes.quote_all(catalog, plan, calls) != [call.micros(call.seconds) * 1000 for call in planned]:
        raise SystemExit("some quotes are wrong")
    prefixes = [f"+{prefix}" for prefix in bench.deck.prices]
    trie = marisa_trie.Trie(prefixes, num_tries=1, cache_size=marisa_trie.LARGE_CACHE)
    world = quotes.make_calls(["3120", "316", "4930", "49151", "4420", "447", "1202", "336", "9198", "5511"])
    bare_us, quote_us, builtin_us = quotes.best_us(
        lambda: [trie[trie.prefixes(number)[-1]] for number, _, _ in calls],
        lambda: quotes.quote_all(catalog, plan, calls),
        lambda: quotes.quote_all(catalog, "peoplefone/fonbox-24m", world),
    )
    bench.say("A bare look-up in a marisa trie", f"{bare_us:.2f} µs of CPU")
    bench.say("rater", f"{quote_us:.2f} µs of CPU, {1e6 / quote_us:,.0f} a second")
    bench.say("rater, on a built-in plan", f"{builtin_us:.2f} µs of CPU")
    peer_us = bench.cgr_engine and await _peer_quote_us(bench, planned, calls)
    bench.judge("A quote, to a bare look-up", quote_us / bare_us, at_most=4)
    bench.judge("Quotes a second, to CGRateS's", peer_us and peer_us / quote_us, at_least=2)


class _Cost(msgspec.Struct, rename="pascal"):
    cost: float


async def _peer_quote_us(bench, planned, calls):
    """Only the time inside its pricing function, by its own profiler.

    That leaves out its RPC and most of its garbage collection. It has seen each number before, so that
    it never has to ask Redis.
    """
    asked = [
        (
            {
                "Tenant": TENANT,
                "Category": "call",
                "Account": call.account,
                "Destination": number[1:],
                "TimeStart": format_time(start_us),
                "TimeEnd": format_time(start_us + seconds * SECOND_US),
            },
            call.micros(seconds),
        )
        for call, (number, seconds, start_us) in zip(planned, calls, strict=True)
    ][: bench.size(len(calls), 5000)]
    answered = 0

    async def ask(question):
        nonlocal answered
        reply = await peer.call("Responder.GetCost", question[0])
        if round(msgspec.json.decode(reply, type=_Cost).cost * 1e6) != question[1]:
            raise SystemExit(f"CGRateS gave another price than {question[1]} millionths: {bytes(reply)}")
        answered += 1

    async def profile():
        async with aiohttp.request("GET", f"{peer.profile_url}?seconds={bench.size(10, 3)}") as response:
            return await response.read()

    async with running_peer(bench, []) as peer:
        await side_by_side(ask, asked)
        answered, before, began = 0, peer.cpu_seconds(), time.perf_counter()
        profiling = asyncio.create_task(profile())
        questions = cycle(asked)
        await side_by_side(ask, iter(lambda: None if profiling.done() else next(questions), None))
        seconds, cpu = time.perf_counter() - began, peer.cpu_seconds() - before
    inside_us = seconds_inside(profiling.result(), "engine.(*CallDescriptor).GetCost") / answered * 1e6
    if not inside_us:
        raise SystemExit("the profile of cgr-engine does not show its pricing function; is it v0.10?")
    bench.say("CGRateS, inside GetCost", f"{inside_us:.2f} µs of CPU, {1e6 / inside_us:,.0f} a second")
    bench.say(
        "CGRateS, over RPC", f"{cpu['engine'] / answered * 1e6:.0f} µs, {answered / seconds:,.0f} a second"
    )
    return inside_us


async def file(bench):
    """`rater rate` on mixed records, using the cores there are."""
    # From a small process, since Linux counts a parent's memory in its child's peak.
    command = [sys.executable, "-m", "benchmarks.rate_file", str(bench.size(1_000_000, 100_000))]
    found = msgspec.json.decode(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    for label, run in (("A copy through the csv module", found["copy"]), ("rater rate", found["rate"])):
        bench.say(label, f"{run['wall_seconds']} s, {run['cpu_seconds']} s of CPU, {run['peak_mb']} MB")
    bench.judge(f"Rating {found['records']:,} records, to a copy", found["ratio"], at_most=5)
    growth = found["rate"]["peak_mb"] / found["peak_mb_on_a_tenth"]
    bench.judge("Its memory, to that on a tenth of them", growth, at_most=bench.FLAT)


async def deck(bench):
    """A deck of a million prefixes."""
    size = bench.size(1_000_000, 100_000)
    found = quotes.measure_big_deck(size)
    bench.say("Compiling it", f"{found['compile_cpu_seconds']:.1f} s of CPU")
    bench.judge(f"Opening {size:,} prefixes", found["open_ms"], " ms", at_most=100)
    bench.judge("The memory they add", found["added_mb"], " MB", below=50)
    bench.judge("The longest pause while they reload", found["longest_reload_pause_ms"], " ms", at_most=50)


async def parts(bench):
    """Single parts, which have no row of their own: the two protocol readers and the deck importer."""
    for module, quick_size in (("ami_events", 2000), ("esl_events", 2000), ("import_deck", 20_000)):
        print(f"  {module}:", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{module}", *bench.size([], [str(quick_size)])]
        if subprocess.run(command, check=False).returncode:
            raise SystemExit(f"benchmarks.{module} failed")
