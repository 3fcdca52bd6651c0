"""One live leg in the daemon, and the timer that the switch holds for it.

While a leg that needs credit rings, the switch's deadline is kept one grant ahead of now. From the
answer it is the end of the paid time. So at no moment would our death leave a call unguarded.
"""

import asyncio
from collections.abc import Callable, Collection

from rater.charging.call import Call
from rater.charging.granting import MIN_SLICE_SECONDS
from rater.charging.rules import Pinned
from rater.switch.legs import Leg, Switch
from rater.units.times import SECOND_US

# The switch may hold a timer for the leg, but not one that we know.
UNKNOWN_DEADLINE = -1

# FreeSWITCH's timer can fire 0.75 s early.
_MIN_LEAD_US = 2_500_000
# Long enough to restart the daemon or the store in.
_MAX_LEAD_US = 60 * SECOND_US
# A top-up, or the end of another call, may yet extend a call that was given no more.
_RETRY_US = 400_000
# Our own hangup is only the backstop for the switch's timer.
_BACKSTOP_US = 50_000
_REPEAT_HANGUP_US = 2 * SECOND_US


class Session:
    __slots__ = (
        "admitted", "again", "beyond", "busy", "call", "claims", "deadline_us", "granted", "leg", "pinned",
        "renew_us", "short", "switch", "timer", "trusted_until", "wake",
    )  # fmt: skip

    def __init__(self, leg: Leg, switch: Switch, call: Call, wake: Callable[["Session"], None]) -> None:
        self.leg = leg
        self.switch = switch
        self.call = call
        self.wake = wake
        self.pinned = Pinned()
        self.busy = False  # a step or a look-up is under way
        self.again = False  # and something happened meanwhile
        self.trusted_until = 0.0  # until then, Redis alone can tell whether it was charged before
        self.admitted = False
        self.granted: int | None = None
        self.claims: Collection[str] = ()  # the counters that it has reserved from
        self.beyond = 0  # the grant that is running out
        self.short = ""
        self.deadline_us = 0
        self.renew_us = 0
        self.timer: asyncio.TimerHandle | None = None

    def guard(self) -> None:
        """Bring the switch's timer and our own in line with the grant."""
        if self.granted is None:
            self.stop_timer()
            if self.deadline_us:
                self.deadline_us = 0 if self.switch.connected else UNKNOWN_DEADLINE
                self.switch.clear_deadline(self.leg)
            return
        now_us = self.switch.now_us()
        if self.call.answered_us:
            deadline_us = self.call.answered_us + self.granted * SECOND_US
            lead_us = min(_MAX_LEAD_US, max(_MIN_LEAD_US, (deadline_us - now_us) // 5))
        else:
            deadline_us = now_us + max(self.granted, MIN_SLICE_SECONDS) * SECOND_US
            lead_us = max(_MIN_LEAD_US, (deadline_us - now_us) // 2)
        if deadline_us != self.deadline_us:
            self.deadline_us, self.renew_us = deadline_us, deadline_us - lead_us
            self.switch.set_deadline(self.leg, deadline_us)
            self._wake_in(self.renew_us - now_us)
        elif self.timer is None:
            self.wait_for_credit(now_us)

    def wait_for_credit(self, now_us: int) -> None:
        left_us = self.deadline_us - now_us
        retry_us = max(_RETRY_US, abs(left_us) // 4)
        if left_us >= 0:
            retry_us = min(retry_us, left_us + _BACKSTOP_US)
        self._wake_in(max(self.renew_us - now_us, min(retry_us, _MAX_LEAD_US // 4)))

    def end(self, reason: str) -> None:
        """Have the switch end the leg, and say so again until it has."""
        if not self.call.cut:
            self.call.cut = reason
            self.call.refused = not self.admitted and not self.call.unchecked
        if self.call.answered_us:
            self.switch.hang_up(self.leg)
        else:
            self.switch.refuse(self.leg)
        self._wake_in(_REPEAT_HANGUP_US)

    def stop_timer(self) -> None:
        if self.timer:
            self.timer.cancel()
            self.timer = None

    def _wake_in(self, delay_us: int) -> None:
        self.stop_timer()
        self.timer = asyncio.get_running_loop().call_later(max(0, delay_us) / SECOND_US, self.wake, self)
