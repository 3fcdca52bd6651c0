"""Which row prices each destination, where a deck has it more than once."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

import msgspec

from rater.errors import RaterError
from rater.readers.decks.rates import BLOCKED, Rate

MAX_CLAIMS = 10_000_000  # prefixes times caller prefixes
MAX_MULTIPLIED = 2_000_000


class Loss(msgspec.Struct):
    """What a rate had to leave to others."""

    pairs: set[tuple[str, str]] = msgspec.field(default_factory=set)  # caller and target
    repeat: tuple[str, Rate] | None = None  # the first target that another row has at the same price
    conflict: tuple[str, Rate] | None = None  # and the first at another price


def _worth(rate: Rate) -> tuple[Decimal, Decimal]:
    return Decimal("Infinity" if rate.price == BLOCKED else rate.price), Decimal(rate.terms.setup or 0)


class Claims:
    def __init__(self, on_conflict: str = "") -> None:
        self._on_conflict = on_conflict
        self._owners: dict[tuple[object, ...], dict[str, Rate]] = {}
        self._losses: dict[int, Loss] = {}
        self._count = self._multiplied = 0
        self.rates: list[Rate] = []

    def _beats(self, rate: Rate, owner: Rate) -> bool:
        if self._on_conflict in ("highest", "lowest") and _worth(rate) != _worth(owner):
            return (_worth(rate) > _worth(owner)) == (self._on_conflict == "highest")
        return self._on_conflict == "last"

    def add(self, rate: Rate) -> None:
        self.rates.append(rate)
        terms = rate.terms
        self._count += len(rate.targets) * (len(rate.callers) or 1)
        # Two lists in one short row can stand for millions of pairs.
        self._multiplied += max(0, (len(rate.targets) - 1) * (len(rate.callers) - 1))
        if self._multiplied > MAX_MULTIPLIED:
            raise RaterError(
                f"The deck passes the limit of {MAX_MULTIPLIED:,} pairs of listed callers and prefixes "
                f"at line {rate.line}. Split it."
            )
        if self._count > MAX_CLAIMS:
            raise RaterError(
                f"The deck passes the limit of {MAX_CLAIMS:,} prefixes at line {rate.line}. Split it."
            )
        for caller in rate.callers or ("",):
            key = terms.service, terms.valid_from, terms.band, terms.jurisdiction, caller
            owners = self._owners.get(key) or self._owners.setdefault(key, {})
            for target in rate.targets:
                if (owner := owners.setdefault(target, rate)) is rate:
                    continue
                same = (owner.price, owner.terms) == (rate.price, terms)
                winner, loser = (rate, owner) if not same and self._beats(rate, owner) else (owner, rate)
                owners[target] = winner
                loss = self._losses.get(id(loser)) or self._losses.setdefault(id(loser), Loss())
                loss.pairs.add((caller, target))
                if same:
                    loss.repeat = loss.repeat or (target, winner)
                else:
                    loss.conflict = loss.conflict or (target, winner)

    def close(self) -> int:
        """Free the look-up, and tell how many different destinations it held."""
        count = len(set().union(*self._owners.values()))
        self._owners.clear()
        return count

    def loss(self, rate: Rate) -> Loss | None:
        return self._losses.get(id(rate))

    def kept(self, rate: Rate) -> Iterator[tuple[Sequence[str], Sequence[str]]]:
        """The callers and targets that the rate still prices."""
        loss = self._losses.get(id(rate))
        if loss is None:
            yield rate.callers, rate.targets
            return
        groups: dict[tuple[str, ...], list[str]] = {}
        for caller in rate.callers or ("",):
            if targets := tuple(target for target in rate.targets if (caller, target) not in loss.pairs):
                groups.setdefault(targets, []).append(caller)
        yield from ((callers, targets) for targets, callers in groups.items())
