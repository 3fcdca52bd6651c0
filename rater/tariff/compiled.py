"""An opened tariff. Its trie and rows stay in the mapped file, and are decoded as they are needed."""

import re
from collections.abc import Callable
from datetime import UTC, tzinfo
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import marisa_trie
import msgspec

from rater.tariff import rules
from rater.tariff.dial_rules import Rewriter
from rater.tariff.freshness import compiler_fingerprint, fingerprint
from rater.tariff.image import BadImageError, Header, map_image
from rater.tariff.numbering import NO_COUNTRY, PARENTS, Country, Numbering, NumberingData
from rater.tariff.rules import Row, Rule
from rater.units.money import PLACES

_MAX_DECODED_RULES = 10_000

_decode_rows = msgspec.msgpack.Decoder(list[Row]).decode
_decode_rule = msgspec.msgpack.Decoder(Rule).decode


class _Rules(dict[int, Rule]):
    def __init__(self, offsets: memoryview, data: memoryview, compound_tags: list[str]) -> None:
        self._compound_tags = compound_tags
        self._offsets = offsets.cast("I")
        self._data = data

    def __missing__(self, index: int) -> Rule:
        if len(self) >= _MAX_DECODED_RULES:
            self.clear()
        rule = _decode_rule(self._data[self._offsets[index] : self._offsets[index + 1]])
        rule = self[index] = msgspec.structs.replace(
            rule, tags=rules.with_compounds(rule.tags, self._compound_tags)
        )
        return rule


class _PlainRules(dict[int, Rule | None]):
    """The rules that price any call out from home, with no more to look up; None for the others."""

    def __init__(self, all_rules: dict[int, Rule]) -> None:
        self._all = all_rules

    def __missing__(self, index: int) -> Rule | None:
        if len(self) >= _MAX_DECODED_RULES:
            self.clear()
        rule = self._all[index]
        usual = (rule.book, rule.service, rule.direction) == (rules.USUAL_BOOK, "call", "out")
        plain = usual and "" in rule.visited and not (rule.when or rule.service_price or rule.unpriced)
        found = self[index] = rule if plain and rule.if_foreign is None else None
        return found


def _plain_forms(
    header: Header, home: Country | None, stray_zeros: tuple[str, ...]
) -> list[Callable[[str], object]]:
    """Tests for the forms that nearly all numbers have, which need no rule: +E.164, and 0 before it."""
    special = {
        *stray_zeros,
        *(rule.prefix[:5] for rule in header.rewrites),
        *(form for form in header.emergency_forms if len(form) > 8 and (form[0] != "+" or len(form) > 10)),
    }
    plus, zero = (
        "|".join(re.escape(start) for start in sorted(special) if start[:1] in first) for first in "+0"
    )
    national = "(?!)"
    is_usual = home and (home.trunk_prefix, home.international_prefix, home.national_prefix) == (
        "0",
        "00",
        "",
    )
    if home and is_usual and not home.leading_zero and not any(not rule.prefix for rule in header.rewrites):
        national = f"(?!{'|'.join(filter(None, ['00', zero, home.dial_codes]))})0[0-9]{{8,15}}"
    return [re.compile(rf"(?!{plus})\+[0-9]{{10,15}}").fullmatch, re.compile(national).fullmatch]


