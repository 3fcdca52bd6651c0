"""`python -m tests.simulation CALLS SEED` replays one run, and prints its trace and then the faults."""

import logging
import sys
import tempfile
from pathlib import Path

import pytest

from tests.simulation.run import START, Run
from tests.support.model_world import open_world
from tests.support.virtual_time import run_in_virtual_time


async def replay(folder, calls, seed):
    async with open_world(folder) as world:
        run = Run(world, seed, calls)
        try:
            faults = await run.play()
        finally:
            print(*run.trace, sep="\n")
        return "\n".join(faults) or None


logging.getLogger("rater").addHandler(logging.NullHandler())
with tempfile.TemporaryDirectory() as temporary, pytest.MonkeyPatch.context() as patches:
    patches.setenv("RATER_CACHE_DIR", temporary)
    sys.exit(run_in_virtual_time(lambda: replay(Path(temporary), *map(int, sys.argv[1:])), patches, START))
