"""Results that take long to work out, and that a page asks for at each visit."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

_SLOW_SECONDS = 3
_KEPT_SECONDS = 900


class KeptResults:
    """Requests that come while a job runs share it. A quick one's result is not kept, nor is an error."""

    def __init__(self) -> None:
        self._jobs: dict[str, asyncio.Task[Any]] = {}

    async def get(self, key: str, job: Callable[[], Coroutine[None, None, T]]) -> T:
        if key not in self._jobs:
            began = time.monotonic()

            def expire(task: asyncio.Task[T]) -> None:
                if task.cancelled() or task.exception() or time.monotonic() - began < _SLOW_SECONDS:
                    del self._jobs[key]
                else:
                    task.get_loop().call_later(_KEPT_SECONDS, self._jobs.pop, key)

            self._jobs[key] = asyncio.create_task(job())
            self._jobs[key].add_done_callback(expire)
        # The job goes on if the visitor leaves, for the next one.
        result: T = await asyncio.shield(self._jobs[key])
        return result

    def close(self) -> None:
        for task in self._jobs.values():
            task.cancel()
