"""Keeping the pauses of Python's garbage collector short, however many accounts and calls are in memory.

A collection stops everything while it walks over all objects that are not frozen. So we collect often, and
freeze the survivors before they are many. A frozen object is still freed when its last reference goes; only a
cycle that was alive at that moment stays. Calls, requests and reloads make none; a lost connection leaves up
to 25 KB.
"""

import asyncio
import gc

_SECONDS = 0.25
MOST_SURVIVORS = 10_000


async def keep_collections_short() -> None:
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)  # for a burst between two of ours
    while True:
        await asyncio.sleep(_SECONDS)
        collect()


def collect() -> None:
    gc.collect()
    if len(gc.get_objects()) > MOST_SURVIVORS:
        gc.freeze()
