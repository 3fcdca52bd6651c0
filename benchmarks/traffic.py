"""The simulated Asterisk as a load generator. It shares the cores with rater, so it does little."""

import asyncio
from collections import Counter, deque

from rater.demo.asterisk import SimulatedAsterisk
from rater.units.times import SECOND_US, started_seconds

WAVE = 100
WAVES_AHEAD = 10
_TIMER = b"Action: AbsoluteTimeout\r\nChannel: PJSIP/trunk-"
_SERIAL = slice(len(_TIMER), len(_TIMER) + 8)
_STALLED_SECONDS = 60


class Traffic(SimulatedAsterisk):
    """Timers are noted and never fire. `owed_micros` is what each account should have been charged."""

    def __init__(self):
        super().__init__()
        self.owed_micros = Counter()
        self.ended = 0
        self.unguarded = set()  # serials of the calls that have had no timer yet
        self._progress = asyncio.Event()

    def read(self, client):
        *actions, unread = client.unread.split(b"\r\n\r\n")
        replies, others = [], []
        for action in actions:
            if action.startswith(_TIMER):
                self.timer_set(int(action[_SERIAL], 16) // 2, action)
                action_id = action.rpartition(b"\n")[2]
                replies.append(b"Response: Success\r\n%b\r\nMessage: Timeout Set\r\n\r\n" % action_id)
            else:
                others.append(action)
        if replies:
            client.say(b"".join(replies).decode())
            self._progress.set()
        client.unread = b"\r\n\r\n".join([*others, unread])
        if others:
            super().read(client)

    def timer_set(self, serial, action):
        self.unguarded.discard(serial)

    def begin(self, planned, origin=""):
        call = self.dial(planned.number, planned.account, origin=origin)
        self.unguarded.add(call.serial)
        return call, planned

    def pick_up(self, call, planned):
        """The answer is backdated, so that the call has its length without our waiting for it."""
        self.answer(call, ago_us=(planned.seconds - 1) * SECOND_US + 1)

    def finish(self, call, planned):
        if call.ended_us:
            raise SystemExit(f"rater ended the call to {call.number}, which had credit")
        self.hang_up(call)
        self.owed_micros[planned.account] += planned.micros(started_seconds(call.answered_us, call.ended_us))
        self.ended += 1

    async def guarded(self, calls):
        """Wait until each of these has a timer, which shows that credit is reserved for it."""
        serials = [call.serial for call, _ in calls]
        while not self.unguarded.isdisjoint(serials):
            self._progress.clear()
            try:
                await asyncio.wait_for(self._progress.wait(), _STALLED_SECONDS)
            except TimeoutError:
                raise SystemExit(f"{len(self.unguarded)} calls got no timer") from None

    async def run(self, planned):
        """Make the calls as fast as rater takes them.

        A call is answered once it has its timer, and ends only after calls that were dialled later than its
        answer have theirs. So rater can never merge the steps of one call.
        """
        ringing, talking = deque(), deque()
        waves = -(-len(planned) // WAVE)
        for number in range(waves + 2 * WAVES_AHEAD):
            if number >= WAVES_AHEAD:
                talking.append(ringing.popleft())
                await self.guarded(talking[-1])
                for call in talking[-1]:
                    self.pick_up(*call)
            if number >= 2 * WAVES_AHEAD:
                for call in talking.popleft():
                    self.finish(*call)
            ringing.append([self.begin(call) for call in planned[number * WAVE : (number + 1) * WAVE]])
            await self.drain()
