"""A plan as a checked list of prices. The compiler, `check`, `show` and `diff` all read this."""

import re
from collections import deque
from collections.abc import Iterator
from datetime import UTC, tzinfo
from decimal import Decimal
from itertools import chain
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec

from rater.errors import FieldError, RaterError
from rater.readers.tomlfile import suggest
from rater.tariff import rules
from rater.tariff.bands import build_calendar
from rater.tariff.country_zone import country_zone
from rater.tariff.destinations import Destinations, Target
from rater.tariff.language import Prices, RateSpec, TableSpec, listed
from rater.tariff.markup import marked_up
from rater.tariff.numbering import KINDS
from rater.tariff.rule_build import Layer, RuleBuilder, unit_price
from rater.tariff.rules import Rule
from rater.tariff.sources import Sources
from rater.tariff.tables import read_numbers, read_rates
from rater.tariff.values import located, moment_us, nanos, parse_increment, scaled
from rater.tariff.wording import conditions_text, price_text
from rater.units.times import to_datetime


class PriceLine(msgspec.Struct, gc=False):
    """One rate, or one row of a table."""

    path: Path
    position: int | str  # a table's line, or a key such as "rate #3"
    name: str
    targets: list[Target]
    rule: int
    price: Decimal  # as written, without the markups of its rule
    setup: Decimal
    printed: Decimal | None
    to: str = ""  # as a rate wrote it

    @property
    def origin(self) -> str:
        return f"{self.path}, {'line ' if isinstance(self.position, int) else ''}{self.position}"


