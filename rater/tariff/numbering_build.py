"""Turn libphonenumber's metadata into the automaton of `numbering`. Only the compiler imports this."""

import re
from array import array
from collections import Counter
from functools import cache
from typing import Any

from babel import Locale
from phonenumbers import COUNTRY_CODE_TO_REGION_CODE, PhoneMetadata

from rater.tariff.dial_rules import DIAL_CODES
from rater.tariff.digit_graph import DEAD, DigitGraph
from rater.tariff.emergency import COMMON_CRISIS, MORE_CRISIS
from rater.tariff.numbering import KINDS, NO_COUNTRY, SPECIAL_KINDS, Country, NumberingData

# In the order in which libphonenumber tries them. Fixed comes before mobile, so it wins where both fit.
_DESCRIPTIONS = {
    "premium": "premium_rate",
    "toll-free": "toll_free",
    "shared-cost": "shared_cost",
    "voip": "voip",
    "personal": "personal_number",
    "pager": "pager",
    "uan": "uan",
    "voicemail": "voicemail",
    "fixed": "fixed_line",
    "mobile": "mobile",
}


@cache
def build_numbering() -> NumberingData:
    graph = DigitGraph()
    places = [("", "")]
    countries: dict[str, Country] = {}
    world = DEAD
    for calling_code, regions in COUNTRY_CODE_TO_REGION_CODE.items():
        national = DEAD
        for region in regions:
            metadata: Any = PhoneMetadata.metadata_for_region_or_calling_code(calling_code, region)
            numbers = _numbers_of(graph, metadata, first_label=len(places))
            places += [(region, kind) for kind in KINDS]
            if region != NO_COUNTRY:
                countries[region] = _country(graph, metadata, numbers)
            if len(regions) > 1 and metadata.leading_digits:
                numbers = graph.starting_with(numbers, graph.pattern(metadata.leading_digits, graph.end(1)))
            national = graph.union(national, numbers)
        if metadata.national_prefix == "0" and not graph.successors[national][0]:
            # People leave the trunk prefix in, as in +49 0151..., and switches pass it on.
            national = graph.union(national, graph.pattern("0", national))
        world = graph.union(world, graph.pattern(str(calling_code), national))
    return _flatten(graph, world, places, countries)


def _numbers_of(graph: DigitGraph, metadata: Any, first_label: int) -> int:
    numbers = DEAD
    for kind, attribute in _DESCRIPTIONS.items():
        description = getattr(metadata, attribute)
        if description and description.national_number_pattern:
            end = graph.end(first_label + KINDS.index(kind))
            numbers = graph.union(numbers, graph.pattern(description.national_number_pattern, end))
    return numbers


def _short_codes(graph: DigitGraph, description: Any) -> frozenset[str]:
    pattern = description and description.national_number_pattern
    return frozenset(graph.strings(graph.pattern(pattern, graph.end(1))) if pattern else ())


def _free_lines(graph: DigitGraph, short: Any) -> frozenset[str]:
    """The toll-free short codes that every carrier has, without the blocks that are sold or only reserved."""
    free = _short_codes(graph, short and short.toll_free)
    carriers = (short and short.carrier_specific and short.carrier_specific.national_number_pattern) or "$"
    in_block = Counter(code[:-1] for code in free)
    return frozenset(
        code
        for code in free
        if code in COMMON_CRISIS
        or ((len(code) < 4 or in_block[code[:-1]] < 10) and not re.fullmatch(carriers, code))
    )


def _is_bare(form: Any, trunk_prefix: str) -> bool:
    return not trunk_prefix or trunk_prefix not in (form.national_prefix_formatting_rule or "").replace(
        "\\1", ""
    )


def _sharers() -> dict[str, list[str]]:
    sharers = {}
    for calling_code, regions in COUNTRY_CODE_TO_REGION_CODE.items():
        plans = [PhoneMetadata.metadata_for_region_or_calling_code(calling_code, each) for each in regions]
        for kind in SPECIAL_KINDS if len(regions) > 1 else ():
            ranges = {
                region: getattr(plan, _DESCRIPTIONS[kind])
                for region, plan in zip(regions, plans, strict=True)
            }
            ranges = {
                region: each for region, each in ranges.items() if each and each.national_number_pattern
            }
            for region, own in ranges.items():
                alike = [
                    other for other, theirs in ranges.items()
                    if other != region and re.fullmatch(theirs.national_number_pattern, own.example_number)
                ]  # fmt: skip
                # A number that several have is told as the first's.
                if alike and regions.index(region) < regions.index(alike[0]):
                    sharers[f"{region} {kind}"] = alike
    return sharers


def _country(graph: DigitGraph, metadata: Any, numbers: int) -> Country:
    short: Any = PhoneMetadata.short_metadata_for_region(metadata.id)
    emergency = _short_codes(graph, short and short.emergency)
    main: Any = PhoneMetadata.metadata_for_region(COUNTRY_CODE_TO_REGION_CODE[metadata.country_code][0])
    lengths = [
        length
        for description in (metadata.fixed_line, metadata.mobile)
        if description
        for length in description.possible_length or metadata.general_desc.possible_length
    ]
    for_parsing = metadata.national_prefix_for_parsing or ""
    return Country(
        name=Locale("en").territories.get(metadata.id, metadata.id),
        calling_code=str(metadata.country_code),
        international_prefix=metadata.international_prefix or "00",
        trunk_prefix=metadata.national_prefix or "",
        national_prefix="" if for_parsing == metadata.national_prefix else for_parsing,
        transform=metadata.national_prefix_transform_rule or "",
        dial_codes=DIAL_CODES.get(metadata.id) or DIAL_CODES.get(f"+{metadata.country_code}", ""),
        lengths=frozenset(length for length in lengths if length > 0),
        leading_zero=graph.successors[numbers][0] != DEAD,
        emergency=emergency,
        crisis=_free_lines(graph, short).union(MORE_CRISIS.get(metadata.id, ())) - emergency,
        formats=tuple(
            (
                form.leading_digits_pattern[-1] if form.leading_digits_pattern else "",
                form.pattern,
                _is_bare(form, metadata.national_prefix or ""),
            )
            for form in main.number_format
        ),
    )


def _flatten(
    graph: DigitGraph, start: int, places: list[tuple[str, str]], countries: dict[str, Country]
) -> NumberingData:
    @cache
    def reachable(node: int) -> frozenset[int]:
        below = [reachable(successor) for successor in set(graph.successors[node]) if successor]
        return frozenset({graph.labels[node]} - {0}).union(*below)

    def likeliest(node: int) -> int:
        regions = {places[label][0] for label in reachable(node)}
        codes = {countries[region].calling_code if region in countries else "" for region in regions}
        # Labels rise from a calling code's main country to its others, and from fixed to mobile to special.
        return min(reachable(node)) if len(codes) == 1 else 0

    nodes = [DEAD, start]
    states = {DEAD: 0, start: 1}
    steps = array("I")
    for node in nodes:
        for successor in graph.successors[node]:
            if successor not in states:
                states[successor] = len(nodes)
                nodes.append(successor)
            steps.append(states[successor])
    return NumberingData(
        steps=steps.tobytes(),
        ending=array("H", [graph.labels[node] for node in nodes]).tobytes(),
        likeliest=array("H", map(likeliest, nodes)).tobytes(),
        settled=bytes(len(reachable(node)) == 1 for node in nodes),
        places=places,
        countries=countries,
        sharers=_sharers(),
    )
