"""Calls of a switch that asks over HTTP as docs/api.md says, each time at whichever daemon is there."""

import asyncio

from rater.errors import ConflictError
from rater.units.times import SECOND_US, format_time, now_us
from rater.web.http_switch import RemoteCall, RemoteEnd
from tests.simulation.auditor import call_faults
from tests.simulation.run import CALLS_A_SECOND, Step
from tests.simulation.traffic import ask, make_calls
from tests.support.model_switch import TrueCall

_AHEAD_SECONDS = 10


class HttpCalls(Step):
    expected = ("http allowed", "http no-credit", "http renewal", "http cut", "http late end")

    def __init__(self, run):
        super().__init__(run)
        self.calls = []

    async def act(self):
        await make_calls(self, CALLS_A_SECOND / 4, self._call)

    async def _call(self, account, number, ring_seconds, talk_seconds):
        call = TrueCall(f"http{len(self.calls)}", "", account, number, now_us())
        self.calls.append(call)
        known = {"id": call.id, "account": account, "number": number}
        verdict = await ask(self, lambda daemon: daemon.http.authorise(RemoteCall(**known)))
        if verdict:
            self.run.note(f"http {'allowed' if verdict.allowed else verdict.reason}", call.id)
        if verdict and verdict.allowed:
            await asyncio.sleep(ring_seconds)
            if talk_seconds:
                call.answered_us = now_us()
                known["answer"] = format_time(call.answered_us)
                await self._talk(call, known, verdict, talk_seconds)
        seconds = -((call.answered_us - call.ended_us) // SECOND_US)
        for _ in range(self.chance.choice([1, 1, 1, 2])):
            while not await ask(self, lambda daemon: daemon.http.end(RemoteEnd(**known, seconds=seconds))):
                await asyncio.sleep(1)

    async def _talk(self, call, known, verdict, talk_seconds):
        reported = False
        while True:
            try:
                renewed = await ask(self, lambda daemon: daemon.http.authorise(RemoteCall(**known)))
            except ConflictError:
                renewed = None
            if renewed:
                self.run.note("http renewal", call.id, renewed.allowed, renewed.granted_seconds)
            talked = (now_us() - call.answered_us) / SECOND_US
            # The switch's timer does not wait for a reply.
            limit = min(talk_seconds, verdict.granted_seconds or talk_seconds)
            if renewed and talked < limit:
                verdict, reported = renewed, reported or not renewed.reason
                limit = (
                    min(talk_seconds, verdict.granted_seconds or talk_seconds) if verdict.allowed else talked
                )
            pause = min(
                verdict.renew_within_seconds,
                max(1, (verdict.granted_seconds or 1e9) - _AHEAD_SECONDS - talked),
            )
            await asyncio.sleep(min(pause, limit - talked))
            if talked + pause >= limit:
                break
        call.ended_us = call.answered_us + max(1, round(limit * SECOND_US))
        if limit < talk_seconds:
            self.run.note("http cut", call.id)
        if reported and self.chance.random() < 0.05:
            self.run.note("http late end", call.id)
            await asyncio.sleep(170)

    def faults(self, books):
        cdrs = {cdr["id"]: [cdr] for cdr in books.cdrs.values() if cdr.get("source") == "api"}
        for call in self.calls:
            yield from call_faults(books, call, cdrs.pop(f"api/calls:{call.id}", []))
        yield from (f"{cdr_id} is no call's CDR" for cdr_id in cdrs)
