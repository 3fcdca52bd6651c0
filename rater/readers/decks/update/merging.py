"""Applies a deck's rows to the histories of a tariff's codes. Nothing is written here."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from rater.readers.decks.loading import Deck
from rater.readers.decks.options import DeckOptions
from rater.readers.decks.update import history as histories
from rater.readers.decks.update.existing import Existing
from rater.readers.decks.update.history import Cells, Code, Dated, History, differences, in_force, price_of
from rater.readers.decks.update.offers import Offer, completed, given_columns
from rater.tariff.rules import NEVER_US

Kind = Literal["increase", "decrease", "other terms", "new", "ended"]


class Change(NamedTuple):
    code: Code
    from_us: int
    was: Dated | None
    now: Dated | None

    @property
    def name(self) -> str:
        return next((row.cells["name"] for row in (self.now, self.was) if row and "name" in row.cells), "")

    @property
    def kind(self) -> Kind:
        if not (self.was and self.now):
            return "new" if self.now else "ended"
        was, now = self.was.price, self.now.price
        if was.unit is None or now.unit is None:
            return "ended" if now.unit is None else "new"
        if was[:2] == now[:2]:
            return "other terms"
        return "increase" if now[:2] > was[:2] else "decrease"


class Merge:
    def __init__(
        self,
        tariff: Existing,
        deck: Deck,
        offers: Iterable[tuple[Code, Offer]],
        options: DeckOptions,
        now_us: int,
    ) -> None:
        self.tariff, self.deck, self.now_us = tariff, deck, now_us
        self.offers: dict[Code, list[Offer]] = defaultdict(list)
        self.own: dict[Code, History] = {}  # the new histories, of the codes that change
        self.repeated_lines: set[int] = set()  # rows with a price that the tariff had
        self.unknown: list[Code] = []  # deleted, and never in the tariff
        self._others: dict[Code, History] = {}
        self._options = options
        self._given = given_columns(deck)
        self._completed: dict[tuple[int, int], Cells] = {}  # so that a list of prefixes stays one row
        self._collect(list(offers))
        self.latest_us = max((each.from_us or 0 for said in self.offers.values() for each in said), default=0)
        for code, said in self.offers.items():
            self._apply(code, said)

    def _collect(self, offers: list[tuple[Code, Offer]]) -> None:
        """A deletion takes a code's narrower prices along, and one price for all times replaces its bands."""
        is_flat = not any(code.band or code.jurisdiction for code, _ in offers)
        narrower: dict[tuple[str, ...], list[Code]] = defaultdict(list)
        for code in self.tariff.own | self.tariff.others:
            if any(code[2:]):
                narrower[code[:2]].append(code)
            if any(code[3:]):
                narrower[code[:3]].append(code)
        for code, offer in offers:
            self.offers[code].append(offer)
            if offer.cells is None or is_flat:
                for other in narrower.get(code[:3] if offer.cells or code.caller else code[:2], ()):
                    if other != code and all(
                        part in ("", its) for part, its in zip(code, other, strict=True)
                    ):
                        self.offers[other].append(offer._replace(cells=None))

    def before(self, code: Code) -> History:
        return self.tariff.others.get(code, []) + self.tariff.own.get(code, [])

    def after(self, code: Code) -> History:
        others = self._others.get(code, self.tariff.others.get(code, []))
        return others + self.own.get(code, self.tariff.own.get(code, []))

    def _apply(self, code: Code, offers: list[Offer]) -> None:
        old = self.tariff.own.get(code, [])
        history = start = histories.joined(old) if any(code[3:]) else old  # which undoes `split`
        for offer in sorted(offers, key=lambda each: (each.from_us or self.now_us, each.cells is not None)):
            from_us = offer.from_us or self.now_us
            if offer.cells is None or offer.until_us <= from_us:
                if not self.before(code) and len(offers) == 1 and offer.cells is None:
                    self.unknown.append(code)
                end_us = min(from_us, offer.until_us)
                history = self._ended(code, history, end_us, end_us)
            else:
                history = self._priced(code, history, offer, offer.cells, from_us)
        if history is not start and any(differences(old, history)):
            self.own[code] = history

    def _priced(self, code: Code, history: History, offer: Offer, cells: Cells, from_us: int) -> History:
        others = self._others.get(code, self.tariff.others.get(code, []))
        current = in_force(history, from_us) or in_force(others, from_us)
        like = current or next(reversed(history or others), None)
        pair = id(cells), id(like and like.cells)
        if pair not in self._completed:
            self._completed[pair] = self._complete(cells, like.cells if like else {})
        cells = self._completed[pair]
        new = Dated(from_us, offer.until_us, price_of(cells, self.tariff.increment), cells, self.tariff.layer)
        if current and current.price == new.price:
            self.repeated_lines.add(offer.line)
            if new.until_us < current.until_us:
                # Rows that this deck gives an end of their own keep it.
                spans = {
                    (each.from_us, each.until_us) for each in self.offers[code] if each.until_us < NEVER_US
                }
                kept = [row for row in history if row is not current and (row.from_us, row.until_us) in spans]
                rest = [row for row in history if row not in kept]
                return kept + self._ended(code, rest, new.until_us, from_us)
            if new.until_us == current.until_us:
                return history
        # An end that the tariff has stays, unless the deck is newer than it or speaks of ends itself.
        keeps_end = not (
            self._options.extent == "full"
            or "valid_until" in self.deck.fields
            or self.latest_us >= histories.priced_until_us(history, from_us)
        )
        return histories.with_price(history, new, keeps_end)

    def _complete(self, new: Cells, old: Cells) -> Cells:
        increment = self._options.increment
        is_other = increment != self.tariff.increment or "increment" in old
        if increment and is_other and "per_minute" in new and "increment" not in new:
            new = new | {"increment": increment}
        return completed(new, old, self._given)

    def _ended(self, code: Code, history: History, end_us: int, begun_by_us: int) -> History:
        others = self._others.get(code, self.tariff.others.get(code, []))
        if ending := [row for row in others if row.from_us <= begun_by_us and row.until_us > end_us]:
            for row in ending:
                self.tariff.end_rate(code, row, end_us)
            self._others[code] = histories.ended(others, end_us, begun_by_us)
        return histories.ended(history, end_us, begun_by_us)

    def absent(self, among: dict[Code, History], at_us: int) -> list[Code]:
        """The codes that the deck lacks and that outlast `at_us`. A voice deck says nothing of messages."""
        services = {code.service for code in self.offers}
        return [
            code
            for code, history in among.items()
            if code not in self.offers
            and code.service in services
            and any(row.until_us > at_us for row in history)
        ]

    def end(self, codes: list[Code], end_us: int) -> None:
        for code in codes:
            self.own[code] = histories.ended(self.tariff.own[code], end_us, NEVER_US)

    def changes(self) -> Iterator[Change]:
        for code in self.own | self._others:
            for from_us, was, now in differences(self.before(code), self.after(code)):
                yield Change(code, from_us, was, now)

    def histories_to_write(self) -> dict[Code, History]:
        """A later row goes before an earlier one with a band or jurisdiction, so those begin anew with it."""
        written = dict(self.own)
        families: dict[tuple[str, str, str], list[Code]] = defaultdict(list)
        for code in self.tariff.own | self.own:
            families[code[:3]].append(code)
        for family in families.values():
            if len(family) > 1 and any(code in self.own for code in family):
                now = {code: self.own.get(code, self.tariff.own.get(code, [])) for code in family}
                for code, history in now.items():
                    wider = (other for other in family if _narrowness(other) < _narrowness(code))
                    for start_us in sorted({row.from_us for other in wider for row in now[other]}):
                        history = written[code] = histories.split(history, start_us)
        return written


def _narrowness(code: Code) -> tuple[bool, bool]:
    return bool(code.jurisdiction), bool(code.band)
