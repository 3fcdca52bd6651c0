"""What carriers call their columns."""

import re

from rater.readers.sheets.cells import mostly, plain, squash
from rater.readers.sheets.header import Columns
from rater.readers.sheets.titles import words

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
JURISDICTION_FIELDS = ("interstate_price", "intrastate_price", "indeterminate_price")
PRICE_FIELDS = ("price", "fixed_price", "mobile_price", "sms_price", *JURISDICTION_FIELDS)

_TITLES = {
    "prefix": [
        "prefixes", "destination prefix", "destination prefixes", "dial prefix", "full code", "npanxx",
        "dial code", "dial codes", "dialing code", "dialling code", "destination code", "destination codes",
        "code", "codes", "e164", "digits", "numbering plan", "breakout", "range", "number range", "lrn",
        "prefix from", "from prefix", "range start", "vorwahl", "vorwahlen", "präfix", "prefiks",
        "kierunkowy", "numer kierunkowy", "kengetal", "npa", "pattern", "number",
    ],
    "prefix_until": ["prefix to", "to prefix", "range end"],
    "country_code": [
        "country prefix", "country dial code", "calling code", "cc", "landcode", "landnummer",
        "landesvorwahl", "ländervorwahl", "kod kraju",
    ],
    "area_code": [
        "area codes", "city code", "city codes", "area", "ndc", "nxx", "network code", "netnummer",
        "ortsvorwahl",
    ],
    "name": [
        "destination name", "destination", "destinations", "description", "target pattern name", "route",
        "breakout name", "bestemming", "omschrijving", "ziel", "bezeichnung", "kierunek", "nazwa", "location",
        "rate center", "region", "zone",
    ],
    "country": ["country name", "land", "kraj", "państwo", "iso", "iso code", "country iso"],
    "kind": ["number type", "line type", "network type", "destination type", "type", "network", "netz"],
    "caller": [
        "caller prefix", "caller prefixes", "origination prefix", "origination prefixes", "origin prefix",
        "origin prefixes", "origin code", "origin codes", "origination", "origin", "source prefix",
        "a prefix", "a number", "cli prefix", "ani prefix",
    ],
    **{field: [] for field in (*PRICE_FIELDS, "next_price", "setup", "minimum_charge", "maximum_charge")},
    "jurisdiction": [],
    "first_increment": [
        "initial increment", "init inc", "first interval", "initial interval", "interval 1", "increment 1",
        "first pulse", "first period", "initial period", "initial", "first", "minimum duration",
        "min duration", "min dur", "min time", "minimum time", "minimum seconds", "min sec", "initblock",
        "mcd", "rate minimum", "minimum", "min",
    ],
    "increment": [
        "next increment", "subsequent increment", "additional increment", "following increment",
        "next interval", "interval n", "increment n", "increment 2", "billing increment",
        "billing increments", "increments", "incr", "inc", "billing interval", "interval", "charge period",
        "billing period", "billing block", "billing", "pulse", "next", "subsequent", "takt", "taktung",
        "taktowanie", "naliczanie", "billing cycle", "rounding", "round",
    ],
    "grace": ["grace time", "grace period", "free seconds", "rate nocharge time"],
    "included": ["included seconds", "included secs", "includedseconds", "seconds included", "included time"],
    "valid_from": [
        "effective date", "effective from", "effective", "eff date", "start date", "date from", "from date",
        "activation date", "ingangsdatum", "geldig vanaf", "gültig ab", "obowiązuje od", "ważne od", "date",
    ],
    "valid_from_time": ["effective time"],
    "valid_until": [
        "valid to", "valid till", "end date", "expiry date", "expiration date", "expires", "effective to",
        "effective until", "date to", "geldig tot", "gültig bis", "obowiązuje do", "ważne do",
    ],
    "status": [
        "rate status", "code status", "change", "change type", "rate change", "change indicator", "indicator",
        "action", "comment", "comments", "remark", "remarks", "note", "notes",
    ],
    "blocked": ["forbidden", "barred"],
    "unit": ["per", "eenheid", "einheit", "jednostka"],
    "currency": ["currency code", "cur", "curr", "ccy", "valuta", "währung", "waluta"],
    "service": ["app"],
    "days": ["weekdays", "day of week", "days of week", "day"],
    "mon": ["monday"], "tue": ["tuesday"], "wed": ["wednesday"], "thu": ["thursday"], "fri": ["friday"],
    "sat": ["saturday"], "sun": ["sunday"],
    "from_time": ["start time", "time from", "start hour", "from hour"],
    "until_time": ["end time", "to time", "time to", "time until", "end hour", "to hour"],
    "band": ["time band", "time of day", "tod", "period"],
}  # fmt: skip

