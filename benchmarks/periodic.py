"""Whether calls notice the work that the daemon does for all accounts."""

import asyncio
import statistics
import sys
import time
from functools import partial

from benchmarks.authorising import PER_SECOND, ask_rater, paced
from benchmarks.crowd import running_crowd
from tests.support.programs import free_port
from tests.support.waiting import eventually


async def periodic(bench):
    """Authorisation over FastAGI at 500 a second, during fair use, fees and reminders on 40,000 accounts."""
    port, waits = free_port(), []
    tables = {
        "switch": {"authorise_listen": f"127.0.0.1:{port}"},
        "charging": {"authorise_deadline_seconds": 2.5},
    }
    async with running_crowd(bench, bench.size(40_000, 4000), **tables) as crowd:
        ask, began = partial(ask_rater, crowd.traffic, port, False), time.monotonic()
        work = asyncio.create_task(crowd.periodic_work_done())
        # Few, and not the last: a call would do the periodic work's job for it.
        callers = crowd.names[:1000]
        planned = bench.deck.calls(2 * PER_SECOND, callers)
        while not work.done():
            waits += await paced(ask, planned)
        await work
        bench.say("The periodic work", f"took {time.monotonic() - began:.0f} s")
        after = [wait for _ in range(bench.size(5, 1)) for wait in await paced(ask, planned)]
        await crowd.traffic.run(bench.deck.calls(2000, crowd.names))
        await crowd.settled()
        await crowd.site.ask_to_stop()
        await crowd.check()
    for label, some in (("During it", waits), ("After it", after)):
        median, p99 = statistics.median(some), statistics.quantiles(some, n=100)[-1]
        bench.say(
            label, f"median {median * 1e3:.2f} ms, p99 {p99 * 1e3:.1f} ms, longest {max(some) * 1e3:.1f} ms"
        )
    bench.judge("The longest authorisation, to the median", max(waits) / statistics.median(waits), at_most=30)


async def _watch_console(crowd):
    while True:
        if (accounts := (await crowd.site.metrics())["rater_accounts"]) != len(crowd.names):
            raise SystemExit(f"the metrics count {accounts:.0f} accounts")
        for page in ("accounts", "status", "calls", "plans", "tariffs", "alerts"):
            await crowd.get(page)
        await crowd.get("accounts", search="no such name")
        await asyncio.sleep(1)


async def _restart_store(crowd):
    crowd.store.kill()
    await eventually(lambda: "the store is down" in crowd.site.log(), "the outage")
    await asyncio.to_thread(crowd.store.start)
    await eventually(lambda: "the store is back" in crowd.site.log(), "its end", timeout=120)
    await crowd.get("accounts")  # which waits until all have been read again


async def pauses(bench):
    """Pauses of the event loop with 100,000 accounts."""
    noted, times = bench.new_folder() / "pauses", []
    launcher = [sys.executable, "-m", "benchmarks.heartbeat", noted]
    async with running_crowd(bench, bench.size(100_000, 5000), launcher, fees=False) as crowd:
        times.append(time.monotonic())
        console = asyncio.create_task(_watch_console(crowd))
        await crowd.periodic_work_done()
        if not console.cancel():
            await console
        times.append(time.monotonic())
        await _restart_store(crowd)
        times.append(time.monotonic())
        await crowd.site.stop()
    rows, longest = [tuple(map(float, line.split())) for line in noted.read_text().splitlines()], 0
    for number, label in enumerate(("Periodic work, scrapes and the console", "An outage, and the reload")):
        began, ended = times[number : number + 2]
        own = [(seconds, cpu) for at, seconds, cpu in rows if began < at - seconds < ended] or [(0, 0)]
        pause, cpu = (max(column) * 1000 for column in zip(*own, strict=True))
        bench.say(label, f"{ended - began:.0f} s; longest pause {pause:.0f} ms, most CPU in one {cpu:.0f} ms")
        longest = max(longest, pause)
    bench.judge("The longest pause of the event loop", longest, " ms", at_most=50)
