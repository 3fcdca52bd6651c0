"""How far the carrier's clock is from ours, by a vote among some of its calls."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from rater.carriers.bills.calls import TAIL_DIGITS, Call
from rater.units.times import SECOND_US

MOST_OFFSET_US = 26 * 3600 * SECOND_US  # between the two farthest time zones
_SAMPLE_CALLS = 500
_SAMPLES_OF_A_NUMBER = 10
_NEAR_SECONDS, _RINGING_SECONDS = 2, 30
# One call of the same length is proof. A number alone is not, as people call a number again.
_SAME_LENGTH, _LIKE_LENGTH, _SAME_NUMBER, _ENOUGH = 8, 4, 1, 3


class Sample:
    """Calls from all over a file, however long it turns out to be."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self._seen = 0
        self._every = 1

    def extend(self, calls: list[Call]) -> None:
        self.calls += calls[-self._seen % self._every :: self._every]
        self._seen += len(calls)
        while len(self.calls) > 2 * _SAMPLE_CALLS:
            self.calls, self._every = self.calls[::2], 2 * self._every


class OffsetVote:
    def __init__(self, theirs: Iterable[Call]) -> None:
        self._by_tail: dict[str, list[Call]] = defaultdict(list)
        for call in theirs:
            self._by_tail[call.number[-TAIL_DIGITS:]].append(call)
        for tail, calls in self._by_tail.items():
            self._by_tail[tail] = calls[:: -(-len(calls) // _SAMPLES_OF_A_NUMBER)]
        self._votes: Counter[int] = Counter()  # by whole seconds of offset
        self._numbers: dict[int, set[tuple[str, str]]] = defaultdict(set)

    def count(self, ours: Iterable[Call]) -> None:
        by_tail = self._by_tail
        for our in [call for call in ours if call.number[-TAIL_DIGITS:] in by_tail]:
            for their in by_tail[our.number[-TAIL_DIGITS:]]:
                if abs(apart_us := their.start_us - our.start_us) > MOST_OFFSET_US:
                    continue
                seconds = round(apart_us / SECOND_US)
                longer = abs(their.quantity - our.quantity)
                like = longer <= _NEAR_SECONDS or their.quantity == our.billed
                self._votes[seconds] += _SAME_LENGTH if not longer else _LIKE_LENGTH if like else _SAME_NUMBER
                if len(self._votes) < 10_000 or like:
                    self._numbers[seconds].add((their.number, our.number))

    def offset_us(self, around_us: int = 0, within_us: int = MOST_OFFSET_US) -> int | None:
        """Their time less ours, or None if nothing proves one."""
        votes = self._votes

        def near(seconds: int, reach: int) -> int:
            return sum(votes.get(each, 0) for each in range(seconds - reach, seconds + reach + 1))

        possible = [seconds for seconds in votes if abs(seconds * SECOND_US - around_us) <= within_us]
        likely = sorted(possible, key=lambda seconds: (-near(seconds, _NEAR_SECONDS), abs(seconds)))[:200]
        # A carrier that logs when a call began to ring spreads its votes.
        best = max(
            likely,
            key=lambda at: (near(at, _NEAR_SECONDS) + near(at, _RINGING_SECONDS), votes[at], -abs(at)),
            default=None,
        )
        return None if best is None or near(best, _RINGING_SECONDS) < _ENOUGH else best * SECOND_US

    def numbers(self, offset_us: int) -> list[tuple[str, str]]:
        """Their and our way to write the number, for the calls that agree with this offset."""
        middle = offset_us // SECOND_US
        span = range(middle - _RINGING_SECONDS, middle + _RINGING_SECONDS + 1)
        return [pair for seconds in span for pair in self._numbers.get(seconds, ())]
