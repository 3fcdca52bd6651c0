"""How many prefixes ranges and zones may stand for. A few short lines could otherwise ask for gigabytes."""

from collections.abc import Callable

from rater.errors import RaterError

MAX_RANGE = 100_000
MAX_UNCOUNTED = 200_000  # so many are expanded in a moment; it is also the limit of a deck
MAX_IN_TARIFF = 5_000_000


class OverBudgetError(RaterError):
    """The whole file is refused, and not only this row."""


class RangeBudget:
    """At the limit it refuses, or else calls `count_all`, which raises if the whole file is too large."""

    def __init__(self, limit: int = MAX_UNCOUNTED, count_all: Callable[[], None] | None = None) -> None:
        self.spent = 0
        self._limit = limit
        self._count_all = count_all

    def spend(self, prefixes: int, written: str, what: str = "ranges") -> None:
        """Before the range is expanded. A short range costs no more than the list that it saves."""
        self.spent += max(0, prefixes - len(written))
        if self.spent <= self._limit:
            return
        if self._count_all:
            self._count_all()
            return
        raise OverBudgetError(
            f"at {written[:40]!r}, the {what} add up to over the limit of {self._limit:,} prefixes. "
            "Use shorter prefixes: 31200000-31299999 is the one prefix 312."
        )
