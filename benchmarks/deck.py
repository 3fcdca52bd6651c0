"""The rate deck of the benchmarks, calls to it, and their prices worked out without rater.

Calls are billed by the started minute at six decimals. That needs no rounding, so any engine must agree
to the last digit, and it is the least work for one that prices increment by increment.
"""

import random
import re
from pathlib import Path
from typing import NamedTuple

from rater.errors import RaterError
from rater.readers.sheets.blocks import Problem
from rater.readers.sheets.cells import CellError, parse_phone
from rater.readers.sheets.header import Columns
from rater.readers.sheets.table import open_table

SIZE = 184_215
LONGEST_SECONDS = 280  # within the first slice of credit


class PlannedCall(NamedTuple):
    account: str
    number: str
    seconds: int
    minute_micros: int

    def micros(self, seconds):
        return -(-seconds // 60) * self.minute_micros


class Deck:
    def __init__(self, name, prices):
        self.name = name
        self.prices = prices  # millionths a minute, by prefixes of one length

    @classmethod
    def made_up(cls, size=SIZE):
        """North American exchanges, or blocks of a thousand numbers where those are too few."""
        chance = random.Random(1)
        among = range(1_200_000, 2_000_000) if size < 500_000 else range(12_000_000, 20_000_000)
        # As in carriers' decks, many prefixes share a price.
        rates = [chance.randrange(1000, 90_000) for _ in range(4000)]
        return cls("made up", {str(prefix): chance.choice(rates) for prefix in chance.sample(among, size)})

    @classmethod
    def read(cls, path: Path):
        """A table with the columns NPANXX and Rate, which is the price of a minute."""
        prices = {}
        with open_table(path, Columns({"npanxx": [], "rate": []}, required=["npanxx", "rate"])) as table:
            numbers = table.numbers("rate")
            for record in table.records():
                if isinstance(record, Problem):
                    raise RaterError(record.describe(table.name))
                line, cells = record
                try:
                    exchange = parse_phone(cells["npanxx"], "NPANXX")
                    micros = numbers.decimal(cells["rate"], "rate") * 1_000_000
                    if not re.fullmatch("[0-9]{6}", exchange) or micros < 0 or micros != int(micros):
                        raise CellError("write six digits, and a rate of at most six decimals.")
                except CellError as error:
                    raise RaterError(Problem(line, str(error)).describe(table.name)) from None
                prices.setdefault("1" + exchange, int(micros))
        if not prices:
            raise RaterError(f"{path} has no prices.")
        return cls(path.name, prices)

    def write_plan(self, folder: Path) -> Path:
        with (folder / "deck.csv").open("w") as file:
            file.write("prefix,name,per_minute\n")
            file.writelines(
                f"{prefix},USA {prefix[1:4]},{decimal_text(micros)}\n"
                for prefix, micros in self.prices.items()
            )
        plan = folder / "deck.toml"
        plan.write_text('currency = "USD"\ncountry = "US"\ntimezone = "UTC"\nplaces = 6\n'
                        'increment = "60/60"\n[[table]]\nfile = "deck.csv"\n')  # fmt: skip
        return plan

    def calls(self, count, accounts, seed=2):
        chance = random.Random(seed)
        return [
            PlannedCall(
                chance.choice(accounts),
                f"+{prefix}{chance.randrange(10_000):04}"[:12],
                min(1 + int(chance.expovariate(1 / 110)), LONGEST_SECONDS),
                self.prices[prefix],
            )
            for prefix in chance.choices(list(self.prices), k=count)
        ]


def decimal_text(micros):
    return f"{micros // 1_000_000}.{micros % 1_000_000:06}"


def account_names(count):
    return [f"customer{number}" for number in range(count)]
