"""Deadlines that the switch itself holds, so that a call ends on time even if we are dead.

A deadline is a scheduler task that kills the channel, in a task group of our own for each channel.
(`sched_hangup` would share its group with the dialplan's tasks, and does not tell its task's id.)

FreeSWITCH numbers its tasks in order and announces each. One rule renews them: *on learning of two tasks
for a channel, delete the older*. The newest is never deleted, so there is no gap; and it does not matter
who added either task: we, a second daemon, the daemon that ran before us, or the dialplan snippet.
"""

import re
from collections.abc import Callable

from rater.switch.freeswitch.frames import Reply
from rater.switch.freeswitch.link import Link, is_safe_id
from rater.times import SECOND_US

GROUP_PREFIX = "rater-"
# Tasks are due on whole seconds, and the scheduler looks every half second: on average this late.
_LATE_US = 250_000
_ADDED = re.compile(rb"\+OK Added: (\d+)")


class Timers:
    """The timers of one connection. Task ids mean nothing after a restart, so none outlives it."""

    def __init__(self, link: Link, now_us: Callable[[], int], on_failure: Callable[[str], None]) -> None:
        self._link = link
        self._now_us = now_us
        self._on_failure = on_failure
        self._newest_task: dict[str, int] = {}
        self._due_second: dict[str, int] = {}

    def set(self, channel_id: str, deadline_us: int) -> None:
        if not is_safe_id(channel_id):
            return
        now_us = self._now_us()
        if deadline_us <= now_us:
            self._cut(channel_id)
            return
        second = max((deadline_us - _LATE_US + SECOND_US // 2) // SECOND_US, now_us // SECOND_US + 1)
        self._due_second[channel_id] = second
        self._link.send(
            f"api sched_api {second} {GROUP_PREFIX}{channel_id} uuid_kill {channel_id} ALLOTTED_TIMEOUT",
            lambda reply: self._scheduled(channel_id, second, reply),
        )

    def clear(self, channel_id: str) -> None:
        self._newest_task.pop(channel_id, None)
        self._due_second.pop(channel_id, None)
        if is_safe_id(channel_id):
            self._link.send(f"api sched_del {GROUP_PREFIX}{channel_id}")

    def learn(self, group: str, task_id: int) -> None:
        """The switch has, or had, this task."""
        if not group.startswith(GROUP_PREFIX) or task_id <= 0:
            return
        channel_id = group.removeprefix(GROUP_PREFIX)
        known = self._newest_task.get(channel_id, task_id)
        self._newest_task[channel_id] = max(known, task_id)
        if known != task_id:
            self._link.send(f"api sched_del {min(known, task_id)}")

    async def read_tasks(self) -> None:
        """Learn the tasks that were added while we were not listening."""
        for row in await self._link.rows("tasks") or ():
            if (task_id := str(row.get("task_id"))).isdecimal():
                self.learn(str(row.get("task_group")), int(task_id))

    def channel_ended(self, channel_id: str) -> None:
        """The switch removes only the group named after the channel; ours would stay until it is due."""
        if channel_id in self._newest_task or channel_id in self._due_second:
            self.clear(channel_id)

    @property
    def channel_ids(self) -> frozenset[str]:
        return frozenset((*self._newest_task, *self._due_second))

    def _scheduled(self, channel_id: str, second: int, reply: Reply) -> None:
        if self._link.in_doubt:
            return  # the task's announcement will do
        added = _ADDED.match(reply.body)
        if added is None:
            self._on_failure(reply.text[:200])
        elif channel_id in self._due_second:
            self.learn(GROUP_PREFIX + channel_id, int(added[1]))
            # The scheduler takes a time in the past for an interval, and would not run the task for decades.
            if self._due_second[channel_id] == second and self._now_us() >= second * SECOND_US:
                self._cut(channel_id)

    def _cut(self, channel_id: str) -> None:
        self._link.send(f"api uuid_kill {channel_id} ALLOTTED_TIMEOUT")
