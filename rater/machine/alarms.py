"""Alarms that are cheap to set and to cancel, for things of which most end long before theirs rings.

The event loop's own timers cost several times as much. So distant alarms share one for each second, and get
their own only just before they are due.
"""

import asyncio
import logging
from collections.abc import Callable
from typing import Generic, TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")

_NEAR_SECONDS = 3


class Alarms(Generic[T]):
    def __init__(self, ring: Callable[[T], None]) -> None:
        self._ring = ring
        self._by_timer: dict[float, dict[T, float]] = {}  # each with the time that it is due
        self._group_of: dict[T, dict[T, float]] = {}

    def set(self, item: T, seconds: float) -> None:
        """In place of any earlier alarm for it."""
        due = asyncio.get_running_loop().time() + seconds
        self._add(item, due, due // 1 - 1 if seconds > _NEAR_SECONDS else due)

    def cancel(self, item: T) -> None:
        if group := self._group_of.pop(item, None):
            del group[item]

    def _add(self, item: T, due: float, timer_at: float) -> None:
        if group := self._group_of.get(item):
            del group[item]
        group = self._by_timer.get(timer_at)
        if group is None:
            group = self._by_timer[timer_at] = {}
            asyncio.get_running_loop().call_at(timer_at, self._fire, timer_at)
        group[item] = due
        self._group_of[item] = group

    def _fire(self, timer_at: float) -> None:
        group = self._by_timer.pop(timer_at)
        for item, due in list(group.items()):
            if item not in group:
                continue  # an earlier one of the group has moved or cancelled it
            if due > timer_at:
                self._add(item, due, due)
                continue
            self.cancel(item)
            try:
                self._ring(item)
            except Exception:
                log.exception("an alarm failed")
