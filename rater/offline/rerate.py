"""Pricing archived CDRs again, after a tariff was mended or a missing account was added."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from itertools import islice
from typing import NamedTuple

import msgspec

from rater.accounts.operating import recorded_correction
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
    scratch: dict[str, Wallet] = {}

    def payer(facts: Cdr) -> str:
        return facts.account if facts.account in runtime.directory.accounts else ""

    async def run(step: Callable[[Wallet, Rules, Cdr, int], Cdr | None], name: str, cdr: Cdr) -> Cdr | None:
        if dry_run:
            return step(scratch[name], runtime.rules, cdr, now_us())
        return await runtime.ledger.do(
            name,
            recorded_correction("cdr.rerate", cdr, lambda wallet: step(wallet, runtime.rules, cdr, now_us())),
        )

    async def one(old: Cdr, facts: Cdr) -> Rerated:
        if old.stripped:
            return Rerated(old, None, "their numbers have been stripped")
        new, problem = None, ""
        # A back-billed call is priced by another plan than its account's, on purpose.
        if not costs_only and old.source != BACK_BILL:
            try:
                if not payer(facts):
                    raise NoPriceError("no account was found to pay for it")
                new = await run(rerate, facts.account, facts)
            except NoPriceError as error:
                problem = str(error)
        if new is None and runtime.costs.plans:
            new = await run(recost, payer(facts), old)
        return Rerated(old, new, problem)

    async for batch in fresh_batches(runtime, await asyncio.to_thread(runtime.archive.cdrs, wanted)):
        pairs = [(cdr, _with_payer(runtime, cdr)) for cdr in batch]
        for name in {payer(facts) for _, facts in pairs} - scratch.keys() if dry_run else ():
            scratch[name] = await runtime.ledger.do(name, Wallet.copy)
        for result in await asyncio.gather(*(one(*pair) for pair in pairs)):
            yield result
    if not dry_run:
        await runtime.exporter.drain()


def _with_payer(runtime: Runtime, cdr: Cdr) -> Cdr:
    """An unrated CDR keeps the account code and endpoint that the switch gave, so the payer can be found."""
    account = runtime.directory.accounts.get(cdr.account)
    if cdr.amount_nanos is not None or (account and cdr.line in account.lines):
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
