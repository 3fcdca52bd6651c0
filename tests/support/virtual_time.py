"""An event loop whose clock jumps to the next timer, and stands still while Redis or a thread works."""

import asyncio
import selectors
import time
from contextlib import contextmanager
from types import SimpleNamespace

from rater.charging import charger, late
from rater.units import times


class _Selector(selectors.DefaultSelector):
    def __init__(self, loop):
        super().__init__()
        self._loop = loop

    def select(self, timeout=None):
        if self._loop.working and timeout != 0:
            return super().select(1)
        ready = super().select(0)
        if not ready:
            self._loop.now += timeout or 0
        return ready


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.now = 0.0
        self.working = 0
        super().__init__(_Selector(self))

    def time(self):
        return self.now

    @contextmanager
    def real_work(self):
        self.working += 1
        try:
            yield
        finally:
            self.working -= 1

    def run_in_executor(self, executor, function, *arguments):
        self.working += 1
        future = super().run_in_executor(executor, function, *arguments)
        future.add_done_callback(lambda _: setattr(self, "working", self.working - 1))
        return future


def real_work():
    return asyncio.get_running_loop().real_work()


def run_in_virtual_time(main, monkeypatch, start="2026-03-02T09:00:00Z"):
    start_ns = times.parse_time(start, "start") * 1000
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        loop = runner.get_loop()
        clock = SimpleNamespace(
            time_ns=lambda: start_ns + round(loop.time() * 1e9),
            monotonic=loop.time,
            perf_counter=time.perf_counter,
        )
        for module in (times, charger, late):
            monkeypatch.setattr(module, "time", clock)
        return runner.run(main())
