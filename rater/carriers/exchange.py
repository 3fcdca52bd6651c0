"""The `[[exchange_rate]]` tables of the settings, and converting by them."""

from collections.abc import Iterable
from datetime import UTC, date
from decimal import Decimal
from fractions import Fraction
from typing import Annotated

import msgspec

from rater.errors import FieldError, NoPriceError
from rater.units.times import midnight_us, to_datetime

_Currency = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z]{3}$")]
_LIMIT = 10**9


class ExchangeRateSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """One unit of `from` is `rate` units of `to`, from the start of `since` in UTC."""

    source: _Currency = msgspec.field(name="from")
    target: _Currency = msgspec.field(name="to")
    rate: Decimal
    since: date | None = None

    def __post_init__(self) -> None:
        self.source, self.target = self.source.upper(), self.target.upper()
        if self.source == self.target:
            raise ValueError(f"from and to are both {self.source}; give two currencies")
        if not (self.rate.is_finite() and Decimal(1) / _LIMIT <= self.rate <= _LIMIT):
            raise ValueError(f"rate must be what 1 {self.source} is in {self.target}, like 0.92")


class ExchangeRates:
    def __init__(self, tables: Iterable[ExchangeRateSettings]) -> None:
        given: dict[tuple[str, str, int], Fraction] = {}
        for number, table in enumerate(tables, 1):
            key = table.source, table.target, midnight_us(table.since or date.min, UTC)
            if key in given:
                raise FieldError(
                    f"exchange_rate #{number}",
                    f"{table.source} to {table.target} has a rate for that date already. "
                    "Give each its own `since`.",
                )
            given[key] = Fraction(table.rate)
        inverse = {(target, source, since_us): 1 / rate for (source, target, since_us), rate in given.items()}
        self._latest_first: dict[tuple[str, str], list[tuple[int, Fraction]]] = {}
        for (source, target, since_us), rate in sorted((inverse | given).items(), reverse=True):
            self._latest_first.setdefault((source, target), []).append((since_us, rate))

    def rate(self, source: str, target: str, at_us: int) -> Fraction:
        """Raises NoPriceError if there is none for that moment."""
        if source == target:
            return Fraction(1)
        for since_us, rate in self._latest_first.get((source, target), ()):
            if since_us <= at_us:
                return rate
        raise NoPriceError(
            f"the settings have no [[exchange_rate]] from {source} to {target} "
            f"for {to_datetime(at_us).date()}"
        )

    def convert(self, nanos: int, source: str, target: str, at_us: int) -> int:
        """Exact to the nano; half a nano goes up."""
        if source == target or not nanos:
            return nanos
        rate = self.rate(source, target, at_us)
        return (2 * nanos * rate.numerator + rate.denominator) // (2 * rate.denominator)
