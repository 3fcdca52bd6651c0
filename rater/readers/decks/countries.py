"""Country names in English, Dutch, German or Polish, to what a tariff's `to` takes."""

import re
from functools import cache, lru_cache

from babel import Locale
from babel.core import get_global
from phonenumbers import SUPPORTED_REGIONS

from rater.readers.sheets.cells import CellError, quoted
from rater.readers.sheets.titles import words

_LANGUAGES = ("en", "nl", "de", "pl")
# What price lists write and the Unicode CLDR does not. A name with two countries is refused.
_OTHER_NAMES = {
    "AE": "uae; emirates; zea; vae",
    "BA": "bosnia; bosnie; bosnien",
    "BN": "brunei darussalam",
    "BY": "wit rusland; weissrussland",
    "CD": "congo; kongo; dr congo; drc; congo drc; congo dr; congo dem rep; democratic republic congo; "
    "zaire; democratische republiek congo; demokratische republik kongo",
    "CG": "congo; kongo; republic congo; republik kongo; republiek congo",
    "CI": "ivory coast; elfenbeinkuste; cote d ivoire; ivoorkust",
    "CV": "cabo verde; cape verde; kap verde; kapverden; kaapverdische eilanden",
    "CZ": "czech republic; tschechische republik; tsjechische republiek; republika czeska",
    "GB": "uk; great britain; england; groot brittannie; engeland; grossbritannien; anglia",
    "HK": "hong kong",
    "IR": "iran islamic republic",
    "KP": "korea; korea north; korea dpr; korea democratic peoples republic",
    "KR": "korea; korea south; korea republic; korea rep",
    "LA": "lao pdr; lao peoples democratic republic",
    "MD": "moldova republic; moldawien; moldavia; moldau",
    "MK": "macedonia; macedonie; mazedonien; fyrom",
    "MM": "myanmar; burma; birma",
    "MO": "macao; macau; makau",
    "NL": "holland",
    "PS": "palestine; palestina; palastina; palestyna",
    "RU": "russian federation; russische foderation; russische federatie; federacja rosyjska",
    "SK": "slovak republic; slowakische republik",
    "SY": "syrian arab republic",
    "SZ": "swaziland; swasiland; suazi",
    "TL": "east timor; oost timor; osttimor",
    "TR": "turkey; turkiye",
    "TZ": "tanzania united republic",
    "US": "usa; united states america; verenigde staten amerika; vereinigte staaten amerika",
    "VA": "vatican; vaticaan; vatikan; holy see",
    "VG": "virgin islands; virgin islands british; virgin islands uk",
    "VI": "virgin islands; virgin islands us",
    "ZA": "rpa",
}
_FILLERS = {"the", "of", "and", "en", "und", "i", "van", "von"}
_KINDS = {
    "mobile": r"mobiles?|mob|cell(ular)?|wireless|gsm|mobiel|mobil(funk|netz)?|handy|komork\w+|kom",
    "fixed": r"fixed( lines?)?|fix|land ?lines?|proper|geographic|vast( net)?|festnetz|fest|stacjonarn\w+",
}


def _key(name: str) -> str:
    """Blind to word order, as in `Korea, South`, and to the words that lists leave out."""
    parts = words(name.replace(".", "").replace("'", "").replace("’", "")).split()
    return " ".join(
        sorted("st" if part in ("saint", "sint", "sankt") else part for part in parts if part not in _FILLERS)
    )


@cache
def _codes_by_name() -> dict[str, set[str]]:
    named = [pair for language in _LANGUAGES for pair in Locale(language).territories.items()]
    # German is also typed with ae, oe and ue.
    umlauts = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe"})
    named += [(code, name.translate(umlauts)) for code, name in Locale("de").territories.items()]
    named += [(code, name) for code, names in _OTHER_NAMES.items() for name in names.split(";")]
    named += [(code, code) for code in SUPPORTED_REGIONS]
    named += [
        (codes[0], old)
        for old, codes in get_global("territory_aliases").items()
        if len(codes) == 1 and old.isalpha()
    ]
    found: dict[str, set[str]] = {}
    for code, name in named:
        if code in SUPPORTED_REGIONS:
            for key in {_key(name), words(name).replace(" ", "")} - {""}:
                found.setdefault(key, set()).add(code)
    return found


def _country_codes(name: str) -> set[str]:
    names = _codes_by_name()
    return names.get(words(name).replace(" ", "")) or names.get(_key(name)) or set()


@cache
def _first_words() -> frozenset[str]:
    return frozenset(word for key in _codes_by_name() for word in key.split()) | {"saint", "sint", "sankt"}


@lru_cache(maxsize=65_536)
def countries_named(name: str) -> frozenset[str]:
    """Every country in a destination's name, if the name or its second part begins with one."""
    for part in name.replace(".", "").replace("'", "").replace("’", "").split(" - ", 1):
        said = words(part).split()[:8]
        if said and _countries_from(said, 0):
            if "antilles" in said:  # which no longer is one country
                return frozenset({"CW", "BQ", "SX", "GP", "MQ"})
            said = words(name.replace(".", "").replace("'", "").replace("’", "")).split()[:12]
            return frozenset().union(*(_countries_from(said, start) for start in range(len(said))))
    return frozenset()


def _countries_from(said: list[str], start: int) -> set[str]:
    if said[start] not in _first_words():
        return set()
    texts = [" ".join(said[start:end]) for end in range(start + 1, min(start + 5, len(said)) + 1)]
    # Shorter ones are codes, and often words.
    return set().union(
        *(_country_codes(text) for text in texts if len(text) > 3 or text in ("uk", "usa", "uae"))
    )


def split_kind(name: str) -> tuple[str, str]:
    """`Duitsland mobiel` to the country's name, and `mobile`, `fixed` or nothing."""
    text, kinds = words(name.replace(".", "").replace("'", "").replace("’", "")), []
    for kind, pattern in _KINDS.items():
        text, count = re.subn(rf"\b({pattern})\b", "", text)
        kinds += [kind] if count else []
    return text.strip(), kinds[0] if len(kinds) == 1 else ""


def destination(name: str) -> str:
    """`DE`, `DE fixed` or `DE mobile`. A city or a network cannot be placed without its prefixes."""
    country, kind = split_kind(name)
    codes = _country_codes(country)
    if len(codes) > 1:
        raise CellError(f"{quoted(name)} can be {' or '.join(sorted(codes))}. Write the one that is meant.")
    if not codes:
        raise CellError(
            f"{quoted(name)} has no prefix, and is not a country in English, Dutch, German or Polish, "
            "with or without `fixed` or `mobile`. Give the row a prefix, or a country code such as DE."
        )
    return f"{min(codes)} {kind}".strip()