class Tariff:
    def __init__(self, path: Path) -> None:
        sections, self._rows = map_image(path)
        self._sections = sections  # the trie points into them
        try:
            self.header = header = msgspec.msgpack.decode(sections.header, type=Header)
        except msgspec.DecodeError:
            raise BadImageError(path) from None
        if header.compiler != compiler_fingerprint():
            raise BadImageError(path)

        self.name = header.plan
        self.title = header.title
        self.currency = header.currency
        self.places = header.places
        self.rounding = header.rounding
        self.rounding_text = f"{header.rounding} to {header.places} places"
        self.smallest_nanos: int = 10 ** (PLACES - header.places)
        self.vat_percent = Fraction(header.vat_percent)
        self.prices_include_vat = header.prices_include_vat
        self.country = header.country
        self.zone: tzinfo = UTC if header.timezone == "UTC" else ZoneInfo(header.timezone)
        self.terms = header.terms
        self.tags = header.tags
        self.emergency = header.emergency
        self.crisis = header.crisis - header.priced_crisis  # free, and passed like emergency numbers
        self.emergency_forms = header.emergency_forms

        self.numbering = None
        if sections.numbering:
            self.numbering = Numbering(msgspec.msgpack.decode(sections.numbering, type=NumberingData))
        self.home = home = self.numbering.countries.get(header.country) if self.numbering else None
        self.rewrite = Rewriter(header.rewrites) if header.rewrites else None
        self.dial_code = re.compile(home.dial_codes).match if home and home.dial_codes else None
        self.national_prefix = (
            re.compile(home.national_prefix).match if home and home.national_prefix else None
        )
        # How a number begins if a prefix was left in behind the + or the home country's code.
        self.stray_zeros = ("+0", f"+{home.calling_code}0") if home and home.trunk_prefix == "0" else ("+0",)

        self.home_code = f"+{home.calling_code}" if home else ""
        self.is_plain_e164, self.is_plain_national = _plain_forms(header, home, self.stray_zeros)

        self._trie = marisa_trie.Trie().map(sections.trie)
        self.keys_along = self._trie.iter_prefixes_with_ids  # shortest first
        self.rules: dict[int, Rule] = _Rules(sections.rule_offsets, sections.rules, header.compound_tags)
        self.plain_rules: dict[int, Rule | None] = _PlainRules(self.rules)
        self._row_offsets = sections.row_offsets.cast("I")
        self.catch_all = self.rows_of(rules.ANYWHERE)
        self._place_rows: dict[tuple[str, str], list[Row]] = {}
        self._versions = [
            (start, f"{name} #{header.digest}".strip()) for start, name in header.editions[::-1]
        ]

    @property
    def zone_warning(self) -> str:
        if not (self.home and self.header.zone_is_assumed):
            return ""
        return f"{self.home.name} has several time zones and the tariff names none, so months are cut in UTC"

    def is_current(self) -> bool:
        return all(fingerprint(path) == known for path, known in self.header.fingerprints.items())

    def version_at(self, moment_us: int) -> str:
        """The edition in force, and a digest of the files that it was compiled from."""
        for start_us, version in self._versions:
            if start_us <= moment_us:
                return version
        return self._versions[-1][1]

    def rows(self, key_index: int) -> list[Row]:
        offsets = self._row_offsets
        return _decode_rows(self._rows[offsets[key_index] : offsets[key_index + 1]])

    def prefixes(self) -> list[str]:
        return list(self._trie.keys("+"))

    def marked(self, mark: str, number: str) -> str | None:
        """What a table of ported or own-network numbers says of the number, if it is in it."""
        keys = [*self.keys_along(mark + number)]
        return self.rows(keys[-1][1])[0].name if keys else None

    def place_rows(self, place: tuple[str, str]) -> list[Row]:
        """The rows that may price a country's kind of number, best first."""
        rows = self._place_rows.get(place)
        if rows is None:
            rows = self._place_rows[place] = self._gather(*place)
        return rows

    def _gather(self, country: str, kind: str) -> list[Row]:
        if country in ("", NO_COUNTRY):
            return []
        sharers = self.numbering.sharers.get(f"{country} {kind}", []) if self.numbering else []
        others = [country, *sharers]
        country = self.country if self.country in sharers else country
        abroad = country != self.country
        own = [rules.NAMED + country, rules.IN_ZONE + country]
        inherited = (
            [rules.NAMED + PARENTS[country], rules.IN_PARENTS_ZONE + country] if country in PARENTS else []
        )
        fixed = [" fixed"] if abroad and kind in self.header.price_as_fixed else []
        rows: list[Row] = []
        # A range that countries share belongs to each of them, and first to ours.
        shared = [rules.NAMED + other for other in others if sharers and other != country]
        for stems in (own, inherited, shared, [rules.NAMED + rules.ABROAD] if abroad else []):
            for kinds in ([f" {kind}"],) if stems is shared else ([f" {kind}", ""], fixed):
                found = [row for stem in stems for each in kinds for row in self.rows_of(stem + each)]
                rows += sorted(found, key=lambda row: -self.rules[row.rule].layer)
        return rows

    def rows_of(self, key: str) -> list[Row]:
        index = self._trie.get(key)
        return [] if index is None else self.rows(index)
