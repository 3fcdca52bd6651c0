"""What a user can say about a deck."""

from decimal import Decimal

import msgspec

from rater.readers.sheets.options import DETECT, ReadOptions

DEFAULT_INCREMENT = "60/60"


class DeckOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Empty means not given."""

    currency: str = ""
    fallback_currency: str = ""  # if the deck names none
    name: str = ""
    country: str = ""  # where national numbers are dialled
    timezone: str = ""
    country_code: str = ""  # goes before each prefix
    increment: str = ""  # for rows that have none
    price_unit: Decimal | None = None  # 0.01 for cents
    places: int | None = None
    rounding: str = "half-up"
    valid_from: str = ""  # for rows that have no date
    dash: str = ""  # "range" or "join": what 31-35 means
    on_conflict: str = ""  # "first", "last", "highest" or "lowest"
    where: dict[str, str] = {}  # column -> the value that a row must have
    destinations: str = ""  # a second file, with names and increments by prefix
    extent: str = ""  # of an update: "full" or "amendment"
    skip_rejected: bool = False
    force: bool = False
    read: ReadOptions = DETECT
