"""Does the slow work once: a plan's sources in, one compiled file out.

`python -m rater.tariff.compiler PLAN FILE [COPY]` is how the catalog keeps a big compile out of its process.
"""

import gc
import hashlib
import sys
from array import array
from functools import partial
from itertools import accumulate
from pathlib import Path

import marisa_trie
import msgspec

from rater.errors import RaterError
from rater.tariff.dial_rules import Rewrite, french_rewrites
from rater.tariff.emergency import ALWAYS_EMERGENCY, COMMON_CRISIS, prefixed_forms
from rater.tariff.freshness import compiler_fingerprint, fingerprint
from rater.tariff.image import Header, Sections, ServiceCap, write_image
from rater.tariff.language import listed
from rater.tariff.markup import fee_nanos, marked_up
from rater.tariff.price_list import PriceList
from rater.tariff.revision import Copy
from rater.tariff.rules import Row, precedence
from rater.tariff.sources import ON_DISK, Links, load_sources
from rater.tariff.terms_build import all_tags, build_terms, compound_tags
from rater.tariff.values import located, nanos, scaled

_encode = msgspec.msgpack.Encoder().encode


def compile_plan(plan: str, out: Path, links: Links = ON_DISK) -> None:
    # Taken before the files are read, so that an edit during the compile makes the result stale.
    fingerprints = {str(path): fingerprint(path) for path in load_sources(plan, links).paths()}
    prices = PriceList(load_sources(plan, links))
    rows = _rows_by_key(prices)
    marks = set()
    for key, priced_as in prices.marked_numbers():
        rows[key] = [Row(priced_as, 0)]
        marks.add(key[0])
    trie = marisa_trie.Trie(rows, num_tries=1, cache_size=marisa_trie.LARGE_CACHE)
    in_order = [b""] * len(rows)
    for index, encoded in zip(map(trie.key_id, rows), map(_encode, rows.values()), strict=True):
        in_order[index] = encoded
    destinations = prices.destinations
    write_image(
        out,
        Sections(
            memoryview(_encode(_header(prices, rows, fingerprints, frozenset(marks)))),
            memoryview(_encode(destinations.numbering) if destinations.needs_numbering else b""),
            memoryview(trie.tobytes()),
            *_packed(in_order),
            *_packed([_encode(rule) for rule in prices.rules]),
        ),
    )


def _rows_by_key(prices: PriceList) -> dict[str, list[Row]]:
    rows: dict[str, list[Row]] = {}
    for line in prices.lines():
        markups = prices.rules[line.rule].markups
        try:
            digits, places = scaled(line.price, "price")
            if markups:
                digits, places = scaled(marked_up(line.price, markups), "price")
            setup_nanos = fee_nanos(line.setup, "setup", markups) if line.setup else 0
        except RaterError as error:
            raise RaterError(f"{line.origin}: {error}") from None
        price = digits if digits < 2**63 else str(digits)
        for target in line.targets:
            row = Row(target.name or line.name, line.rule, price, places, setup_nanos, target.length)
            rows.setdefault(target.key, []).append(row)
    if not rows:
        raise RaterError(f"{prices.sources.path}: the tariff has no prices. Add a [[rate]] or a [[table]].")
    for rivals in rows.values():
        if len(rivals) > 1:
            rivals.sort(key=lambda row: precedence(prices.rules[row.rule], row.length))
    return rows


def _packed(items: list[bytes]) -> tuple[memoryview, memoryview]:
    offsets = array("I", accumulate(map(len, items), initial=0))
    return memoryview(offsets.tobytes()), memoryview(b"".join(items))


def _names_code(prices: PriceList, rows: dict[str, list[Row]], code: str) -> bool:
    """Whether a rate gives calls to this short code a price."""
    return code[0] != "+" and any(
        row.length in (0, len(code))
        and (rule := prices.rules[row.rule]).service == "call"
        and rule.direction == "out"
        and not rule.unpriced
        and rule.service_price != "required"
        for length in range(1, len(code) + 1)
        for row in rows.get(code[:length], ())
    )


def _header(
    prices: PriceList, rows: dict[str, list[Row]], fingerprints: dict[str, str], marks: frozenset[str]
) -> Header:
    settings, home = prices.settings, prices.destinations.home
    with located(prices.sources.path):
        terms = build_terms(prices)
        service_cap = _service_cap(prices)
    area_code = settings.area_code.removeprefix(home.trunk_prefix) if home else ""
    emergency = ALWAYS_EMERGENCY.union(settings.emergency, home.emergency if home else ())
    crisis = (home.crisis if home else COMMON_CRISIS).union(settings.crisis) - emergency
    numbering = prices.destinations.plans if home else None
    is_priced = partial(_names_code, prices, rows)
    digest = hashlib.sha256()
    for path in prices.sources.paths():
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return Header(
        plan=prices.sources.plan,
        title=settings.name,
        fingerprints=fingerprints,
        compiler=compiler_fingerprint(),
        digest=digest.hexdigest()[:8],
        editions=prices.editions,
        from_us=prices.from_us,
        currency=settings.currency,
        places=settings.places,
        rounding=settings.rounding,
        vat_percent=settings.vat_percent,
        prices_include_vat=settings.prices_include_vat,
        country=prices.destinations.region,
        area_code=area_code,
        rewrites=[Rewrite(rule.prefix, rule.replace, rule.length) for rule in settings.rewrite]
        + french_rewrites(home.calling_code if home else ""),
        emergency=emergency,
        crisis=crisis,
        priced_crisis=frozenset(filter(is_priced, crisis)),
        emergency_forms=prefixed_forms(emergency | crisis, home, numbering, area_code, rows.keys()),
        price_as_fixed=frozenset(settings.price_as_fixed),
        has_places=prices.destinations.has_places,
        has_lengths=prices.destinations.has_lengths,
        marks=marks,
        books=frozenset(rule.book for rule in prices.rules),
        service_cap=service_cap,
        timezone=prices.timezone,
        zone_is_assumed=bool(home) and not settings.timezone and prices.timezone == "UTC",
        calendar=prices.calendar,
        split_bands=settings.band_boundary == "split" and bool(settings.band),
        terms=terms,
        tags=all_tags(prices.rules).union(compound_tags(terms)),
        compound_tags=compound_tags(terms),
    )


def _service_cap(prices: PriceList) -> ServiceCap | None:
    spec = prices.settings.service_cap
    if spec is None or spec.maximum is None:
        return None
    with located("service_cap"):
        scaled(spec.above_per_minute, "above_per_minute")
        keys = [target.key for text in listed(spec.to) for target in prices.destinations.targets(text)]
        return ServiceCap(tuple(keys or [""]), spec.above_per_minute, nanos(spec.maximum, "maximum"))


if __name__ == "__main__":
    gc.disable()  # millions of small lists, none in a cycle
    try:
        compile_plan(sys.argv[1], Path(sys.argv[2]), Copy(Path(sys.argv[3])) if sys.argv[3:] else ON_DISK)
    except RaterError as problem:
        sys.stdout.buffer.write(str(problem).encode(errors="replace"))
        sys.exit(1)
