"""A rate as compiled. Its name and price are in a `Row`; what many rows share is in a `Rule`.

The trie's keys are number prefixes (`+3120`) and short codes (`112`). Other keys begin with a mark.
"""

from decimal import Decimal

import msgspec

ANYWHERE = "@any"  # the catch-all
ABROAD = "abroad"  # stands for a country in a key
NAMED = "@"  # `@BE mobile`, `@BE`: the rate names the country
IN_ZONE = "%"  # the rate names a zone that holds the country
IN_PARENTS_ZONE = "~"  # the rate names a zone that holds the country's parent
PLACE_MARKS = NAMED + IN_ZONE + IN_PARENTS_ZONE
PORTED = "p"  # `p+31612345678`: the row's name is what the number is priced as
OWN_NETWORK = "n"

# A rule is in one book, and the books are searched one at a time.
USUAL_BOOK = ""
ON_NET_BOOK = "on-net"
SERVICE_BOOK = "service"
ADDON_BOOK = "addon "

NEVER_US = 2**62

INCOMING = "incoming"
_OUTGOING_TAGS = frozenset({"call", "sms", "mms", "on-net", "own-network"})


class Row(msgspec.Struct, array_like=True, omit_defaults=True, frozen=True, gc=False):
    name: str
    rule: int
    price: int | str = 0  # its digits, as text if they overflow 64 bits, for `Rule.per` units
    price_places: int = 0
    setup_nanos: int | Decimal = 0  # a markup can leave a part of a nano
    length: int = 0  # the number has exactly this many characters


class Tier(msgspec.Struct, frozen=True):
    after_seconds: int
    per_minute: Decimal
    step_seconds: int


class When(msgspec.Struct, frozen=True, omit_defaults=True):
    """The rarer conditions of a rule."""

    from_us: int = 0
    until_us: int = NEVER_US
    band: str = ""
    callers: frozenset[str] = frozenset()  # keys of prefixes and places
    same_area: bool = False
    on_net: frozenset[str] = frozenset()
    jurisdiction: str = ""


ALWAYS = When()
AT_HOME = frozenset({""})


class Rule(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    name: str = ""  # empty if it is the row's
    destination_class: str
    tags: frozenset[str]

    book: str = USUAL_BOOK
    service: str = "call"
    direction: str = "out"
    visited: frozenset[str] = AT_HOME  # where the caller may be
    when: When | None = None
    layer: int = 0  # rises with each extending file and dated version

    per: int = 60  # the seconds, parts or bytes that the row's price buys
    increment: tuple[int, int] = (1, 1)
    tiers: tuple[Tier, ...] = ()
    grace: int = 0
    minimum_nanos: int | Decimal = 0
    maximum_nanos: int | Decimal | None = None
    surcharge_nanos: int | Decimal = 0
    markups: tuple[Decimal, ...] = ()  # in percent; the prices have them already
    service_price: str = ""
    unpriced: bool = False  # what it matches has no price, and does not fall to a shorter prefix
    if_foreign: int | None = None  # the rule in its place for a number in another country


def with_compounds(tags: frozenset[str], compounds: list[str]) -> frozenset[str]:
    """Adds each tag like `national+on-net` whose parts are all there."""
    return tags.union([compound for compound in compounds if tags.issuperset(compound.split("+"))])


def incoming_tags(tags: frozenset[str], compounds: list[str]) -> frozenset[str]:
    """A bundle or bar on `call` is meant for calls that are made, so such tags count only with `incoming`."""
    asked = [compound for compound in compounds if INCOMING in compound.split("+")]
    parts = frozenset(tag for tag in tags if "+" not in tag) | {INCOMING}
    return with_compounds(parts - _OUTGOING_TAGS, compounds) | (with_compounds(parts, asked) - parts)


def precedence(rule: Rule, length: int) -> tuple[int, ...]:
    """Of the rows under one key, the first in this order that applies is taken."""
    when = rule.when or ALWAYS
    return (
        -rule.layer,
        not when.callers,
        not when.same_area,
        not length,
        len(rule.visited),
        len(when.on_net) or 9,
        -when.from_us,
        not when.jurisdiction,
        not when.band,
        when.until_us,
    )
