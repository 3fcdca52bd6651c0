"""Turns what a rate says in `to` and `roaming` into keys of the trie and sets of countries."""

import re
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

import msgspec

from rater.errors import RaterError
from rater.readers.tomlfile import suggest
from rater.tariff import rules
from rater.tariff.numbering import KINDS, PARENTS, SPECIAL_KINDS, Country, Numbering, NumberingData, nation
from rater.tariff.ranges import MAX_IN_TARIFF, MAX_RANGE, RangeBudget
from rater.tariff.rules import Rule
from rater.tariff.sources import Sources
from rater.tariff.values import located

_MAX_ZONE_DEPTH = 50
BY_COUNTRY = "by country"  # national or international, as each number turns out
NATIONAL_ANYWHERE = "national anywhere"  # given that class, though it matches foreign numbers too
SATELLITE_CODES = ("+870", "+881", "+882")
# Networks that a phone can visit but that are in no country, under codes that ISO 3166 leaves free.
VISITED_ONLY = {"XA": "aircraft", "XM": "ships", "XS": "satellites"}

_NUMBER = re.compile(r"(=?)(\+?)([*#]?[0-9]{0,20})(?:-\+?([0-9]{1,20}))?(x{0,15})(\*?)")
_RESERVED = {"any", "home", rules.ABROAD}


class Target(msgspec.Struct, frozen=True, gc=False):
    key: str
    length: int = 0
    name: str = ""  # of a country that was reached through a zone


class Zone(NamedTuple):
    countries: dict[str, Literal["%", "~"]]  # with the mark of their keys
    numbers: list[Target]


def range_prefixes(first: str, last: str, budget: RangeBudget) -> range:
    """Every prefix from `first` to `last`. A shorter `last` replaces the final digits, as in 19540-4."""
    last = first[: -len(last)] + last
    if len(last) != len(first) or not first.isdigit() or not 0 <= int(last) - int(first) < MAX_RANGE:
        raise RaterError(
            f"{first}-{last} is not a range. Its ends must be equally long, rising, and at most "
            f"{MAX_RANGE:,} apart. Write a single number without dashes."
        )
    budget.spend(int(last) - int(first), f"{first}-{last}")
    return range(int(first), int(last) + 1)


