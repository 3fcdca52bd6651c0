"""Pricing archived CDRs again, after a tariff was mended or a missing account was added.

Most of them stay as they are. So each is first tried on a copy of its wallet, and only a change goes through
the ledger.
"""

import asyncio
import copy
from collections.abc import AsyncIterator, Iterator
from itertools import islice
from typing import NamedTuple

import msgspec

from rater.accounts.operating import recorded_correction
from rater.carriers.losses import LossWatch
from rater.charging.correcting import BACK_BILL, recost, rerate
from rater.charging.rules import Rules
from rater.errors import NoPriceError
from rater.ledger.wallet import Wallet
from rater.rating.cdr import Cdr
from rater.rating.parties import Parties
from rater.records.search import CdrFilter
from rater.runtime.runtime import Runtime
from rater.units.times import now_us

_BATCH_CDRS = 200
_TRIED_AT_ONCE = 2000


class Rerated(NamedTuple):
    old: Cdr
    new: Cdr | None  # None if it stays as it is
    problem: str = ""  # why there is no price for it now


async def fresh_batches(runtime: Runtime, cdrs: Iterator[Cdr]) -> AsyncIterator[list[Cdr]]:
    """Each batch as it stands now: a long scan is older than Redis's memory of corrections."""
    while some := await asyncio.to_thread(lambda: [cdr.id for cdr in islice(cdrs, _BATCH_CDRS)]):
        latest = await asyncio.to_thread(runtime.archive.get_many, some)
        yield [latest[cdr_id] for cdr_id in some]


async def rerate_cdrs(
    runtime: Runtime, wanted: CdrFilter, dry_run: bool, costs_only: bool = False
) -> AsyncIterator[Rerated]:
    await runtime.directory.sync()
    await runtime.exporter.drain()
    trial = _Trial(runtime, costs_only)
    cdrs = await asyncio.to_thread(runtime.archive.cdrs, wanted)
    while batch := await asyncio.to_thread(lambda: list(islice(cdrs, _TRIED_AT_ONCE))):
        results, doubtful = await trial.run(batch, dry_run)
        places = iter(doubtful)
        async for fresh in fresh_batches(runtime, (batch[place] for place in doubtful)):
            for result in await asyncio.gather(*(_book(runtime, cdr, costs_only) for cdr in fresh)):
                results[next(places)] = result
        for result in results:
            yield result
    if not dry_run:
        await runtime.exporter.drain()


class _Trial:
    def __init__(self, runtime: Runtime, costs_only: bool) -> None:
        self._runtime, self._costs_only = runtime, costs_only
        self._wallets: dict[str, Wallet] = {}
        self._rules = copy.copy(runtime.rules)
        self._rules.losses = LossWatch()  # or the real correction's loss would be no news

    async def run(self, cdrs: list[Cdr], dry_run: bool) -> tuple[list[Rerated], list[int]]:
        """Gives a result for each CDR, and the places of those that only the ledger can decide.

        A correction may change what its account's later calls take from a bundle, so they are among those.
        """
        runtime, wallets, at_us = self._runtime, self._wallets, now_us()
        facts = [_with_payer(runtime, cdr) for cdr in cdrs]
        payers = [_payer(runtime, each) for each in facts]
        names = list(set(payers) - wallets.keys())
        copies = await asyncio.gather(*(runtime.ledger.do(name, Wallet.copy) for name in names))
        wallets.update(zip(names, copies, strict=True))
        results, doubtful = [], []
        for place, (old, its_facts, name) in enumerate(zip(cdrs, facts, payers, strict=True)):
            if name in wallets:
                result = _price_anew(wallets[name], self._rules, old, its_facts, self._costs_only, at_us)
                if dry_run or result.new is None:
                    results.append(result)
                    continue
                del wallets[name]
            results.append(Rerated(old, None))
            doubtful.append(place)
        return results, doubtful


async def _book(runtime: Runtime, old: Cdr, costs_only: bool) -> Rerated:
    facts, result = _with_payer(runtime, old), Rerated(old, None)

    def step(wallet: Wallet) -> Cdr | None:
        nonlocal result
        result = _price_anew(wallet, runtime.rules, old, facts, costs_only, now_us())
        return result.new

    await runtime.ledger.do(_payer(runtime, facts), recorded_correction("cdr.rerate", old, step))
    return result


def _price_anew(wallet: Wallet, rules: Rules, old: Cdr, facts: Cdr, costs_only: bool, at_us: int) -> Rerated:
    if old.stripped:
        return Rerated(old, None, "their numbers have been stripped")
    new, problem = None, ""
    # A back-billed call is priced by another plan than its account's, on purpose.
    if not costs_only and old.source != BACK_BILL:
        try:
            if not wallet.name:
                raise NoPriceError("no account was found to pay for it")
            new = rerate(wallet, rules, facts, at_us)
        except NoPriceError as error:
            problem = str(error)
    if new is None and rules.costs.plans:
        new = recost(wallet, rules, old, at_us)
    return Rerated(old, new, problem)


def _payer(runtime: Runtime, facts: Cdr) -> str:
    return facts.account if facts.account in runtime.directory.accounts else ""


def _with_payer(runtime: Runtime, cdr: Cdr) -> Cdr:
    """An unrated CDR keeps the account code and endpoint that the switch gave, so the payer can be found."""
    if cdr.amount_nanos is not None:
        return cdr
    account = runtime.directory.accounts.get(cdr.account)
    if account and cdr.line in account.lines:
        return cdr
    given = Parties(
        direction=cdr.direction,
        number=cdr.dialled or cdr.number,
        account_code=cdr.account,
        endpoint=cdr.line,
        payer_number=cdr.payer_number,
        payer_caller_id=cdr.payer_caller_id,
    )
    found = runtime.payers.find(given, cdr.switch, cdr.answer_us)
    if not found.account:
        return cdr
    return msgspec.structs.replace(
        cdr,
        account=found.account,
        line=found.line,
        found_by=found.found_by,
        on_net=found.on_net or cdr.on_net,
    )
