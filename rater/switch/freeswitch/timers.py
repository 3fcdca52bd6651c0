"""Deadlines that the switch itself holds, so that a call ends on time even if we are dead.

A deadline is a scheduler task that kills the channel, in a task group of our own for each channel.
(`sched_hangup` would share its group with the dialplan's tasks, and does not tell its task's id.)

FreeSWITCH numbers its tasks in order and announces each. One rule renews them: *on learning of two tasks
for a channel, delete the older*. The newest is never deleted, so there is no gap; and it does not matter
who added either task: we, a second daemon, the daemon that ran before us, or the dialplan snippet.
Only an incoming call can have our task before the snippet's, so that one has a group that always loses.
"""

import re
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from rater.switch.freeswitch.commands import Commands
from rater.switch.freeswitch.frames import Reply
from rater.switch.freeswitch.link import is_safe_id
from rater.units.times import SECOND_US

GROUP_PREFIX, FIRST_PREFIX = "rater-", "rater_first-"
# Tasks are due on whole seconds, and the scheduler looks every half second: on average this late.
_LATE_US = 250_000
_ADDED = re.compile(rb"\+OK Added: (\d+)")


@dataclass(slots=True)
class _Timer:
    task_id: int = 0  # the newest task that we know of
    first_id: int = 0  # the snippet's task for an incoming call, until there is another
    second: int = 0  # when the last one that we asked for is due
    deleted: deque[int] = field(default_factory=lambda: deque(maxlen=8))  # each is heard of twice


class Timers:
    """The timers of one connection. Task ids mean nothing after a restart, so none outlives it."""

    def __init__(
        self, commands: Commands, now_us: Callable[[], int], on_failure: Callable[[str], None]
    ) -> None:
        self._commands = commands
        self._now_us = now_us
        self._on_failure = on_failure
        self._timers: defaultdict[str, _Timer] = defaultdict(_Timer)
        self._scheduler_works = False

    @property
    def channel_ids(self) -> frozenset[str]:
        return frozenset(self._timers)

    def set(self, channel_id: str, deadline_us: int) -> None:
        if not is_safe_id(channel_id):
            return
        now_us = self._now_us()
        if deadline_us <= now_us:
            self._cut(channel_id)
            return
        second = max((deadline_us - _LATE_US + SECOND_US // 2) // SECOND_US, now_us // SECOND_US + 1)
        self._commands.send(
            channel_id,
            f"api sched_api {second} {GROUP_PREFIX}{channel_id} uuid_kill {channel_id} ALLOTTED_TIMEOUT",
            lambda reply: self._scheduled(channel_id, second, reply),
        )
        timer = self._timers[channel_id]
        # Commands run in order, so an extension need not wait for the reply while the old task falls due.
        if self._scheduler_works and timer.task_id and second > timer.second > 0:
            self._delete(channel_id, timer.task_id)
        timer.second = second

    def clear(self, channel_id: str) -> None:
        if (timer := self._timers.get(channel_id)) and timer.first_id:
            self._delete(channel_id, timer.first_id)
        self._timers.pop(channel_id, None)
        if is_safe_id(channel_id):
            self._commands.send(channel_id, f"api sched_del {GROUP_PREFIX}{channel_id}")

    def learn(self, group: str, task_id: int) -> None:
        """The switch has, or had, this task."""
        if not (channel_id := timed_channel(group)) or task_id <= 0:
            return
        timer = self._timers[channel_id]
        if group.startswith(FIRST_PREFIX):
            older, timer.first_id = sorted((timer.first_id, task_id))
        else:
            older, timer.task_id = sorted((timer.task_id, task_id))
        if older and older not in (timer.task_id, timer.first_id):
            self._delete(channel_id, older)
        if timer.first_id and timer.task_id:
            self._delete(channel_id, timer.first_id)
            timer.first_id = 0

    def channel_ended(self, channel_id: str) -> None:
        """The switch removes only the group named after the channel; ours would stay until it is due."""
        if channel_id in self._timers:
            self.clear(channel_id)

    def _scheduled(self, channel_id: str, second: int, reply: Reply) -> None:
        added = _ADDED.match(reply.body)
        self._scheduler_works = added is not None
        if added is None:
            self._on_failure(reply.text[:200])
        elif timer := self._timers.get(channel_id):
            self.learn(GROUP_PREFIX + channel_id, int(added[1]))
            # The scheduler takes a time in the past for an interval, and would not run the task for decades.
            if timer.second == second and self._now_us() >= second * SECOND_US:
                self._cut(channel_id)

    def _delete(self, channel_id: str, task_id: int) -> None:
        deleted = self._timers[channel_id].deleted
        if task_id not in deleted:
            deleted.append(task_id)
            self._commands.send(channel_id, f"api sched_del {task_id}")

    def _cut(self, channel_id: str) -> None:
        self._commands.send(channel_id, f"api uuid_kill {channel_id} ALLOTTED_TIMEOUT")


def timed_channel(group: str) -> str:
    """The channel that the tasks of this group end; empty if they are not ours."""
    return group.partition("-")[2] if group.startswith((GROUP_PREFIX, FIRST_PREFIX)) else ""
