"""Timers and hangups, sent in one write for each turn of the event loop.

`AbsoluteTimeout` counts from when Asterisk reads it. So the seconds are worked out as they are written,
and a batch that Asterisk was slow to read, whose timers would fire late, is sent again.
"""

import asyncio
import logging
from collections import deque

from rater.switch.asterisk.channel_table import ChannelTable
from rater.switch.asterisk.channels import Channel
from rater.switch.asterisk.connection import AmiProtocol
from rater.switch.asterisk.messages import field
from rater.switch.clock import SwitchClock, monotonic_us
from rater.units.times import SECOND_US

log = logging.getLogger(__name__)

NO_DEADLINE = 0
_SLOW_US = 50_000
_MOST_RESENDS = 2
_LONGEST_US = 1_000_000 * SECOND_US  # Asterisk waits in milliseconds, in 32 bits


class Commands:
    """Lives as long as one session, so that nothing is carried over to the next."""

    def __init__(self, switch: str, protocol: AmiProtocol, table: ChannelTable, clock: SwitchClock) -> None:
        self.problem = ""
        self._switch = switch
        self._protocol = protocol
        self._table = table
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        # A restarted Asterisk uses the same channel names again, so we command only channels that
        # this session has seen.
        self._first_listing = table.listing
        self._deadlines: dict[str, int] = {}
        self._hangups: dict[str, int] = {}
        self._resends = 0
        self._scheduled = False
        self._unconfirmed: deque[tuple[int, dict[str, int], int]] = deque()  # when sent, deadlines, resends
        self._quickest_us = _SLOW_US

    def set_deadline(self, channel_id: str, deadline_us: int) -> None:
        if channel := self._table.channels.get(channel_id):
            channel.deadline_us = deadline_us
            self._deadlines[channel_id] = NO_DEADLINE if self._is_spared(channel) else deadline_us
            self._schedule()

    def repeat_deadline(self, channel: Channel) -> None:
        if channel.deadline_us:
            self.set_deadline(channel.id, channel.deadline_us)

    def hang_up(self, channel_id: str, cause: int) -> None:
        channel = self._table.channels.get(channel_id)
        if channel and not self._is_spared(channel):
            self._hangups[channel_id] = cause
            self._schedule()

    def _is_spared(self, channel: Channel) -> bool:
        """A paid leg, such as the first of a callback, must not take an emergency call down with it."""
        return channel.spared_for is not None and channel.spared_for.id in self._table.channels

    def replied(self, reply: str) -> None:
        if reply.startswith("Response: Success\r\nActionID: c\r"):
            return
        action_id = field(reply, "\nActionID: ")
        if action_id not in ("c", "last"):
            return
        message = field(reply, "\nMessage: ")
        if reply.startswith("Response: Success"):
            self.problem = ""
        elif message != "No such channel":  # it has just hung up
            problem = (
                f"Asterisk refused a timer or hangup ({message}), so credit limits are not enforced. "
                "Give the user write = call in manager.conf."
            )
            if problem != self.problem:
                log.error("a switch command failed", extra={"switch": self._switch, "problem": problem})
            self.problem = problem
        if action_id == "last" and self._unconfirmed:
            self._confirm(*self._unconfirmed.popleft())

    def flush(self) -> None:
        self._scheduled = False
        deadlines, self._deadlines = self._deadlines, {}
        hangups, self._hangups = self._hangups, {}
        resends, self._resends = self._resends, 0
        now_us = self._clock.now_us()
        actions = []
        for channel_id, deadline_us in deadlines.items():
            if not (name := self._name(channel_id)):
                continue
            if self._table.channels[channel_id].watched:
                until = f"{deadline_us // SECOND_US}.{deadline_us % SECOND_US:06}" if deadline_us else ""
                actions.append(
                    f"Action: Setvar\r\nChannel: {name}\r\nVariable: RATER_UNTIL\r\nValue: {until}"
                )
            if deadline_us == NO_DEADLINE:
                actions.append(
                    f"Action: Setvar\r\nChannel: {name}\r\nVariable: TIMEOUT(absolute)\r\nValue: 0"
                )
            else:
                # Asterisk refuses a timeout of 0.
                seconds, millis = divmod(max(1, min(deadline_us - now_us, _LONGEST_US) // 1000), 1000)
                actions.append(
                    f"Action: AbsoluteTimeout\r\nChannel: {name}\r\nTimeout: {seconds}.{millis:03}"
                )
        for channel_id, cause in hangups.items():
            if name := self._name(channel_id):
                actions.append(f"Action: Hangup\r\nChannel: {name}\r\nCause: {cause}")
        if actions:
            self._unconfirmed.append((monotonic_us(), deadlines, resends))
            self._protocol.write("\r\nActionID: c\r\n\r\n".join(actions) + "\r\nActionID: last\r\n\r\n")

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self.flush)

    def _name(self, channel_id: str) -> str:
        channel = self._table.channels.get(channel_id)
        return channel.name if channel and channel.listing >= self._first_listing else ""

    def _confirm(self, sent_us: int, deadlines: dict[str, int], resends: int) -> None:
        took_us = monotonic_us() - sent_us
        self._quickest_us = min(self._quickest_us, took_us)
        if took_us - self._quickest_us < _SLOW_US or resends >= _MOST_RESENDS:
            return
        stale = deadlines.keys() & self._table.channels.keys()
        for newer in (self._deadlines, *(batch for _, batch, _ in self._unconfirmed)):
            if not stale:
                return
            stale = {channel_id for channel_id in stale if channel_id not in newer}
        for channel_id in stale:
            self._resends = max(self._resends, resends + 1)
            self._deadlines[channel_id] = deadlines[channel_id]
            self._schedule()
