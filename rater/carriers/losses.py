"""Which calls sold at a loss are worth an alert. A carrier's new price can make a loss of every call."""

from rater.rating.cdr import Cdr
from rater.units.times import DAY_US, SECOND_US

_HOUR_US = 3600 * SECOND_US
_OF_A_TRUNK_IN_AN_HOUR = 5
_IN_A_DAY = 10_000


class LossWatch:
    def __init__(self) -> None:
        self._day = 0
        self._told: dict[tuple[str, str, str], str] = {}
        self._by_trunk_and_hour: dict[tuple[str, int], int] = {}

    def is_news(self, cdr: Cdr, now_us: int) -> bool:
        """The same again for the same CDR, since a ledger step may run twice."""
        if now_us // DAY_US > self._day:
            self._day, self._told, self._by_trunk_and_hour = now_us // DAY_US, {}, {}
        loss, hour = (cdr.plan, cdr.trunk, cdr.destination), (cdr.trunk, now_us // _HOUR_US)
        told = self._by_trunk_and_hour.get(hour, 0)
        if loss not in self._told and told < _OF_A_TRUNK_IN_AN_HOUR and len(self._told) < _IN_A_DAY:
            self._told[loss], self._by_trunk_and_hour[hour] = cdr.id, told + 1
        return self._told.get(loss) == cdr.id
