"""Calls on a watched switch. Each morning its whole CDR file is fed, and then no call may be missing."""

import asyncio
import math
from collections import defaultdict

from rater.offline.reported import BATCH_RECORDS, ReportedUsage
from rater.pricing.usage import Usage
from rater.readers.usage.record import UsageRecord
from tests.simulation.auditor import call_faults
from tests.simulation.price_list import ACCOUNTS
from tests.simulation.run import CALLS_A_SECOND, Step
from tests.simulation.traffic import ask, make_calls


class SwitchCalls(Step):
    expected = ("call allowed", "call no-credit", "call limit-reached", "row corrected an estimate")

    async def act(self):
        await make_calls(self, CALLS_A_SECOND * 3 / 4, self._call)

    async def _call(self, account, number, ring_seconds, talk_seconds):
        switch = self.world.switch
        origin, seconds = switch.new_origin(), None
        if ACCOUNTS[account].needs_credit:
            # The dialplan asks first, and refuses when nobody answers.
            verdict = await ask(self, lambda daemon: daemon.authorise(origin, number, account))
            if verdict is None:
                return
            self.run.note(f"call {verdict.reason or 'allowed'}", origin, account, verdict.grant_seconds)
            if not verdict.allowed:
                return
            seconds = verdict.grant_seconds
        call = switch.dial(number, account, origin, seconds)
        await asyncio.sleep(ring_seconds)
        if talk_seconds:
            switch.answer(call)
            await asyncio.sleep(talk_seconds)
        switch.hang_up(call, lose_event=self.chance.random() < 0.01)

    async def morning(self):
        records = [
            UsageRecord(
                1, Usage(call.answered_us, call.number, math.ceil(call.seconds)), account=call.account,
                end_us=call.ended_us, unique_id=call.origin, times_caller=True,
            )
            for call in self.world.switch.history
            if call.answered_us
        ]  # fmt: skip
        feed = ReportedUsage(self.world.runtime)
        await feed.prepare()
        for first in range(0, len(records), BATCH_RECORDS):
            for outcome in await feed.charge(records[first : first + BATCH_RECORDS]):
                self.run.note(f"row {outcome.fate}")

    def faults(self, books):
        by_caller = defaultdict(list)
        for cdr in books.cdrs.values():
            if cdr.get("source") != "api":
                by_caller[cdr["origin"]].append(cdr)
        for call in self.world.switch.history:
            yield from call_faults(books, call, by_caller.pop(call.origin, []))
        yield from (f"{cdrs[0]['id']} is no call's CDR" for cdrs in by_caller.values())
