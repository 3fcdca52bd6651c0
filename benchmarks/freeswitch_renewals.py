"""Renewals a second that a real FreeSWITCH takes at normal priority, beside three busy loops.

Run `RATER_FREESWITCH=/usr python -m benchmarks.freeswitch_renewals [SECONDS]`, as root.
Each of 200 calls is renewed again as soon as the switch has announced its last timer.
"""

import asyncio
import subprocess
import sys
import tempfile
from pathlib import Path

from rater.switch.freeswitch.events import TASK_ADDED
from rater.switch.freeswitch.link import Link
from rater.switch.freeswitch.switch import FreeSwitch
from rater.switch.freeswitch.timers import timed_channel
from rater.switch.settings import SwitchSettings
from rater.units.times import SECOND_US
from tests.support.freeswitch_office import MOBILE, Office
from tests.support.leg_log import watching
from tests.support.live_freeswitch import LiveFreeswitch
from tests.support.namespace import loopback_only
from tests.support.waiting import eventually

TARGET = 20
CALLS = 200
BUSY_LOOPS = 3
SPIN = "import sys, time\nend = time.monotonic() + float(sys.argv[1])\nwhile time.monotonic() < end: pass"


async def measure(office, seconds):
    settings = SwitchSettings(**office.pbx.settings)
    async with watching(FreeSwitch, settings) as (switch, log):
        office.carrier.on_call = None  # calls that only ring need no processor time for audio
        for count in range(1, CALLS + 1):
            office.a.call(f"82{MOBILE}")
            await eventually(lambda count=count: len(log.legs) == count)
        legs, renewed = {leg.id: leg for leg in log.legs}, []

        def renew(leg):
            switch.set_deadline(leg, switch.now_us() + (600 + len(renewed)) * SECOND_US)

        def announced(event):
            if event.name == TASK_ADDED and (leg := legs.get(timed_channel(event.task_group))):
                renewed.append(leg)
                renew(leg)

        witness = Link(settings, announced)
        await witness.open()
        await witness.ask(f"event json {TASK_ADDED}")
        loops = [subprocess.Popen([sys.executable, "-c", SPIN, str(seconds + 1)]) for _ in range(BUSY_LOOPS)]
        await asyncio.sleep(0.5)
        for leg in legs.values():
            renew(leg)
        await asyncio.sleep(seconds)
        rate, reconnects = len(renewed) / seconds, switch.reconnects
        witness.close()
        for loop in loops:
            loop.wait()
    return rate, reconnects


def main():
    seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 10
    with loopback_only(), tempfile.TemporaryDirectory() as folder:
        office = Office(LiveFreeswitch(Path(folder)))
        try:
            office.pbx.start()
            rate, reconnects = asyncio.run(measure(office, seconds))
        finally:
            office.pbx.close()
            office.close()
    print(f"{rate:,.0f} renewals a second beside {BUSY_LOOPS} busy loops, with {reconnects} reconnects")
    if rate < TARGET:
        sys.exit(f"below the target of {TARGET}")


if __name__ == "__main__":
    main()
