"""Calls, payments, purchases, re-rates and invoices, while daemons crash, links drop and the store goes away.

`make simulate` runs it long. RATER_SIMULATION is "calls,first seed,number of seeds".
"""

import os
import subprocess
import sys

import pytest

from tests.simulation.run import START, Run
from tests.support.model_world import open_world
from tests.support.programs import ROOT
from tests.support.virtual_time import run_in_virtual_time

CALLS, FIRST_SEED, SEEDS = map(int, os.environ.get("RATER_SIMULATION", "1000,1,1").split(","))


@pytest.mark.timeout(180 + CALLS // 10)
@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + SEEDS))
def test_the_books_agree_with_what_happened(seed, tmp_path, monkeypatch):
    async def main():
        async with open_world(tmp_path) as world:
            run = Run(world, seed, CALLS)
            return run, await run.play()

    print(f"To replay it: python -m tests.simulation {CALLS} {seed}")
    run, faults = run_in_virtual_time(main, monkeypatch, START)
    print(dict(run.seen))
    assert not faults, "\n".join(faults[:20])
    assert not [what for step in run.steps for what in step.expected if not run.seen[what]]


def test_a_seed_gives_the_same_trace_in_any_process():
    def start(hash_seed):
        command = [sys.executable, "-m", "tests.simulation", "200", "1"]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True)

    first, second = (process.communicate()[0].splitlines() for process in [start("1"), start("2")])
    assert first == second
    for part in (" crash ", " http renewal ", " invoice ", "'balance_nanos'"):
        assert any(part in line for line in first), part
