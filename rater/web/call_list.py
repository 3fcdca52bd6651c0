"""The list of live calls, which every open console asks for each second."""

import time

from rater.accounts import views
from rater.accounts.views import LiveCall
from rater.runtime.runtime import Runtime
from rater.web.limiter import Limiter

# Listing reads every open call on the event loop. From so many calls on, a listing is shared for a while.
BUSY_CALLS = 500
_CALLS_PER_SECOND_SHARED = 2000


class CallList:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._limiter = Limiter("listings of calls", 1)
        self._calls: list[LiveCall] = []
        self._total = self._limit = 0
        self._good_until = 0.0

    async def longest(self, limit: int) -> tuple[list[LiveCall], int]:
        async with self._limiter.turn():
            if limit > self._limit or time.monotonic() >= self._good_until:
                self._calls, self._total = await views.live_calls(self._runtime, limit)
                shared_seconds = self._total / _CALLS_PER_SECOND_SHARED if self._total >= BUSY_CALLS else 0
                self._limit, self._good_until = limit, time.monotonic() + shared_seconds
            return self._calls[:limit], self._total
