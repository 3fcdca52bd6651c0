"""Filling a store that is empty, or has gone back in time, from the archive's copy of it."""

import asyncio
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from rater.errors import ConflictError
from rater.ledger.keys import SEEN_SECONDS, account_key, partition_key, partition_of
from rater.ledger.server import Command
from rater.records.binding import REBUILDING, Fault, Finding
from rater.records.streams import ARCHIVE_GROUP
from rater.runtime.runtime import Runtime
from rater.units.times import SECOND_US, now_us

_COMMANDS_AT_ONCE = 1000


@dataclass
class Rebuilt:
    accounts: int = 0
    plans: int = 0
    as_of_us: int = 0  # when the archive last took something from those partitions


async def rebuild(runtime: Runtime) -> Rebuilt:
    """Safe beside a daemon, which takes no step until this is done. If it is cut short, run it again."""
    binding, archive = runtime.exporter.binding, runtime.archive
    finding = await binding.examine()
    if finding.worst is None:
        raise ConflictError("the store lacks nothing that the archive has, so it is left as it is.")
    if finding.worst not in (Fault.EMPTY_STORE, Fault.OLDER_STORE):
        raise ConflictError(f"the store is left as it is: {binding.in_words(finding.worst)}")
    side, partitions = finding.archive, finding.partitions(Fault.EMPTY_STORE, Fault.OLDER_STORE)
    if not any(place.position for place in side.places) and await asyncio.to_thread(
        archive.store_copy.has_records
    ):
        raise ConflictError(
            f"the archive ({archive.name}) has no copy of the accounts, as release 1 kept none. Restore both "
            "from one backup, or start anew with another archive."
        )
    await _send(runtime, [("HSET", partition_key(p, "binding"), "store", REBUILDING) for p in partitions])
    rebuilt = Rebuilt(plans=await runtime.exporter.tariffs.put_back())
    rebuilt.as_of_us = max(side.places[p].at_us for p in partitions)
    for partition in partitions:
        rebuilt.accounts += await _fill(runtime, finding, partition)
    await _mark_recent_calls(runtime)
    for partition in partitions:
        position = side.places[partition].position
        await runtime.exporter.streams.reopen(partition, side.store, ARCHIVE_GROUP + side.identity, position)
    await runtime.ledger.revive()
    await runtime.published.sync()
    return rebuilt


async def _fill(runtime: Runtime, finding: Finding, partition: int) -> int:
    archive = runtime.archive
    # What a store did after it went back rests on balances that are about to be replaced.
    divergence = await runtime.exporter.binding.divergence(finding, partition, only_unarchived=True)
    await asyncio.to_thread(archive.losses.record, divergence.unarchived)
    wallets = await asyncio.to_thread(archive.store_copy.wallets, partition)
    references = await asyncio.to_thread(archive.store_copy.references, partition)
    accounts, opened, seen = (partition_key(partition, name) for name in ("accounts", "open", "seen"))
    present = await runtime.store.run([("SMEMBERS", accounts), ("SMEMBERS", opened)])
    names = {*wallets, *(name.decode() for members in present for name in members)}

    commands: list[Command] = [("DEL", account_key(name)) for name in names]
    commands += [("DEL", key) for key in (accounts, opened, seen)]
    for stream in ("cdrs", "journal", "alerts", "wallets"):
        commands.append(("XTRIM", partition_key(partition, stream), "MAXLEN", 0))
    version = secrets.token_urlsafe(9)
    for name, fields in wallets.items():
        pairs = [word for pair in fields.items() for word in pair]
        commands.append(("HSET", account_key(name), "version", version, *pairs))
        if b"account" in fields:
            commands.append(("SADD", accounts, name))
            commands.append(("XADD", partition_key(partition, "changes"), "*", "account", name))
    commands += [("ZADD", seen, "+inf", reference) for reference in references]
    await _send(runtime, commands)
    return sum(b"account" in fields for fields in wallets.values())


async def _mark_recent_calls(runtime: Runtime) -> None:
    """A daemon does not ask the archive about a call that is this young."""
    after_seq = now_us() - SEEN_SECONDS * SECOND_US
    while page := await asyncio.to_thread(runtime.archive.arrivals, after_seq, _COMMANDS_AT_ONCE):
        now_ms, after_seq = now_us() // 1000, page[-1][0]
        await _send(
            runtime,
            [("ZADD", partition_key(partition_of(cdr.account), "seen"), now_ms, cdr.id) for _, cdr in page],
        )


async def _send(runtime: Runtime, commands: Sequence[Command]) -> None:
    for first in range(0, len(commands), _COMMANDS_AT_ONCE):
        await runtime.store.run(commands[first : first + _COMMANDS_AT_ONCE])
