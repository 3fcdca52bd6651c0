"""Many prepaid calls at once, each renewed before the switch's timer would end it."""

import asyncio
import random
import time

from benchmarks.deck import account_names
from benchmarks.processes import memory_mb
from benchmarks.rig import running_rig
from benchmarks.traffic import WAVE, Traffic
from rater.units.times import SECOND_US

ACCOUNTS = 1000
SLICE_SECONDS = 60  # a fifth of the default, so five times the renewals


class TimedTraffic(Traffic):
    """Notes how near each answered call came to its deadline."""

    def __init__(self):
        super().__init__()
        self.deadlines_us = {}
        self.answered = {}
        self.renewed = set()
        self.margins_us = []

    def timer_set(self, serial, action):
        super().timer_set(serial, action)
        now_us = self.now_us()
        old_us = self.deadlines_us.get(serial)
        new_us = now_us + int(float(action.partition(b"Timeout: ")[2].partition(b"\r")[0]) * SECOND_US)
        self.deadlines_us[serial] = new_us
        if old_us and serial in self.answered:
            self.margins_us.append(old_us - now_us)
            if new_us > self.answered[serial].answered_us + (SLICE_SECONDS + 30) * SECOND_US:
                self.renewed.add(serial)


async def calls_up(bench):
    """Prepaid calls up at once."""
    count, accounts = bench.size(50_000, 5000), account_names(ACCOUNTS)
    traffic, chance, calls = TimedTraffic(), random.Random(5), []
    # The full run lasts past the daemon's check of all channels against the switch, which comes each minute.
    youngest_seconds, watch_seconds = bench.size((1, 70), (38, 15))
    planned = [
        call._replace(seconds=chance.randint(youngest_seconds, 45))
        for call in bench.deck.calls(count, accounts)
    ]
    async with running_rig(
        bench, accounts, traffic=traffic, charging={"slice_seconds": SLICE_SECONDS}
    ) as rig:
        for first in range(0, count, 5 * WAVE):
            wave = [traffic.begin(call) for call in planned[first : first + 5 * WAVE]]
            await traffic.guarded(wave)
            for call, plan in wave:
                traffic.pick_up(call, plan)
                traffic.answered[call.serial] = call
            calls += wave
        before, began = rig.cpu_seconds(), time.perf_counter()
        await asyncio.sleep(watch_seconds)
        busy = (rig.cpu_seconds() - before)["daemon"] / (time.perf_counter() - began)
        now_us = traffic.now_us()
        margins_us = [*traffic.margins_us, *(deadline - now_us for deadline in traffic.deadlines_us.values())]
        renewed, peak_mb = len(traffic.renewed), memory_mb(rig.site.process.pid, "VmHWM")
        store_mb = rig.store.info("used_memory") / 2**20
        for first in range(0, count, WAVE):
            for call in calls[first : first + WAVE]:
                traffic.finish(*call)
            await traffic.drain()
    bench.say(
        "Calls renewed", f"{renewed:,} of {count:,}, the closest with {min(margins_us) / 1e6:.1f} s to spare"
    )
    bench.say("While they were up", f"{busy:.0%} of a core in the daemon, {store_mb:.0f} MB in the store")
    bench.judge(f"Late renewals with {count:,} calls up", sum(us <= 0 for us in margins_us), "", at_most=0)
    bench.judge("The daemon's peak memory then", peak_mb, " MB", below=500)
