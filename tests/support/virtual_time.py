"""An event loop whose clock jumps to the next timer, and on which nothing happens by chance.

Work for a thread runs on the spot, and `secrets` are seeded. So code takes the same course each time.
"""

import asyncio
import itertools
import math
import random
import secrets
import selectors
import sys
import time
from types import SimpleNamespace

from rater.units.times import parse_time

# These wait for other processes, which live by the real clock.
_REAL_CLOCK = ("rater.ledger.embedded", "rater.tariff.catalog")


class _Selector(selectors.DefaultSelector):
    def __init__(self, loop):
        super().__init__()
        self._loop = loop

    def select(self, timeout=None):
        ready = super().select(0)
        if not ready:
            assert timeout is not None, "every task waits, and nothing is left that could wake one"
            self._loop.jump(timeout)
        return ready


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.now = 0.0
        self.thread_seconds = lambda: 0  # how long after a thread's work its result arrives
        super().__init__(_Selector(self))

    def time(self):
        return self.now

    def jump(self, seconds):
        self.now += seconds
        # After months a float no longer tells nanoseconds apart, and a timer would never be due.
        self._clock_resolution = max(1e-9, math.ulp(self.now))

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()
        try:
            finish, outcome = future.set_result, function(*arguments)
        except Exception as error:
            finish, outcome = future.set_exception, error
        self.call_later(self.thread_seconds(), lambda: future.done() or finish(outcome))
        return future


def run_in_virtual_time(main, monkeypatch, start="2026-03-02T09:00:00Z"):
    start_us = parse_time(start, "start")
    readings = itertools.count()
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        loop = runner.get_loop()

        def time_ns():
            # The nanoseconds differ, as spool files are named by them.
            return (start_us + round(loop.time() * 1e9) // 1000) * 1000 + next(readings) % 1000

        clock = SimpleNamespace(**vars(time) | {"time_ns": time_ns, "monotonic": loop.time})
        for name, module in list(sys.modules.items()):
            if name.startswith("rater.") and name not in _REAL_CLOCK and vars(module).get("time") is time:
                monkeypatch.setattr(module, "time", clock)
        monkeypatch.setattr(secrets, "token_bytes", random.Random(0).randbytes)
        return runner.run(main())
