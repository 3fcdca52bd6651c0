"""`rater run`, with a task that notes each pause of its event loop: python -m benchmarks.heartbeat FILE ...

A line has the pause's end by the monotonic clock, its seconds, and the process's CPU seconds in it. On a busy
machine a pause may be the scheduler's; the CPU time is rater's own part.
"""

import asyncio
import sys
import time

import uvloop

from rater.cli.main import main

_BEAT_SECONDS = 0.002
_WORTH_NOTING_SECONDS = 0.005


async def _beat(file):
    while True:
        began, cpu = time.monotonic(), time.process_time()
        await asyncio.sleep(_BEAT_SECONDS)
        if (pause := time.monotonic() - began) > _WORTH_NOTING_SECONDS:
            print(time.monotonic(), pause, time.process_time() - cpu, file=file, flush=True)


async def _beside(file, service):
    beating = asyncio.create_task(_beat(file))
    await service
    beating.cancel()


if __name__ == "__main__":
    with open(sys.argv.pop(1), "w") as pauses:
        run = uvloop.run
        uvloop.run = lambda service: run(_beside(pauses, service))
        main()
