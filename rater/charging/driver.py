"""Runs the commands that one call's `LiveCall` gives, and tells it their outcome."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from msgspec.structs import replace

from rater.charging.granting import Grant
from rater.charging.late import TRUST_SECONDS
from rater.charging.lifecycle import ASKED, SETTLED, Command, Commands, LiveCall
from rater.charging.settling import Settled
from rater.errors import StoreDownError
from rater.ledger.calls import second_id
from rater.ledger.wallet import Wallet
from rater.switch.legs import Leg, Switch, Verdict
from rater.units.times import SECOND_US, now_us

if TYPE_CHECKING:
    from rater.charging.charger import Charger

log = logging.getLogger(__name__)


class Driver:
    __slots__ = ("askers", "charger", "is_live", "leg", "life", "next_leg", "now_us", "reported", "switch")

    def __init__(self, charger: "Charger", life: LiveCall, leg: Leg, switch: Switch | None) -> None:
        self.charger, self.life, self.leg, self.reported, self.switch = (
            charger,
            life,
            leg,
            leg.parties,
            switch,
        )
        self.now_us = switch.now_us if switch else now_us
        self.is_live = True
        self.next_leg: Leg | None = None  # has the same id, and waits until this one is settled
        self.askers: tuple[asyncio.Future[Verdict], ...] = ()

    @property
    def link(self) -> int | None:
        return self.switch.reconnects if self.switch and self.switch.connected else None

    def run(self, commands: Commands) -> None:
        if self.is_live:
            for command in commands:
                _METHODS[command](self)

    def verdict(self) -> asyncio.Future[Verdict]:
        self.askers += (asyncio.get_running_loop().create_future(),)
        return self.askers[-1]

    def woke(self) -> None:
        self.run(self.life.woke(self.now_us(), self.link))

    # One method for each `Command`.

    def _find_payer(self) -> None:
        charger, life = self.charger, self.life

        async def find() -> None:
            call, stored = life.call, None
            if life.state is SETTLED:
                return
            with suppress(StoreDownError):  # then we decide on what we know
                if self.leg.picked_up:
                    stored = await charger.recovery.find_reserved(call.id)
                if not (stored or call.parties.account or charger.ledger.outage):
                    await charger.payers.directory.sync()
            if (
                self.leg.chosen_id
                and not call.own_id
                and await charger.late.ended_ids.look_up(call.id, self.leg)
            ):
                call = replace(call, own_id=second_id(call.id, call.dialled_us))
            self.reported = self.leg.parties
            parties = charger.payers.find(self.reported, call.switch, call.answered_us or call.dialled_us)
            if not life.watched:
                parties = await charger.used_ids.first_payer(call.id, parties)
                if self.reported is not self.leg.parties:  # another request came meanwhile
                    self.reported = self.leg.parties
                    parties = charger.payers.keep(replace(call, parties=parties), self.reported)
            # What we saw when it was dialled beats what a listing can tell.
            commands = life.payer_found(self.now_us(), stored or replace(call, parties=parties), bool(stored))
            if self.is_live:
                charger.enrol(self)
                charger.count_on_trunk(life.call)  # it may have been redirected meanwhile
            self.run(commands)

        charger.spawn(find())

    def _run_step(self) -> None:
        self.charger.ledger.submit(
            self.life.call.parties.account, self._step, self._step_done, bool(self.askers)
        )

    def _step(self, wallet: Wallet) -> Grant | Settled | None:
        began = time.monotonic()
        outcome = self.life.step(wallet, self.now_us(), now_us(), began)
        if self.life.end and outcome is not None:
            self.charger.metrics.rating_seconds.observe(time.monotonic() - began)
        return outcome

    def _step_done(self, outcome: Grant | Settled | Exception | None) -> None:
        self.run(self.life.step_done(self.now_us(), outcome))

    def _ask_archive(self) -> None:
        async def ask() -> None:
            trusted_until = time.monotonic() + TRUST_SECONDS
            try:
                outcome: bool | Exception = (
                    await self.charger.late.archived(self.life.call.cdr_id) is not None
                )
            except StoreDownError as error:
                outcome = error
            self.run(self.life.archive_answered(self.now_us(), outcome, trusted_until))

        self.charger.spawn(ask())

    def _settle_late(self) -> None:
        async def settle() -> None:
            try:
                self._step_done(Settled.NOW if await self.charger.late.settle(self.life.as_ended()) else None)
            except Exception as error:
                self._step_done(error)

        self.charger.spawn(settle())

    def _spool(self) -> None:
        self.charger.late.add(self.life.as_ended(), lambda: self.run(self.life.close()))

    def _set_timer(self) -> None:
        self.charger.switches[self.leg.switch].set_deadline(self.leg, self.life.deadline_us)

    def _clear_timer(self) -> None:
        self.charger.switches[self.leg.switch].clear_deadline(self.leg)

    def _hang_up(self) -> None:
        self.charger.switches[self.leg.switch].hang_up(self.leg)

    def _refuse(self) -> None:
        self.charger.switches[self.leg.switch].refuse(self.leg)

    def _wake(self) -> None:
        if self.life.wake_us:
            self.charger.alarms.set(self, max(0, self.life.wake_us - self.now_us()) / SECOND_US)
        else:
            self.charger.alarms.cancel(self)

    def _reply(self) -> None:
        router, life = self.charger.rules.router, self.life
        if router and router.limited and not life.call.parties.trunk and life.verdict.routes:
            router.occupy(life.call.id, life.verdict.routes[0].trunk)  # until its leg says where it went
        askers, self.askers = self.askers, ()
        for asker in askers:
            if not asker.done():
                asker.set_result(life.verdict)

    def _release(self) -> None:
        # If this fails, the sweep frees it.
        call = self.life.call
        self.charger.ledger.submit(
            call.parties.account, lambda wallet: wallet.release(call.id), lambda _: None
        )

    def _end_ringing(self) -> None:
        for other in self.charger.calls_of(self.life.call.parties.account):
            other.run(other.life.credit_ran_out(other.now_us(), self.life.grant or Grant()))

    def _await_store(self) -> None:
        self.charger.awaiting_store[self] = None

    def _count_refusal(self) -> None:
        life = self.life
        self.charger.metrics.refusals.labels(life.reason).inc()
        if life.state is not ASKED:
            details = {"call": life.call.id, "account": life.call.parties.account, "reason": life.reason}
            log.info("call refused", extra=details)

    def _forget(self) -> None:
        self.charger.forget(self)


_METHODS = {command: getattr(Driver, f"_{command}") for command in Command}
