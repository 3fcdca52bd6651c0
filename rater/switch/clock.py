"""The switch's clock, estimated from ours.

A timer is set as "deadline minus now", so an estimate that is behind makes it fire late and gives
away unpaid time. An event's timestamp is always behind, by however long the event was queued. A reply's
timestamp, set against the moment we *asked*, is always ahead, by the time the question took to get
there, which is also what a command takes. So we use the least of the recent replies. Only where
there are none, or an event shows them to be out of date, do we go by the events.
"""

import time
from collections import deque

from rater.units.times import SECOND_US, now_us

# Few, so that two clocks running at different rates cannot part by more than a millisecond or two.
_REPLIES_KEPT = 8
# How long before a connection was made its first event can have happened.
_BEFORE_CONNECTING_US = 60 * SECOND_US


def monotonic_us() -> int:
    return time.monotonic_ns() // 1000


class SwitchClock:
    def __init__(self) -> None:
        self._offsets_us: deque[int] = deque(maxlen=_REPLIES_KEPT)
        self._offset_us = now_us() - monotonic_us()
        self._told = False
        self._connected_us = monotonic_us()

    def connecting(self) -> None:
        self._connected_us = monotonic_us()

    def now_us(self) -> int:
        """Our own clock, until the switch has told its time."""
        return monotonic_us() + self._offset_us

    def steady_us(self) -> int:
        """For timing events that have no timestamp: it does not follow those that have one."""
        return self.now_us() if self._told else now_us()

    @property
    def drift_us(self) -> int:
        """How far the switch's clock is ahead of this machine's."""
        return self.now_us() - now_us()

    def replied(self, switch_us: int, asked_us: int) -> None:
        """The switch told its time, in reply to a question sent at `asked_us` by `monotonic_us`."""
        self._told = True
        self.saw(switch_us)
        self._offsets_us.append(switch_us - asked_us)
        self._offset_us = min(self._offsets_us)

    def saw(self, switch_us: int, new_call: bool = False) -> None:
        """A timestamp arrived. One from the future shows that the switch's clock was set forward.

        An old one may only have been queued, unless a new call is from before the connection was made.
        """
        offset_us = switch_us - monotonic_us()
        set_back = new_call and switch_us < self._connected_us + self._offset_us - _BEFORE_CONNECTING_US
        if offset_us > self._offset_us or set_back or not self._told:
            self._offsets_us.clear()
            self._offset_us = offset_us