class PriceList:
    def __init__(self, sources: Sources, only_counts: bool = False) -> None:
        """With `only_counts`, ranges and zones are counted against the limit, and not expanded."""
        self._is_counted = False
        self.sources = sources
        self.settings = settings = sources.settings
        self.destinations = Destinations(sources, None if only_counts else self._count_all)
        with located(sources.path):
            self._check_settings()
            self.timezone = self._timezone()
            self.zone: tzinfo = UTC if self.timezone == "UTC" else ZoneInfo(self.timezone)
            self.calendar = build_calendar(settings.band, settings.holidays, self.zone)
            self.from_us = 0
            if settings.valid_from is not None:
                self.from_us = moment_us(settings.valid_from, "valid_from", self.zone)
        self._builder = RuleBuilder(sources, self.destinations, self.zone)
        self.rules = self._builder.rules
        self.editions = [(0, settings.edition)]  # each with the moment that it begins
        self._layers: list[tuple[Path, str, Prices, Layer]] = []
        self._find_layers()

    def lines(self) -> Iterator[PriceLine]:
        """Every price, in the order written. Tables are read as it goes."""
        for path, part, prices, layer in self._layers:
            for key, book in (("rate", rules.USUAL_BOOK), ("service_price", rules.SERVICE_BOOK)):
                for number, spec in enumerate(getattr(prices, key), 1):
                    position = f"{part}{key} #{number}"
                    with located(f"{path}, {position}" + (f" ({spec.name})" if spec.name else "")):
                        yield from self._rate_lines(path, position, spec, layer, book)
            for table in prices.table:
                if table.kind in ("rates", "service-prices"):
                    yield from self._table_lines(path.parent / table.file, table, layer)

    def _count_all(self) -> None:
        if not self._is_counted:
            with located("the whole tariff was counted from here, as it is large"):
                counter = PriceList(self.sources, only_counts=True)
                deque(chain(counter.lines(), counter.marked_numbers()), maxlen=0)
            self._is_counted = True

    def conditions(self, line: PriceLine) -> str:
        return conditions_text(self.rules[line.rule], self._builder.roaming_names)

    def price(self, line: PriceLine) -> str:
        rule = self.rules[line.rule]
        return price_text(marked_up(line.price, rule.markups), marked_up(line.setup, rule.markups), rule)

    def marked_numbers(self) -> Iterator[tuple[str, str]]:
        """The keys of ported and own-network numbers, with what a ported one is priced as. The last wins."""
        with located(f"{self.sources.path}, own_network"):
            for number in self.settings.own_network:
                yield from self._own(number, "")
        with located(f"{self.sources.path}, ported"):
            for number, priced_as in self.settings.ported.items():
                yield from self._ported(number, priced_as)
        for path, part, prices, _ in self._layers:
            for table in prices.table:
                if table.kind in ("ported", "own-network"):
                    if part:
                        raise RaterError(
                            f"{path}, {part}table: a {table.kind} table has no date. Use [[table]]."
                        )
                    read = self._ported if table.kind == "ported" else self._own
                    yield from read_numbers(path.parent / table.file, table, read)

    def _own(self, number: str, _: str) -> list[tuple[str, str]]:
        return [(rules.OWN_NETWORK + key, "") for key in self.destinations.prefixes(number, True)]

    def _ported(self, number: str, priced_as: str) -> list[tuple[str, str]]:
        if not priced_as[:1].isalpha():
            priced_as = self.destinations.prefixes(priced_as, True)[0]
        elif not re.fullmatch(rf"[A-Z]{{2}} ({'|'.join(KINDS)})", priced_as):
            raise FieldError("as", f"{priced_as[:40]!r} must be like NL mobile, or a prefix like +31612.")
        else:
            self.destinations.targets(priced_as)
        return [(rules.PORTED + key, priced_as) for key in self.destinations.prefixes(number, True)]

    def _rate_lines(
        self, path: Path, position: str, spec: RateSpec, layer: Layer, book: str
    ) -> list[PriceLine]:
        rule = self._builder.build(spec, layer, book)
        if spec.to is None and not (spec.on_net or spec.direction == "in" or rule.service != "call"):
            raise RaterError('it has no destination. Give `to`, which may be "any".')
        places = listed("any" if spec.to is None else spec.to)
        by_class = self._by_class(
            rule, [target for place in places for target in self.destinations.targets(place)]
        )
        key, price = unit_price(spec)
        setup = spec.setup or spec.per_call or Decimal(0)
        scaled(price, key)
        nanos(setup, "setup")
        name = spec.name or ", ".join(places)[:60]
        rule = msgspec.structs.replace(rule, name=name)
        return [
            PriceLine(
                path,
                position,
                name,
                targets,
                self._builder.add(rule, group),
                price,
                setup,
                spec.printed,
                ", ".join(places),
            )
            for group, targets in (by_class or {"other": []}).items()
        ]

    def _table_lines(self, path: Path, table: TableSpec, layer: Layer) -> Iterator[PriceLine]:
        book = rules.SERVICE_BOOK if table.kind == "service-prices" else rules.USUAL_BOOK
        # By the identity of the row's spec, which is kept so that its id is not used again.
        known: dict[int, tuple[RateSpec, Rule, dict[str, int]]] = {}
        class_of = self.destinations.class_of
        for line, name, targets, spec, price, setup, printed in read_rates(path, table, self.destinations):
            if id(spec) not in known:
                with located(f"{path}, line {line}"):
                    known[id(spec)] = spec, self._builder.build(spec, layer, book), {}
            _, rule, ids = known[id(spec)]
            if len(targets) == 1:
                index = ids.get(class_of(targets[0].key, rule))
                if index is not None:
                    yield PriceLine(path, line, name, targets, index, price, setup, printed)
                    continue
            for group, members in self._by_class(rule, targets).items():
                if group not in ids:
                    ids[group] = self._builder.add(rule, group)
                yield PriceLine(path, line, name, members, ids[group], price, setup, printed)

    def _by_class(self, rule: Rule, targets: list[Target]) -> dict[str, list[Target]]:
        """A rate with no class of its own gets one from each of its destinations."""
        groups: dict[str, list[Target]] = {}
        for target in targets:
            groups.setdefault(self.destinations.class_of(target.key, rule), []).append(target)
        return groups

    def _find_layers(self) -> None:
        for (path, spec), markups in zip(self.sources.files, self.sources.markups, strict=True):
            self._layers.append((path, "", spec, Layer(len(self._layers), 0, rules.NEVER_US, markups)))
            dated = []
            for number, version in enumerate(spec.version, 1):
                with located(f"{path}, version #{number}"):
                    dated.append((moment_us(version.valid_from, "valid_from", self.zone), number, version))
            for from_us, number, version in sorted(dated):
                if version.replace:
                    self._layers = [
                        (
                            file,
                            part,
                            prices,
                            layer._replace(until_us=from_us) if from_us < layer.until_us else layer,
                        )
                        for file, part, prices, layer in self._layers
                    ]
                layer = Layer(len(self._layers), from_us, rules.NEVER_US, markups)
                self._layers.append((path, f"version #{number}, ", version, layer))
                self.editions.append(
                    (from_us, version.edition or str(to_datetime(from_us, self.zone).date()))
                )
        self.editions.sort(key=lambda edition: edition[0])

    def _check_settings(self) -> None:
        settings = self.settings
        if not re.fullmatch("[A-Z]{3}", settings.currency):
            raise FieldError("currency", 'give the ISO code of the prices\' currency, like "EUR".')
        if not settings.vat_percent.is_finite() or not 0 <= settings.vat_percent <= 100:
            raise FieldError("vat_percent", "must be from 0 to 100.")
        parse_increment(settings.increment)
        nanos(settings.minimum, "minimum")
        if settings.area_code and not (settings.country and re.fullmatch("[0-9]{1,6}", settings.area_code)):
            raise FieldError("area_code", 'must be digits, like "08031", and needs the tariff\'s country.')
        for key, numbers in (("emergency", settings.emergency), ("crisis", settings.crisis)):
            for number in numbers:
                if not re.fullmatch("[0-9]{2,15}", number):
                    raise FieldError(key, f'{number[:40]!r} must be digits as dialled, like "112".')
        for at, rule in enumerate(settings.rewrite, 1):
            if not (re.fullmatch(r"\+?[0-9*#]*", rule.prefix) and re.fullmatch(r"\+?[0-9]*", rule.replace)):
                raise FieldError(f"rewrite #{at}", 'prefix and replace must be keys, like "9" and "+31".')
            if not (rule.prefix or rule.length) or 0 < rule.length < len(rule.prefix):
                raise FieldError(f"rewrite #{at}", "give a prefix, or the length of the whole number.")
        for kind in settings.price_as_fixed:
            if kind not in KINDS:
                raise FieldError(
                    "price_as_fixed", f"{kind!r} is not a kind of number. {suggest(kind, KINDS)}"
                )

    def _timezone(self) -> str:
        home = self.destinations.home
        name = self.settings.timezone or (country_zone(self.destinations.region) if home else "")
        if not name and home and self.settings.band:
            raise FieldError("timezone", f'{home.name} has several. Name one, like "Europe/Berlin".')
        try:
            return ZoneInfo(name or "UTC").key
        except (KeyError, ValueError, OSError):
            raise FieldError(
                "timezone", f'{name[:60]!r} is not known. Write it like "Europe/Berlin".'
            ) from None
