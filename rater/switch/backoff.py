"""How long to wait before connecting again."""

import random


class Backoff:
    """Doubles up to a ceiling, which is low because calls go unwatched meanwhile."""

    def __init__(self, first_seconds: float = 0.1, longest_seconds: float = 5.0) -> None:
        self._first_seconds = self._seconds = first_seconds
        self._longest_seconds = longest_seconds

    def next_seconds(self) -> float:
        seconds = self._seconds
        self._seconds = min(seconds * 2, self._longest_seconds)
        # Daemons that lost one switch together should not all return together.
        return seconds * random.uniform(0.75, 1.0)

    def reset(self) -> None:
        self._seconds = self._first_seconds
