"""Steps on many accounts, most of which have nothing to do.

Each step is first tried on the wallet as it is stored. Only one that changes something is committed, and by a
ledger of its own, as a command's would be: calls share no round with it, and their cache does not fill up.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from itertools import chain
from typing import TypeVar

from rater.ledger.keys import account_key
from rater.ledger.ledger import Ledger, Step
from rater.ledger.wallet import Wallet

T = TypeVar("T")

_READ_AT_ONCE = 50
STEPS_AT_ONCE = 5  # posting fees can take a millisecond


async def visit(ledger: Ledger, names: Iterable[str], step: Step[T]) -> AsyncIterator[T]:
    """Gives the step's result for each account, in order."""
    async for wallets in stored_wallets(ledger, names):
        for result in await do_where_needed(ledger, [(wallet, step) for wallet in wallets]):
            yield result


async def stored_wallets(ledger: Ledger, names: Iterable[str]) -> AsyncIterator[list[Wallet]]:
    """Scratch copies, a batch at a time. An account that the store does not have is left out."""
    async for some in ledger.pace.batches(names, _READ_AT_ONCE):
        if ledger.outage:
            raise ledger.outage.with_traceback(None)
        hashes = await ledger.store.run([("HGETALL", account_key(name)) for name in some])
        wallets = []
        async for name, fields in ledger.pace.each(zip(some, hashes, strict=True)):
            # Only a step notices that the whole store has been emptied.
            wallet = Wallet(name, chain(*fields.items())) if fields else await ledger.do(name, Wallet.copy)
            if wallet.account:
                wallets.append(wallet)
        yield wallets


async def do_where_needed(ledger: Ledger, steps: Sequence[tuple[Wallet, Step[T]]]) -> list[T]:
    """The wallets are from `stored_wallets`."""
    results: dict[str, T] = {}
    needed = []
    async for wallet, step in ledger.pace.each(steps):
        trial = wallet.copy()
        results[wallet.name] = step(trial)
        if trial.alerts or trial.cdrs or _contents(trial) != _contents(wallet):
            needed.append((wallet.name, step))
    async for some in ledger.pace.batches(needed, STEPS_AT_ONCE):
        own = Ledger(ledger.store)
        own.identity = ledger.identity
        done = await asyncio.gather(*(own.do(name, step) for name, step in some))
        results.update(zip((name for name, _ in some), done, strict=True))
        ledger.has_written |= own.has_written
    return list(results.values())


def _contents(wallet: Wallet) -> tuple[object, ...]:
    return wallet.account, wallet.standing, wallet.counters, wallet.reservations
