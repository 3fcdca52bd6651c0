"""Making the demo's calls on the simulated PBX, and waiting for the CDRs that the daemon makes of them."""

import asyncio

from rater.daemon.daemon import Daemon
from rater.demo.asterisk import SimulatedAsterisk
from rater.demo.customers import Cue
from rater.demo.simulated import Call
from rater.errors import RaterError
from rater.ledger.calls import call_id
from rater.rating.cdr import Cdr
from rater.rating.parties import Parties
from rater.switch.legs import CallRequest
from rater.units.times import SECOND_US

SWITCH = "pbx1"
_PATIENCE_SECONDS = 60


class Phones:
    def __init__(self, pbx: SimulatedAsterisk, daemon: Daemon) -> None:
        self._pbx = pbx
        self._daemon = daemon
        self._awaited: dict[str, asyncio.Future[Cdr]] = {}
        self._count = daemon.runtime.ledger.on_cdrs
        daemon.runtime.ledger.on_cdrs = self._charged

    async def call(self, cue: Cue, real_seconds: float) -> Cdr | str:
        """Its CDR, or why it was refused. Only the last `real_seconds` are waited for."""
        pbx, origin = self._pbx, self._pbx.new_origin()
        # What the dialplan asks before it dials.
        request = CallRequest(
            switch=SWITCH,
            origin=origin,
            parties=Parties(number=cue.number, account_code=cue.account, endpoint=cue.endpoint),
        )
        verdict = await self._daemon.charger.authorise(request)
        if not verdict.allowed:
            pbx.abandon(origin)
            return verdict.reason
        seconds = min(filter(None, (cue.seconds, verdict.max_seconds)), default=1)
        call, cdr = self._connect(cue, seconds - real_seconds, origin)
        if cue.seconds is not None:
            await asyncio.wait([cdr], timeout=real_seconds)
            pbx.hang_up(call)
        return await _in_time(cdr)

    async def rush(self, cues: list[Cue]) -> None:
        """Many calls at once, for accounts with no limit."""
        made = [self._connect(cue, cue.seconds or 0) for cue in cues]
        for call, _ in made:
            self._pbx.hang_up(call)
        for _, cdr in made:
            await _in_time(cdr)

    async def hang_up_all(self) -> None:
        for call in list(self._pbx.calls.values()):
            self._pbx.hang_up(call)
        if self._awaited:
            await asyncio.wait(self._awaited.values(), timeout=_PATIENCE_SECONDS)

    def _connect(self, cue: Cue, past_seconds: float, origin: str = "") -> tuple[Call, asyncio.Future[Cdr]]:
        call = self._pbx.dial(cue.number, cue.account, cue.endpoint, origin=origin)
        # Half a second less, as a started second counts.
        self._pbx.answer(call, ago_us=max(0, int(past_seconds * SECOND_US) - SECOND_US // 2))
        cdr = self._awaited[call_id(SWITCH, call.id)] = asyncio.get_running_loop().create_future()
        return call, cdr

    def _charged(self, cdrs: list[Cdr]) -> None:
        self._count(cdrs)
        for cdr in cdrs:
            if awaited := self._awaited.pop(cdr.id, None):
                awaited.set_result(cdr)


async def _in_time(cdr: asyncio.Future[Cdr]) -> Cdr:
    if not cdr.done():
        await asyncio.wait([cdr], timeout=_PATIENCE_SECONDS)
    if not cdr.done():
        raise RaterError("a call of the demo was not charged. The log above may say why.")
    return cdr.result()
