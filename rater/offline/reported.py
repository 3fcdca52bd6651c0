"""Charging usage that does not come from a watched switch: messages, data, and calls from a file.

A record gets an id made from its content, so feeding it again changes nothing. A call is also looked for
among the calls that were charged live, which have other ids and slightly other times.
"""

import asyncio
import hashlib
from collections.abc import Sequence
from contextlib import suppress
from enum import StrEnum
from functools import partial
from typing import NamedTuple

from rater.accounts.operating import signed
from rater.charging.correcting import charge_reported, correct_times
from rater.charging.payers import is_public
from rater.charging.recovery import open_reservations
from rater.errors import RaterError
from rater.ledger.account import plans_of
from rater.ledger.calls import Call
from rater.ledger.directory import number_tail
from rater.ledger.ledger import Step
from rater.ledger.wallet import Wallet
from rater.offline.duplicates import NEAR_US, REACH_US, find_duplicate, record_end_us
from rater.pricing.match import normalise
from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr
from rater.rating.parties import Action, Parties
from rater.readers.usage.record import FREE_INCOMING, UsageRecord
from rater.records.forgetting import Horizons
from rater.records.stripping import NO_NUMBER
from rater.runtime.runtime import Runtime
from rater.units.times import DAY_US, QUARTER_HOUR_US, SECOND_US, now_us

# Few enough to be looked up in the archive and committed well within the time that Redis remembers ids.
BATCH_RECORDS = 200


class Fate(StrEnum):
    CHARGED = "charged"
    UNRATED = "unrated"
    REPEAT = "charged before"
    CORRECTED = "corrected an estimate"
    FREE = FREE_INCOMING
    OPEN = "still open"
    REJECTED = "rejected"


BOOKED = (Fate.CHARGED, Fate.UNRATED, Fate.CORRECTED)  # the fates that make a CDR or a revision


class Outcome(NamedTuple):
    fate: Fate
    cdr: Cdr | None = None
    problem: str = ""


_Work = tuple[str, Step[Cdr | None]]  # an account, and the step to run on it