MONEY = r"price|rate|cost|charge|fee|tarie?f|prijs|preis|kosten|gebuhr|entgelt|cena|stawka|oplata|koszt"
_FIRST = "first|1st|init|initial"
_NEXT = "next|sub|subs|subseq|subsequent|add|addl|additional|following"
_TIME = r"dur|duration|secs?|seconds?|time|inc|incr|increments?|interval|block|pulse|period|step"
# Titles too varied to list, by the words in them. The first that fits holds.
_PATTERNS = [
    (re.compile(pattern), meaning)
    for pattern, meaning in (
        (r"\b(old|prev|previous|prior|last|diff\w*|delta|oude?|alter?|stara)\b|%", None),
        (
            r"disconnect|^(?!rate |set ?up|connect).*surcharge$|^(rate|price|billed|charged) per$",
            None,
        ),  # not a call's price
        (r"\beffective\b.*\b(date|from)\b", ("valid_from", 50)),
        (rf"^(?!.*({MONEY}))(?=.*\b({_FIRST}|min|minimum)\b).*\b({_TIME})\b", ("first_increment", 50)),
        (rf"^(?!.*({MONEY}))(?=.*\b({_NEXT}|inc|incr)\b).*\b({_TIME})\b", ("increment", 50)),
        (rf"(?=.*({MONEY})).*\b({_NEXT})\b|^({MONEY}) ?n$|^({_NEXT}) min(ute)?s?$", ("next_price", 0)),
        (rf"^({_FIRST}) (interval|increment|period|min|minute) ({MONEY})$|^({MONEY}) ?1$", ("price", 1)),
        (r"\b(increments?|interval|pulse)\b", ("increment", 50)),
        (rf"^(?!.*({MONEY}))(orig\w*|caller|calling party|a number|cli|ani)\b", ("caller", 50)),
        (rf"(?=.*({MONEY})).*\b(minimum|min(?= ({MONEY})))|mindest", ("minimum_charge", 0)),
        (rf"(?=.*({MONEY})).*\b(maximum|max)\b", ("maximum_charge", 0)),
        (
            r"\bset ?up|\bconn(ect(ion)?)?\b(?! in)|flag ?fall|starttarief|\bper call\b|\bcall (fee|charge)$"
            r"|verbindungs(entgelt|gebuhr)|inicj|^connect(ion)?(charge|fee|cost)$|^rate surcharge$",
            ("setup", 0),
        ),
        (r"\b(sms|messages?|msgs?|segments?)\b|\bper text\b", ("sms_price", 0)),
        (r"\binter ?(state)?\b(?! ?national)", ("interstate_price", 0)),
        (r"\bintra ?(state)?\b(?! (eu|eea)\b)", ("intrastate_price", 0)),
        (r"\b(ij|ind|indet\w*|undeterm\w*|(non|unknown) ?jur\w*)\b", ("indeterminate_price", 0)),
        (r"\b(mobile?|mobiel|mobilfunk|cell(ular)?|wireless|komork\w+)\b", ("mobile_price", 0)),
        (r"\b(fixed|land ?lines?|vast|festnetz|stacjonarn\w+)\b", ("fixed_price", 0)),
        (rf"\b(new|nieuwe?|neuer?|nowa)\b.*({MONEY})", ("price", 0)),
        (
            rf"{MONEY}|\b(per|pro|za) (min|sec)|\bminut|^(eur|usd|gbp|pln|chf|cents?|ct)\b"
            r"|peak\b|^(weekend|evening|night|daytime)|^ppm$|^[€$£]",
            ("price", 1),
        ),
    )
]
_AMOUNT = re.compile(r"\D{0,4}[0-9.,][0-9., ]*([eE][+-]?[0-9]+)?(?![-0-9:])\D{0,12}")
_FLAG = re.compile("(?i)[xyn]|yes|no|true|false")
_PREFIXES = re.compile(r"[-+0-9(][-+0-9(),;/|.*%\[\]–\sxX]*")