class Destinations:
    def __init__(self, sources: Sources, count_all: Callable[[], None] | None) -> None:
        """With no `count_all`, this is the pass that counts: a range or zone gives only its first number."""
        self._budget = RangeBudget(count_all=count_all) if count_all else RangeBudget(MAX_IN_TARIFF)
        self._most = None if count_all else 1
        self._zone_sizes: dict[str, int] = {}
        self._sources = sources
        self._members = sources.settings.zones
        self._zones: dict[str, Zone | None] = {}
        self.region = sources.settings.country.upper()
        self.home: Country | None = None
        self.has_places = False
        self.has_lengths = False
        self.reads_callers = False
        if self.region:
            self.home = self.numbering.countries.get(self.region)
            if self.home is None:
                raise RaterError(
                    f"{sources.path}, country: {self.region!r} is not a country. Write an ISO code like NL."
                )
        self._open_zones = 0
        self._placed: dict[int, set[str]] = {}
        self._classes: dict[str, str] = {}
        self._home_code = f"+{self.home.calling_code}" if self.home else ""
        self._shares_code = bool(self.home) and any(
            f"+{country.calling_code}" == self._home_code and nation(region) != nation(self.region)
            for region, country in self.numbering.countries.items()
        )
        for name in self._members:
            path = next(path for path, spec in reversed(sources.files) if name in spec.zones)
            with located(f"{path}, zones, {name}"):
                self._zone(name)

    @cached_property
    def numbering(self) -> NumberingData:
        from rater.tariff.numbering_build import build_numbering

        return build_numbering()

    @cached_property
    def plans(self) -> Numbering:
        return Numbering(self.numbering)

    @property
    def needs_numbering(self) -> bool:
        return self.has_places or self.reads_callers or self.home is not None

    def targets(self, text: str) -> list[Target]:
        text = " ".join(text.split())
        if text == "any":
            return [Target(rules.ANYWHERE)]
        if text not in self._members and (numbers := self.numbers(text)):
            return numbers
        subject, _, kind = text.rpartition(" ")
        if text in self._members or kind not in (*KINDS, "special"):
            subject, kind = text, ""
        kinds = [f" {each}".rstrip() for each in (SPECIAL_KINDS if kind == "special" else [kind])]
        if subject not in self._members:
            self.has_places = True
            country = subject if subject == rules.ABROAD else self._country(subject)
            return [Target(f"{rules.NAMED}{country}{each}") for each in kinds]
        zone = self._zone(subject)
        if kind and zone.numbers:
            raise RaterError(
                f"{subject!r} holds numbers, which are not {kind}. Give them a rate of their own."
            )
        self.has_places |= bool(zone.countries)
        size = self._zone_sizes[subject] + len(zone.countries) * len(kinds)
        self._budget.spend(size, subject, "uses of zones")
        return zone.numbers[: self._most] + [
            Target(f"{mark}{country}{each}", 0, f"{self.numbering.countries[country].name} {kind}".rstrip())
            for country, mark in zone.countries.items()
            if country not in VISITED_ONLY
            for each in kinds
        ]

    def numbers(self, text: str, international: bool = False) -> list[Target]:
        """A prefix, number, range or short code, or nothing if the text is none of them."""
        found = _NUMBER.fullmatch(re.sub(r"\(0\)|[\s()]", "", text))
        if not found or not (found[2] or found[3]):
            return []
        exact, plus, first, last, anything, star = found.groups()
        self.has_lengths |= bool(exact or anything)
        targets = []
        span = range_prefixes(first, last, self._budget)[: self._most] if last else ()
        for digits in [str(number).zfill(len(first)) for number in span] if last else [first]:
            key = f"+{digits}" if plus else self._as_dialled(digits, international)
            fixed_length = exact or anything or not (key[0] == "+" or star)
            targets.append(Target(key, len(key) + len(anything) if fixed_length else 0))
        return targets

    def prefixes(self, text: str, international: bool = False) -> list[str]:
        keys = [target.key for target in self.numbers(text, international)]
        if not keys or keys[0][0] != "+":
            raise RaterError(f"{text[:40]!r} is not a number or prefix. Write it like +3120 or 3120-3129.")
        return keys

    def callers(self, text: str) -> list[str]:
        """The keys of a rate's `caller`: prefixes, or places as in `to`."""
        self.reads_callers = True
        if text not in self._members and not text.strip()[:1].isalpha():
            return self.prefixes(text, True)
        has_places = self.has_places  # which is about the numbers that are called
        keys = [target.key for target in self.targets(text)]
        self.has_places = has_places
        if any(key == rules.ANYWHERE or key[0] not in f"+{rules.PLACE_MARKS}" for key in keys):
            raise RaterError(f"{text[:40]!r} cannot be a caller. Write it like +3120, BR or BR mobile.")
        return keys

    def visited(self, places: list[str]) -> frozenset[str]:
        countries: set[str] = set()
        for place in places:
            if place == "home":
                countries.add("")
            else:
                countries |= self._countries_of(place).keys()
        return frozenset("" if country == self.region else country for country in countries)

    def class_of(self, key: str, rule: Rule) -> str:
        """A rate's class for one of its keys. A prefix is `national` only where the real country is ours."""
        given = rule.destination_class
        if key[0] == "+" and self.home and given in ("", "national") and key.startswith(self._home_code):
            if not self._shares_code or rule.direction == "in":
                return "national"
            by_start = self._class_by_country(key[:5])  # which nearly always tells, and is remembered
            return by_start if by_start != BY_COUNTRY else self._class_by_country(key)
        if given == "national" and self.home and key in (rules.ANYWHERE, "+"):
            return NATIONAL_ANYWHERE
        if given:
            return given
        if key == rules.ANYWHERE:
            return "other"
        if key[0] == "+":
            return "satellite" if key.startswith(SATELLITE_CODES) else "international"
        if key[0] in rules.PLACE_MARKS:
            shared = self.region in self.numbering.sharers.get(key[1:], ())
            if key[1:3] == self.region and self._shares_code:
                return BY_COUNTRY  # it also prices the dependencies
            return "national" if key[1:3] == self.region or shared else "international"
        return "service"

    def _class_by_country(self, key: str) -> str:
        if key not in self._classes:
            places = self.plans.places_under(key) or {self.plans.place(key)[0]}
            at_home = {self.plans.is_national(place, self.region) for place in places}
            self._classes[key] = (
                BY_COUNTRY if len(at_home) > 1 else "national" if True in at_home else "international"
            )
        return self._classes[key]

    def _as_dialled(self, digits: str, international: bool) -> str:
        home = self.home
        if digits[0] in "*#":
            return digits
        if digits.startswith("00"):
            return f"+{digits[2:]}"
        if digits[0] != "0":
            return f"+{digits}" if international or not home else digits
        if home and (home.trunk_prefix == "0" or home.leading_zero):
            return f"+{home.calling_code}{digits.removeprefix(home.trunk_prefix)}"
        raise RaterError(f"{digits} has no country code. Write it like +3120, or set the tariff's country.")

    def _country(self, code: str) -> str:
        if code not in self.numbering.countries:
            zones = f" As for zones: {suggest(code, self._members)}" if self._members else ""
            raise RaterError(
                f"{code[:40]!r} is no country, zone or number. Write it like BE, BE mobile or +3220.{zones}"
            )
        return code

    def _countries_of(self, member: str) -> dict[str, Literal["%", "~"]]:
        if member in self._members:
            return self._zone(member).countries
        if member == rules.ABROAD:
            everywhere = [*self.numbering.countries, *VISITED_ONLY]
            return {country: "%" for country in everywhere if country != self.region}
        return {member if member in VISITED_ONLY else self._country(member): "%"}

    def _zone(self, name: str) -> Zone:
        if name in self._zones:
            if (known := self._zones[name]) is None:
                raise RaterError(f"the zone {name!r} holds itself. Take it out of its own list.")
            return known
        if name in _RESERVED:
            raise RaterError(f"{name!r} already has a meaning. Give the zone another name.")
        if self._open_zones >= _MAX_ZONE_DEPTH:
            raise RaterError(
                f"zones lie over the limit of {_MAX_ZONE_DEPTH} deep in each other, at {name!r}."
            )
        self._zones[name] = None
        self._open_zones += 1
        zone = Zone({}, [])
        left_out: set[str] = set()
        size = 0
        for member in self._members[name]:
            spent = self._budget.spent
            if member in self._members:
                inner = self._zone(member)
                size += self._zone_sizes[member]
                self._budget.spend(self._zone_sizes[member], member, "uses of zones")
                zone.numbers.extend(inner.numbers[: self._most])
            elif numbers := self.numbers(member):
                size += 1 + self._budget.spent - spent
                zone.numbers.extend(numbers)
                continue
            if member.startswith("not "):
                left_out |= self._countries_of(member.removeprefix("not ")).keys()
            else:
                zone.countries.update(self._countries_of(member))
        placed = self._placed_beside(name)
        for dependency, parent in PARENTS.items():
            if parent in self._members[name] and dependency not in placed:
                zone.countries.setdefault(dependency, "~")
        for country in left_out:
            zone.countries.pop(country, None)
        self._zones[name], self._zone_sizes[name] = zone, size
        self._open_zones -= 1
        return zone

    def _placed_beside(self, name: str) -> set[str]:
        """What is named by the zones that were first defined in the same file as this one."""
        family = next(spec.zones for _, spec in self._sources.files if name in spec.zones)
        if id(family) not in self._placed:
            self._placed[id(family)] = {member for zone in family for member in self._members[zone]}
        return self._placed[id(family)]
