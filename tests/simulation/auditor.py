"""Checks a simulation's outcome against what happened on the switch. It uses none of rater's own logic."""

import math
from collections import Counter
from fractions import Fraction

import msgpack

NANOS = 10**9


def due_nanos(terms, seconds):
    """The price list, worked out with fractions."""
    if not seconds:
        return 0
    first, step = map(int, terms["increment"].split("/"))
    billed = first + max(0, math.ceil(Fraction(seconds - first, step))) * step
    exact = Fraction(terms["setup"]) + Fraction(terms["per_minute"]) * billed / 60
    return math.ceil(exact * 10**4) * 10**5


async def read_hashes(redis):
    wallets = {}
    async for key in redis.scan_iter("rater:1:*:account:*"):
        wallets[key.rpartition(b":")[2].decode()] = await redis.hgetall(key)
    return wallets


async def read_streams(redis, name, field):
    found = []
    async for key in redis.scan_iter(f"rater:1:*:{name}"):
        found += [msgpack.unpackb(fields[field]) for _, fields in await redis.xrange(key)]
    return found


async def faults(redis, calls, accounts, paid_nanos, complete):
    """`complete` says that the switch's own CDR file has been fed, so that no call may be missing."""
    wallets, cdrs = await read_hashes(redis), await read_streams(redis, "cdrs", b"cdr")
    entries = [entry for batch in await read_streams(redis, "journal", b"entries") for entry in batch]
    found = [
        f"{key} was emitted {n} times"
        for key, n in Counter((c["id"], c.get("revision")) for c in cdrs).items()
        if n > 1
    ]
    latest = {cdr["id"]: cdr for cdr in sorted(cdrs, key=lambda cdr: cdr.get("revision", 0))}

    by_caller = {}
    for cdr in latest.values():
        by_caller.setdefault(cdr["origin"], []).append(cdr)
    for call in calls:
        own = by_caller.pop(call.origin, [])
        if len(own) > bool(call.answered_us) or (complete and call.answered_us and not own):
            found.append(f"{call} has {len(own)} CDRs")
        for cdr in own:
            found += _cdr_faults(call, cdr, accounts[call.account], complete)
    found += [f"{cdrs[0]['id']} is no call's CDR" for cdrs in by_caller.values()]

    for name, terms in accounts.items():
        balance = int(wallets[name].get(b"n:balance", 0))
        own = [cdr for cdr in latest.values() if cdr["account"] == name]
        if balance != paid_nanos[name] - sum(cdr["amount_nanos"] for cdr in own):
            found.append(f"{name}: the balance is not the payments less the CDRs")
        if balance != sum(entry[4] for entry in entries if entry[0] == name):
            found.append(f"{name}: the balance is not the sum of the journal")
        if any(field.startswith(b"h:") for field in wallets[name]):
            found.append(f"{name}: a reservation has leaked")
        if terms["floor"] is not None:
            # A call that only the file reveals was never seen answered, and is owed whatever the balance.
            unseen = sum(cdr["amount_nanos"] for cdr in own if cdr.get("source") == "file")
            lowest = min(entry[5] for entry in entries if entry[0] == name)
            if lowest + unseen < terms["floor"] * NANOS:
                first = min(
                    (e for e in entries if e[0] == name and e[5] < terms["floor"] * NANOS), key=lambda e: e[1]
                )
                found.append(f"{name}: overdrawn to {lowest}, first by {latest.get(first[6])}")
    return found


def _cdr_faults(call, cdr, terms, complete):
    seconds = math.ceil((call.ended_us - call.answered_us) / 10**6)
    if cdr["account"] != call.account:
        yield f"{call} is charged to {cdr['account']}"
    charged = cdr["quantity"] - cdr.get("waived", 0)
    if cdr["amount_nanos"] != due_nanos(terms, charged):
        yield f"{cdr} has a wrong amount"
    if cdr.get("estimated"):
        if complete:
            yield f"{cdr} is still an estimate"
    elif cdr["quantity"] > seconds:
        yield f"{call} is charged for {cdr['quantity']} s"
    elif charged < seconds - 2 and (terms["floor"] is None or not cdr.get("revision")):
        # Only the correction of an estimate may fall short, where the credit has been used since.
        yield f"{call} ran {seconds - charged} s unpaid: {cdr}"
