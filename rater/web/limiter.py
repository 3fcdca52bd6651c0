"""Bounds on slow requests, so that they hold up neither calls nor requests of another kind."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TypeVar

from rater.web.replies import RefusedError

T = TypeVar("T")

MOST_WAITING = 100


class Limiter:
    """So many run at once, and so many more wait. The rest are turned away."""

    def __init__(self, what: str, width: int) -> None:
        self._what = what
        self._room = asyncio.Semaphore(width)
        self._places = width + MOST_WAITING

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        if not self._places:
            raise RefusedError("busy", f"too many {self._what} are waiting. Try again in a moment.")
        self._places -= 1
        try:
            async with self._room:
                yield
        finally:
            self._places += 1


class ThreadLimiter(Limiter):
    """With threads of its own: charging needs those of the event loop."""

    def __init__(self, what: str, width: int) -> None:
        super().__init__(what, width)
        self._threads = ThreadPoolExecutor(width, thread_name_prefix="web")

    async def run(self, work: Callable[[], T]) -> T:
        async with self.turn():
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
