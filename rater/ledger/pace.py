"""Work on all accounts, done in short slices so that calls go first."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from itertools import islice
from typing import TypeVar

T = TypeVar("T")

_SLICE_SECONDS = 0.001
_REST_SECONDS = 0.002


class Pace:
    """Its loops wait between items, so give them a copy of whatever may change meanwhile."""

    def __init__(self) -> None:
        self.beside_calls = False  # a command has nobody to make way for
        # Jobs rest one after the other, so that their slices never run back to back.
        self._resting = asyncio.Lock()

    async def each(self, items: Iterable[T]) -> AsyncIterator[T]:
        until = time.perf_counter() + _SLICE_SECONDS
        for item in items:
            if self.beside_calls and time.perf_counter() > until:
                async with self._resting:
                    await asyncio.sleep(_REST_SECONDS)
                until = time.perf_counter() + _SLICE_SECONDS
            yield item

    def batches(self, items: Iterable[T], size: int = 500) -> AsyncIterator[list[T]]:
        """The usual size suits a glance at each item."""
        rest = iter(items)
        return self.each(iter(lambda: list(islice(rest, size)), []))
