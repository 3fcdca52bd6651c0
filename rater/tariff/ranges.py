"""How many prefixes ranges may stand for. A few short lines could otherwise ask for gigabytes."""

from rater.errors import RaterError

MAX_RANGE = 100_000
MAX_FROM_RANGES = 200_000  # in one deck or tariff


class OverBudgetError(RaterError):
    """The whole file is refused, and not only this row."""


class RangeBudget:
    def __init__(self) -> None:
        self._left = MAX_FROM_RANGES

    def spend(self, prefixes: int, written: str) -> None:
        """Before the range is expanded. A short range costs no more than the list that it saves."""
        self._left -= max(0, prefixes - len(written))
        if self._left < 0:
            raise OverBudgetError(
                f"at {written[:40]!r}, the ranges add up to over the limit of {MAX_FROM_RANGES:,} prefixes. "
                "Shorten their ends: 31200000-31299999 is the one prefix 312."
            )