class ReportedUsage:
    """One feed. `prepare` it, then `charge` its records in batches of at most BATCH_RECORDS."""

    def __init__(
        self,
        runtime: Runtime,
        source: str = "file",
        dry_run: bool = False,
        account: str = "",
        switch: str = "",
    ) -> None:
        """`account` pays for the records that name none. `switch` is the one that wrote them, if known."""
        self._switch = switch
        self._account = account
        self._runtime = runtime
        self._source = source
        self.zone_is_sure = True  # False once the time zone of a record had to be assumed
        self._scratch: dict[str, Wallet] | None = {} if dry_run else None
        self._plans: set[str] = set()
        self._open: dict[str, list[Call]] = {}

    async def prepare(self) -> None:
        """In this order, every call that a daemon knows of is either open or in the archive."""
        runtime = self._runtime
        await runtime.directory.sync()
        self._plans = plans_of(runtime.directory.accounts.values())
        await runtime.late.drain()
        for held in (await open_reservations(runtime.ledger)).values():
            if not held.undialled:
                self._open.setdefault(number_tail(held.call.parties.number), []).append(held.call)
        await runtime.exporter.drain()

    async def check_zone(self, records: Sequence[UsageRecord]) -> None:
        """Raise TimeZoneSuspectError where `charge` would, without charging anything."""
        await asyncio.to_thread(self._look_up, records, [self._payer(record) for record in records])

    async def charge(self, records: Sequence[UsageRecord]) -> list[Outcome]:
        payers = [self._payer(record) for record in records]
        found = await asyncio.to_thread(self._look_up, records, payers)
        if self._scratch is not None:
            for name in {step[0] for step in found if not isinstance(step, Outcome)} - self._scratch.keys():
                self._scratch[name] = await self._runtime.ledger.do(name, Wallet.copy)
        return list(await asyncio.gather(*map(self._commit, found)))

    async def _commit(self, found: Outcome | _Work) -> Outcome:
        if isinstance(found, Outcome):
            return found
        account, step = found
        cdr = (
            step(self._scratch[account])
            if self._scratch is not None
            else await self._runtime.ledger.do(account, signed(step))
        )
        if cdr is None:
            return Outcome(Fate.REPEAT)
        return Outcome(Fate.CORRECTED if cdr.revision else Fate.UNRATED if cdr.reason else Fate.CHARGED, cdr)

    def _payer(self, record: UsageRecord) -> Parties:
        usage, payers = record.usage, self._runtime.payers
        parties = Parties(
            direction=usage.direction,
            number=usage.number,
            trunk=record.trunk,
            account_code=record.account or self._account,
            endpoint=record.line or record.endpoint,
            action=Action.CALLED if record.forwarded_from else Action.USED,
        )
        if usage.direction == "in" or record.forwarded_from:
            parties = parties.but(payer_number=record.forwarded_from or usage.number)
        elif record.endpoint:
            parties = parties.but(payer_caller_id=usage.caller)
        elif not (record.times_caller and is_public(usage.caller)):  # an outside caller never pays
            parties = parties.but(payer_number=usage.caller)
        account = payers.directory.accounts.get(parties.account_code)
        if account and record.line in account.lines:
            named = parties.but(account=account.name, line=record.line, found_by="code", payer_number="")
            return payers.routed(named, self._switch, usage.start_us)
        if record.account and not record.only_if_priced and usage.direction == "in":
            # What a record of our own says of its account beats the number's owner.
            return payers.find(parties.but(direction=""), self._switch, usage.start_us).but(direction="in")
        return payers.find(parties, self._switch, usage.start_us)

    def _look_up(self, records: Sequence[UsageRecord], payers: list[Parties]) -> list[Outcome | _Work]:
        ids = [self._id(record) for record in records]
        known = self._runtime.archive.get_many([*ids, *(record.id for record in records if record.id)])
        horizons = self._runtime.archive.forgetting.horizons()
        places = [
            self._place(record, parties, cdr_id, known, horizons)
            for record, parties, cdr_id in zip(records, payers, ids, strict=True)
        ]
        # A CDR may have been stripped while it was looked for.
        starts = [record.usage.start_us - reach_us for record in records for reach_us in (0, REACH_US)]
        moves = zip(horizons, self._runtime.archive.forgetting.horizons(), strict=True)
        passed = any(old_us < at_us <= new_us for old_us, new_us in moves for at_us in starts)
        return self._look_up(records, payers) if passed else places

    def _place(
        self, record: UsageRecord, parties: Parties, cdr_id: str, known: dict[str, Cdr], horizons: Horizons
    ) -> Outcome | _Work:
        usage, rules = record.usage, self._runtime.rules
        if usage.start_us > now_us() + DAY_US:
            return Outcome(Fate.REJECTED, problem="its start is in the future. Check the date and its order.")
        if record.only_if_priced and rules.is_ignored(parties, usage.start_us, self._switch):
            return Outcome(Fate.FREE)
        duplicate = known.get(cdr_id) or known.get(record.id)
        if duplicate is None and usage.service == "call" and (usage.direction == "out" or not usage.roaming):
            if self._is_open(record, parties):
                return Outcome(Fate.OPEN)
            numbers = self._spellings(parties, usage)
            if usage.start_us <= max(horizons) + REACH_US:
                numbers.add(NO_NUMBER)
            duplicate = find_duplicate(self._runtime.archive, record, parties, numbers, self.zone_is_sure)
        if duplicate is None:
            if problem := self._forgotten(usage, parties, horizons):
                return Outcome(Fate.REJECTED, problem=problem)
            draft = _draft(cdr_id, record, parties, self._source)
            return parties.account, partial(charge_reported, rules=rules, draft=draft, now_us=now_us())
        end_us = _true_end_us(record, duplicate)
        if end_us is None:
            return Outcome(Fate.REPEAT, duplicate)
        wallet = duplicate.account if duplicate.account in self._runtime.directory.accounts else ""
        return wallet, partial(
            correct_times,
            rules=rules,
            old=duplicate,
            answer_us=duplicate.answer_us,
            end_us=end_us,
            now_us=now_us(),
        )

    def _forgotten(self, usage: Usage, parties: Parties, horizons: Horizons) -> str:
        """Why a record that was not found in the archive may have been charged all the same."""
        account = self._runtime.directory.accounts.get(parties.account)
        if account and account.erased_us:
            return f"the account {account.name} is erased."
        # Only a call can have been charged under another id, and at a time that is off by its length or zone.
        is_call = usage.service == "call"
        last_us = max(horizons.aged_us, horizons.removed_us) if is_call else horizons.removed_us
        if last_us and usage.start_us <= last_us + (REACH_US if is_call else 0):
            return "it may have been charged before: CDRs of that time have been stripped or removed."
        return ""

    def _is_open(self, record: UsageRecord, parties: Parties) -> bool:
        return any(
            (record.unique_id and record.unique_id in (live.origin, live.id.partition(":")[2]))
            or (
                live.parties.account in (parties.account, "")
                and live.dialled_us <= record_end_us(record) + NEAR_US
            )
            for live in self._open.get(number_tail(record.usage.number), ())
            if live.parties.direction == parties.direction
        )

    def _spellings(self, parties: Parties, usage: Usage) -> set[str]:
        """How a CDR may have the number. With no account, any plan in use may have written it."""
        accounts = self._runtime.directory.accounts
        caller, plans = usage.caller, self._plans
        if account := accounts.get(parties.account):
            line = account.lines.get(parties.line)
            caller, plans = (
                line.numbers[0] if line and line.numbers else caller,
                {account.plan_at(usage.start_us)},
            )
        numbers = {usage.number}
        for plan in plans:
            with suppress(RaterError):
                numbers.add(normalise(self._runtime.catalog.get(plan), usage.number, caller))
        return numbers

    def _id(self, record: UsageRecord) -> str:
        """From the record alone, so that it holds when accounts change or the file comes in another way."""
        usage = record.usage
        payer = (record.account, record.line or record.endpoint, usage.caller)
        payer = payer if any(payer) else (self._account, "", "")
        facts: tuple[object, ...]
        if record.unique_id:
            # The same in whichever time zone the file is read.
            facts = (record.unique_id, number_tail(usage.number), usage.start_us % QUARTER_HOUR_US)
        elif record.id:
            # Many files count their rows from 1, so an id alone is not enough.
            facts = (record.id, *payer, usage.service, number_tail(usage.number), usage.start_us)
        else:
            facts = (
                *payer, usage.service, usage.direction, number_tail(usage.number), usage.start_us,
                usage.quantity, usage.roaming,
            )  # fmt: skip
        digest = hashlib.blake2b(
            "\0".join(map(str, facts)).encode(errors="replace"), digest_size=10
        ).hexdigest()
        return f"usage:{record.id[:60]}:{digest}" if record.id and not record.unique_id else f"usage:{digest}"


def _true_end_us(record: UsageRecord, duplicate: Cdr) -> int | None:
    """The end by which the record corrects an estimate, if it does."""
    if not duplicate.estimated or duplicate.stripped:
        return None
    end_us = (
        record_end_us(record)
        if record.times_caller
        else duplicate.answer_us + record.usage.quantity * SECOND_US
    )
    # A switch's file drops the parts of a second, which the estimate may have.
    truncated = end_us == duplicate.end_us - duplicate.end_us % SECOND_US
    return duplicate.end_us if truncated else max(end_us, duplicate.answer_us)


def _draft(cdr_id: str, record: UsageRecord, parties: Parties, source: str) -> Cdr:
    usage = record.usage
    cdr = Cdr(
        id=cdr_id,
        service=usage.service,
        direction=usage.direction,
        caller=usage.caller,
        number=usage.number,
        answer_us=usage.start_us,
        end_us=record_end_us(record),
        quantity=usage.quantity,
        roaming=usage.roaming,
        on_net=usage.on_net or parties.on_net,
        origin=record.unique_id,
        source=source,
    )
    parties.write_to(cdr)
    return cdr
