"""What the store holds after a run, read with none of rater's code, and the checks on every balance."""

from collections import Counter
from datetime import datetime
from zoneinfo import ZoneInfo

import msgpack

from tests.simulation.price_list import ACCOUNTS, NANOS

ZONE = ZoneInfo("Europe/Amsterdam")
_ENTRY_FIELDS = ("account", "seq", "at_us", "kind", "amount_nanos", "balance_nanos", "reference")


def day_of(moment_us):
    return str(datetime.fromtimestamp(moment_us // 10**6, ZONE).date())


class Books:
    """`final` says that every step has finished, so that nothing may be missing or estimated any more."""

    def __init__(self, wallets, revisions, entries, final):
        self.wallets, self.revisions, self.final = wallets, revisions, final
        self.entries = [dict(zip(_ENTRY_FIELDS, entry, strict=False)) for entry in entries]
        self.cdrs = {cdr["id"]: cdr for cdr in sorted(revisions, key=lambda cdr: cdr.get("revision", 0))}

    @classmethod
    async def read(cls, redis, final):
        async def keys(pattern):
            return sorted(await redis.keys(f"rater:1:*:{pattern}"))

        async def stream(name, field):
            rows = [row for key in await keys(name) for row in await redis.xrange(key)]
            return [msgpack.unpackb(fields[field]) for _, fields in rows]

        wallets = {
            key.rpartition(b":")[2].decode(): await redis.hgetall(key) for key in await keys("account:*")
        }
        entries = [entry for batch in await stream("journal", b"entries") for entry in batch]
        return cls(wallets, await stream("cdrs", b"cdr"), entries, final)

    def cdrs_of(self, account):
        """Each in its latest revision."""
        return [cdr for cdr in self.cdrs.values() if cdr.get("account") == account]

    def journal(self, account, *kinds):
        return [e for e in self.entries if e["account"] == account and (not kinds or e["kind"] in kinds)]

    def counter(self, account, name):
        return int(self.wallets[account].get(f"n:{name}".encode(), 0))


def balance_faults(books, booked_nanos):
    """`booked_nanos` is what the steps have put on each balance, other than usage."""
    for key, times in Counter((cdr["id"], cdr.get("revision")) for cdr in books.revisions).items():
        if times > 1:
            yield f"{key} was emitted {times} times"
    for name, terms in ACCOUNTS.items():
        balance, cdrs, journal = books.counter(name, "balance"), books.cdrs_of(name), books.journal(name)
        if balance != booked_nanos[name] - sum(cdr["amount_nanos"] for cdr in cdrs):
            yield f"{name}: the balance is not the payments less the purchases and the CDRs"
        if balance != sum(entry["amount_nanos"] for entry in journal):
            yield f"{name}: the balance is not the sum of the journal"
        if any(field.startswith(b"h:") for field in books.wallets[name]):
            yield f"{name}: a reservation has leaked"
        for entry in journal if terms.floor is not None else ():
            cdr = books.cdrs.get(entry["reference"], {})
            if (
                entry["amount_nanos"] < 0
                and entry["balance_nanos"] < terms.floor * NANOS
                and was_reserved(cdr)
            ):
                yield f"{name}: overdrawn by {entry}, for {cdr}"


def was_reserved(cdr):
    """A call that only the switch's file reveals was never seen answered, and is owed whatever the limits."""
    reported_late = cdr.get("source") == "api" and cdr.get("revision")
    return cdr.get("source") != "file" and not reported_late


def charged_seconds(cdr):
    return cdr["quantity"] - cdr.get("waived", 0)


def call_faults(books, call, cdrs):
    """Compares a call, as it really went, with the CDRs that name it."""
    if len(cdrs) > bool(call.answered_us) or (books.final and call.answered_us and not cdrs):
        yield f"{call} has {len(cdrs)} CDRs"
    seconds = -((call.answered_us - call.ended_us) // 10**6)
    for cdr in cdrs:
        # Only the correction of an estimate may fall short, where the credit has been used since.
        may_fall_short = cdr.get("revision") and ACCOUNTS[call.account].needs_credit
        if cdr["account"] != call.account:
            yield f"{call} is charged to {cdr['account']}"
        if cdr.get("estimated"):
            if books.final:
                yield f"{cdr} is still an estimate"
        elif cdr["quantity"] > seconds:
            yield f"{call} is charged for {cdr['quantity']} s"
        elif charged_seconds(cdr) < seconds - 2 and not may_fall_short:
            yield f"{call} ran {seconds - charged_seconds(cdr)} s unpaid: {cdr}"
