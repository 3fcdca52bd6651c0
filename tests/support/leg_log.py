"""A LegSink that keeps what it is told, and holds the adapter to the order that it promises."""

import asyncio
from contextlib import asynccontextmanager, suppress

from rater.switch.legs import Verdict
from tests.support.waiting import eventually


class LegLog:
    def __init__(self):
        self.legs = []
        self.answers = []
        self.ends = []
        self.gone = []
        self.timers_lost = []
        self.lines = set()
        self.listings = []
        self.requests = []
        self.verdict = Verdict(True)
        self.faults = []  # not raised, as an adapter would catch that

    def dialled(self, leg):
        self._expect(all(leg.id != known.id for known in self.legs), "dialled twice")
        self.legs.append(leg)

    def answered(self, leg):
        self._expect(leg in self.legs and leg not in self.answers + self.ends, "answered out of turn")
        self.answers.append(leg)

    def ended(self, leg):
        noted = leg.picked_up and leg not in self.legs  # it ended while nobody listened
        self._expect((noted or leg in self.legs) and leg not in self.ends, "ended out of turn")
        self.ends.append(leg)

    def timer_lost(self, leg):
        self.timers_lost.append(leg)

    def is_line(self, switch, endpoint):
        return endpoint in self.lines

    def caller_gone(self, switch, channel_id):
        self.gone.append(channel_id)

    def listed(self, switch, channel_ids, asked_us):
        self.listings.append((set(channel_ids), asked_us))

    async def authorise(self, request):
        self.requests.append(request)
        return self.verdict

    @property
    def billed(self):
        assert not self.faults
        return [
            leg
            for leg in self.ends
            if leg.parties.trunk and leg.answered_us and leg.parties.direction == "out"
        ]

    def _expect(self, holds, fault):
        if not holds:
            self.faults.append(fault)


def payer(leg):
    """Of a Leg or a CallRequest."""
    parties = leg.parties
    return (parties.account_code, parties.endpoint, parties.payer_number or parties.payer_caller_id)


@asynccontextmanager
async def watching(adapter, settings, connect=True):
    """A running adapter and its log; with `connect`, once it has listed the switch's channels."""
    log = LegLog()
    switch = adapter(settings, log, log.authorise)
    await switch.start()
    task = asyncio.create_task(switch.run())
    try:
        if connect:
            await eventually(lambda: log.listings, "the first listing")
        yield switch, log
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
    assert not log.faults
