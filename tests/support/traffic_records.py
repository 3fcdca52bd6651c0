"""The records of a small carrier's calls, with costs and tax, as the ledger streams them."""

import random
import uuid
from collections import Counter

import msgspec

from rater.ledger.entries import ON_USAGE, JournalEntry
from rater.rating.cdr import Cdr, Cost, encode_cdr
from rater.records.intake import Batch
from rater.units.times import SECOND_US

# A destination, its rule, its class, its prefix and how many of a hundred calls go there.
_DESTINATIONS = [
    ("Netherlands mobile", "National mobile", "mobile", "+316", 50),
    ("Netherlands, Amsterdam", "National fixed", "national", "+3120", 25),
    ("Netherlands, Rotterdam", "National fixed", "national", "+3110", 10),
    ("Germany mobile", "Zone 1 mobile", "international", "+49171", 8),
    ("United States", "Zone 2", "international", "+1212", 7),
]


class Traffic:
    def __init__(self, accounts, switch="asterisk", seed=1):
        self._accounts, self._switch, self._chance = accounts, switch, random.Random(seed)
        self._serial, self._entries, self._balances = 1_000_000, Counter(), Counter()

    def call(self, answer_us):
        chance = self._chance
        [(destination, rule, kind, prefix, _)] = chance.choices(
            _DESTINATIONS, [it[4] for it in _DESTINATIONS]
        )
        number = f"{prefix}{chance.randrange(10**8):08}"[: 13 if prefix == "+49171" else 12]
        payer, seconds = chance.randrange(self._accounts), 1 + int(chance.expovariate(1 / 150))
        self._serial += 2
        channel, origin = (f"{answer_us // SECOND_US - 9}.{self._serial - n}" for n in (0, 1))
        if self._switch == "freeswitch":
            channel, origin = (str(uuid.UUID(int=chance.getrandbits(128), version=4)) for _ in "ab")
        nanos, caller = 76_500_000 + seconds * 1_150_000, f"+3185{payer:07}"
        return Cdr(
            id=f"pbx1:{channel}", account=f"customer{payer}", line=str(1001 + chance.randrange(5)),
            plan="/etc/rater/tariffs/business.toml", caller=caller, number=number,
            trunk=chance.choice(["trunk-a", "trunk-b"]), answer_us=answer_us,
            end_us=answer_us + seconds * SECOND_US - chance.randrange(SECOND_US), quantity=seconds,
            billed=seconds, destination=destination, amount_nanos=nanos, currency="EUR", places=4,
            tax_nanos=nanos * 21 // 100, dialled=number.replace("+31", "0").replace("+", "00"),
            payer_caller_id=caller, destination_class=kind, rule=rule, prefix=prefix,
            band=chance.choice(["peak", "off-peak"]), increment="1/1", rounding="half-up to 4 places",
            tariff_version="2026-01#acfaff99", found_by="endpoint", action="dialled", switch="pbx1",
            origin=origin, granted=300,
            cost=Cost(seconds * 210_000, "EUR", 6, seconds, number[:6], "/etc/rater/a.toml", "#1b2c3d4e"),
        )  # fmt: skip

    def batch(self, cdrs):
        """With each call's entries in the journal: its debit, and the tax on that."""
        steps = [
            [
                self._debit(cdr, "usage", cdr.amount_nanos, ""),
                self._debit(cdr, "tax", cdr.tax_nanos, ON_USAGE),
            ]
            for cdr in cdrs
        ]
        return Batch(list(map(encode_cdr, cdrs)), list(map(msgspec.msgpack.encode, steps)))

    def _debit(self, cdr, kind, nanos, note):
        name = cdr.account
        self._entries[name] += 1
        self._balances[name] -= nanos
        at_us = cdr.end_us + 1500
        return JournalEntry(
            name, self._entries[name], at_us, kind, -nanos, self._balances[name], cdr.id, note
        )
