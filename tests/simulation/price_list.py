"""The simulation's customers and their prices, and what a call costs by them, worked out with fractions."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

NANOS = 10**9
VAT_PERCENT = 27
POOL_SECONDS = 240
TEXT_PRICE = "0.05"
PACK_SECONDS, PACK_PRICE, PACK_DAYS = 60, "0.25", 7


@dataclass(frozen=True)
class Terms:
    per_minute: str
    increment: str
    setup: str = "0"
    floor: int | None = None  # the lowest that the balance may go
    monthly: str = "10.00"
    gross: bool = False
    bundles: bool = False  # a monthly pool, and packs to buy
    caps: tuple[tuple[str, str], ...] = ()  # amounts and periods

    @property
    def needs_credit(self):
        return self.floor is not None or bool(self.caps)

    def billed(self, seconds):
        first, step = map(int, self.increment.split("/"))
        return seconds and first + max(0, math.ceil(Fraction(seconds - first, step))) * step

    def due_nanos(self, seconds, from_bundles=0):
        paid_seconds = self.billed(seconds) - from_bundles
        exact = paid_seconds and Fraction(self.setup) + Fraction(self.per_minute) * paid_seconds / 60
        return math.ceil(exact * 10**4) * 10**5

    def tariff(self):
        text = f"""
            currency = "EUR"
            timezone = "Europe/Amsterdam"
            places = 4
            rounding = "up"
            vat_percent = {VAT_PERCENT}
            prices_include_vat = {str(self.gross).lower()}
            line_fee.default.monthly = "{self.monthly}"
            [[rate]]
            to = "+31"
            class = "national"
            per_minute = "{self.per_minute}"
            setup = "{self.setup}"
            increment = "{self.increment}"
            [addon.text]
            once = "{TEXT_PRICE}"
            max_units = "any"
            bundle = {{ service = "sms", messages = 1, covers = ["sms"], days = 1 }}
        """
        bundles = f"""
            [bundle.pool]
            minutes = {POOL_SECONDS // 60}
            covers = ["national"]
            order = 1
            [addon.pack]
            once = "{PACK_PRICE}"
            [addon.pack.bundle]
            minutes = {PACK_SECONDS // 60}
            covers = ["national"]
            days = {PACK_DAYS}
            order = 2
        """
        return text + bundles * self.bundles


ACCOUNTS = {
    "by-minute": Terms("0.10", "60/60", floor=0),
    "by-second": Terms("0.069", "1/1", "0.0765", floor=0, gross=True),
    "limited": Terms("0.12", "30/6", "0.01", floor=-5),
    "unlimited": Terms("0.05", "60/1"),
    "bundled": Terms("0.31", "1/1", "0.02", floor=0, bundles=True),
    "capped": Terms("0.11", "30/1", caps=(("0.90", "day"), ("1.50", "month"))),
    # Its cap is counted, and never reached. It has no fee, so a change of plan changes only its calls.
    "rerated": Terms("0.07", "1/1", monthly="0", bundles=True, caps=(("9000", "month"),)),
}
DEARER = replace(ACCOUNTS["rerated"], per_minute="0.09", setup="0.013")


def nanos(amount):
    return int(Fraction(amount) * NANOS)
