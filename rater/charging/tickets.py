"""Authorising a call before it is dialled. Its first slice is reserved, for the leg to take over."""

import asyncio

from rater.charging.call import Call, ticket_id
from rater.charging.granting import Grant, grant, grant_offline
from rater.charging.payers import Payers
from rater.charging.rules import Rules
from rater.errors import StoreDownError
from rater.ledger.ledger import Ledger
from rater.monitoring.metrics import Metrics
from rater.switch.legs import CallRequest, Switch, Verdict

# The dialplan asks just before it dials.
TICKET_SECONDS = 15


class Tickets:
    def __init__(
        self, ledger: Ledger, payers: Payers, rules: Rules, switches: dict[str, Switch], metrics: Metrics
    ) -> None:
        self._ledger = ledger
        self._payers = payers
        self._rules = rules
        self._switches = switches
        self._metrics = metrics
        self._open: dict[str, tuple[str, asyncio.TimerHandle]] = {}

    async def authorise(self, request: CallRequest) -> Verdict:
        loop = asyncio.get_running_loop()
        began = loop.time()
        now_us = self._switches[request.switch].now_us()
        call = Call(
            id=ticket_id(request.switch, request.origin),
            switch=request.switch,
            number=request.parties.number,
            caller=request.parties.caller,
            dialled_us=now_us,
        )
        # Not cancelled at the deadline: a late reservation is freed like any that is not used.
        reserving = asyncio.create_task(self._reserve(request, call))
        await asyncio.wait([reserving], timeout=self._rules.settings.authorise_deadline_seconds)
        given = reserving.result() if reserving.done() else None
        if given is None:
            given = grant_offline(
                self._rules, self._payers.directory.accounts.get(call.account), call, now_us
            )
        self._metrics.authorise_seconds.observe(loop.time() - began)
        if given.refusal:
            self._metrics.refusals.labels(given.refusal).inc()
        return Verdict(not given.refusal, given.refusal, given.seconds, given.max_seconds)

    def release(self, switch: str, origin: str) -> None:
        if self._open:
            key = ticket_id(switch, origin)
            if found := self._open.pop(key, None):
                account, expiry = found
                expiry.cancel()
                # If this fails, the sweep for stale holds frees it.
                self._ledger.submit_unhurried(account, lambda wallet: wallet.drop_hold(key))

    def _expire(self, request: CallRequest, connection: int) -> None:
        switch = self._switches[request.switch]
        if switch.connected and switch.reconnects == connection:
            self.release(request.switch, request.origin)
        else:
            # It may have been dialled unseen. The leg takes it over when picked up, or the sweep frees it.
            del self._open[ticket_id(request.switch, request.origin)]

    def forget(self) -> None:
        for _, expiry in self._open.values():
            expiry.cancel()
        self._open.clear()

    async def _reserve(self, request: CallRequest, call: Call) -> Grant | None:
        """None if the credit cannot be checked."""
        try:
            return await self._reserve_in_store(request, call)
        except StoreDownError:
            return None

    async def _reserve_in_store(self, request: CallRequest, call: Call) -> Grant | None:
        clues = (request.parties.account_code, request.parties.endpoint, request.parties.payer_number)
        if not self._payers.assign(call, *clues) and not self._is_emergency(call):
            await self._payers.directory.sync()
            self._payers.assign(call, *clues)
        if self._is_emergency(call):
            return Grant()
        self._payers.note_on_net(call)
        if not self._switches[request.switch].connected:
            return None  # we would not see the call, and so could not charge it
        self.release(request.switch, request.origin)
        connection = self._switches[request.switch].reconnects
        expiry = asyncio.get_running_loop().call_later(TICKET_SECONDS, self._expire, request, connection)
        self._open[call.id] = (call.account, expiry)
        return await self._ledger.do(
            call.account, lambda wallet: grant(wallet, self._rules, call, call.dialled_us, ticket=True)
        )

    def _is_emergency(self, call: Call) -> bool:
        """Known without the store, so that such a call never waits for it."""
        return self._rules.is_emergency(self._payers.directory.accounts.get(call.account), call)