def holds_prefixes(values: list[str]) -> bool:
    return mostly(_PREFIXES.fullmatch, values)


def looks_like_increments(values: list[str]) -> bool:
    """A column of nothing but 1 is as likely a flag."""
    usual = re.compile(r"(1|6|12|15|18|20|30|60|120|180)([/+](1|6|10|12|15|20|30|60))?")
    return bool(set(values) - {"1"}) and all(map(usual.fullmatch, values))


def holds_amounts(values: list[str]) -> bool:
    return mostly(_AMOUNT.fullmatch, values)


class DeckColumns(Columns):
    def meaning(self, title: str) -> tuple[str, int] | None:
        listed = super().meaning(title)
        # Prices all rank alike, so that a deck with two of them is asked about.
        if (listed and listed[0] != "price") or len(title) > 100:
            return listed
        text = words(title)
        return next((meaning for pattern, meaning in _PATTERNS if pattern.search(text)), None)

    def meaning_above(self, title: str, values: list[str]) -> tuple[str, int] | None:
        meaning = self.meaning(title)
        if meaning is None:
            return None
        field, rank = meaning
        if not values:
            return field, rank + 200
        if field == "price" and squash(title).endswith("unit") and not holds_amounts(values):
            return "unit", 100
        if field in (*JURISDICTION_FIELDS, "next_price"):
            # One bad cell must reject its row, and not make us drop the column.
            if re.search(rf"state|determ|{MONEY}", words(title)) and not all(map(_FLAG.fullmatch, values)):
                return meaning
            has_amount = any(_AMOUNT.fullmatch(plain(value)) for value in values)
            return meaning if has_amount and not looks_like_increments(values) else None
        if rank == 50 and field.endswith("increment") and any(":" in value for value in values):
            return None
        if field in PRICE_FIELDS and not holds_amounts(values):
            return (field, 100) if field == "price" else None
        if field in ("prefix", "country_code") and mostly(re.compile("[A-Z]{2}").fullmatch, values):
            return "country", 100
        if field in ("prefix", "area_code") and not any(map(re.compile("[0-9*]").search, values)):
            return "name", 100
        if field == "name" and squash(title).startswith("destination") and holds_prefixes(values):
            return "prefix", 100
        if field == "country" and holds_prefixes(values):
            return "country_code", 100
        if field in ("from_time", "until_time", "valid_from_time") and mostly(
            re.compile("[0-9][-/.][0-9]+[-/.]").search, values
        ):
            return "valid_until" if field == "until_time" else "valid_from", 100
        if field == "days" and any(re.fullmatch(r"\D?0[.,][0-9]+", value) for value in values):
            return "price", 1
        if squash(title).startswith("round") and not mostly(re.compile("[0-9][-+/][0-9]").search, values):
            return None
        if field == "unit" and not any(map(re.compile("[A-Za-z]").search, values)):
            return None
        if field == "band" and holds_prefixes(values):
            return "increment", 100
        if (
            field == "increment"
            and squash(title) == "next"
            and any(v.startswith(("0.", "0,")) for v in values)
        ):
            return "next_price", 100
        if field == "first_increment" and mostly(re.compile("[.,][0-9]*[1-9]").search, values):
            return "minimum_charge", 100
        return meaning


COLUMNS = DeckColumns(
    _TITLES, required=["prefix|country_code|area_code|name|country", "|".join(PRICE_FIELDS)]
)
DESTINATION_COLUMNS = DeckColumns(_TITLES, required=["prefix", "name|country"])
