"""A cell of prefixes, with its lists, ranges and punctuation, to E.164 digits."""

import re

from phonenumbers import COUNTRY_CODE_TO_REGION_CODE

from rater.readers.sheets.cells import CellError, parse_phone, quoted
from rater.tariff.ranges import MAX_RANGE, RangeBudget

MAX_DIGITS = 15
_CALLING_CODES = frozenset(map(str, COUNTRY_CODE_TO_REGION_CODE))
KEEP_ZERO = ("39", "378", "225", "229", "241", "242")  # their national numbers start with a 0
_THOUSANDS = re.compile(r"[1-9][0-9]?(,[0-9]{3})+")
# `48 (5, 6, 7)`, `48[50-53]`, `48[567]` and `(48) 5, 6`: one start, and several ways to go on.
_BRACKETED_LIST = re.compile(
    r"(?<![0-9+])[_^]?(\+?[0-9][0-9 ]{0,20})-?"
    r"(?:\(((?=[^()]*[0-9] ?[-,;/| ] ?[0-9])[-0-9,;/| ]+)\)|\[([-0-9,;/| ]+)\])"
    r"([0-9]*)[xX*%.!]*"
)
_BRACKETED_START = re.compile(r"\((\+?[0-9]{1,8})\) ?([0-9][-0-9 ]*[,;][-0-9,; ]+)")
_SHORTENED_LIST = re.compile(r"\+?([0-9]{1,3})[- ]+[0-9]+((?:[,;/] ?[0-9]+)+)")


def calling_code(digits: str) -> str:
    return next((digits[:length] for length in (1, 2, 3) if digits[:length] in _CALLING_CODES), "")


def is_calling_code(digits: str) -> bool:
    return digits in _CALLING_CODES


def _bare(part: str) -> str:
    return re.sub(r"^(\+|00|011)", "", part)


class PrefixReader:
    def __init__(self, dash: str = "", what: str = "prefix", budget: RangeBudget | None = None) -> None:
        self._budget = budget or RangeBudget()
        self._dash = dash
        self._what = what
        self._mend = "Write it like 3120 or 3120-3129."
        if what == "caller":
            self._mend += " To load one named group of callers, give --where and --column caller=."

    def _expand(self, first: str, last: str, item: str) -> list[str]:
        """Every prefix of a range at its own length: a shorter one would lose to other rows."""
        if max(len(first), len(last)) > 2 * MAX_DIGITS:
            raise CellError(f"the range {quoted(item)} has over {MAX_DIGITS} digits.")
        last = first[: max(0, len(first) - len(last))] + last
        if len(first) != len(last) or first > last:
            raise CellError(
                f"the range {quoted(item)} must rise, and have ends of one length, like 3120-3129."
            )
        if int(last) - int(first) >= MAX_RANGE:
            raise CellError(
                f"the range {quoted(item)} is over the limit of {MAX_RANGE:,} prefixes. Shorten its ends."
            )
        self._budget.spend(int(last) - int(first), item)
        return [str(number).zfill(len(first)) for number in range(int(first), int(last) + 1)]

    def _is_range(self, first: str, last: str, item: str, code: str) -> bool:
        if self._dash:
            return self._dash == "range"
        rises = len(first) == len(last) and first < last
        if code == "1" and len(first) == len(last) == 3:
            could_join = True  # NPA-NXX
        elif not code and first in _CALLING_CODES:
            could_join = True  # a country code and an area code
            rises = rises and last in _CALLING_CODES
        else:
            could_join = len(first) != len(last)
            rises = not could_join or first[-len(last) :] < last[: len(first)] == last
        if rises and could_join:
            raise CellError(
                f"the {self._what} {quoted(item)} can be a range, or one prefix with a dash in it. "
                "Give --dash range or --dash join."
            )
        return rises

    def _is_list(self, parts: list[str], item: str, code: str) -> bool:
        """Whether spaces part prefixes, as in `9370 9371`, or only the groups of one, as in `31 6`."""
        digits = [_bare(part) for part in parts]
        if all(part[0] == "+" for part in parts):
            return True
        if code and parts[0][0] != "+":
            is_list = len(set(map(len, digits))) == 1 and not (
                code == "1" and list(map(len, digits)) == [3, 3]
            )
        elif not calling_code(digits[0]):
            return False  # `5 999`: the first part is not even a country
        else:
            is_list = all(each.startswith(calling_code(digits[0])) for each in digits)
            if digits[0] in _CALLING_CODES and not is_list:
                if len(parts) == 2 or parts[0][0] == "+" or not _CALLING_CODES.issuperset(digits):
                    return False
            else:
                # `447 400` may be in thousands.
                is_list = is_list or (len(digits[0]) > 2 and set(map(len, digits)) != {3})
        if not is_list:
            raise CellError(
                f"the {self._what} {quoted(item)} can be one or several. Remove the spaces, or add commas."
            )
        return True

    def _item(self, item: str, code: str) -> list[str]:
        text = re.sub(r"\(0\)|[()]|^[_^]|(?<![xX*%.!])[xX*%.!]+$", "", item).strip()
        text = re.sub(r"^(\+|00) ", r"\1", re.sub(r" ?(-|\.\.+|\bto\b) ?", "-", text))
        if not re.fullmatch(r"\+?[0-9]{1,30}([- ]+\+?[0-9]{1,30})*", text):
            raise CellError(f"the {self._what} {quoted(item)} is not digits. {self._mend}")
        parts = text.split()
        if len(parts) > 1:
            if self._is_list([part.partition("-")[0] for part in parts], item, code):
                return self._items(parts, code)
            text = "".join(parts)
        ends = text.split("-")
        is_national = bool(code) and _bare(ends[0]) == ends[0]
        if len(ends) == 2 and self._is_range(
            _bare(ends[0]), _bare(ends[1]), item, code if is_national else ""
        ):
            return self._ranged(ends[0], ends[1], item, code)
        return [self._whole(ends[0] + "".join(ends[1:]).replace("+", ""), item, code)]

    def _ranged(self, first: str, last: str, item: str, code: str) -> list[str]:
        is_short = len(last.lstrip("+")) < len(_bare(first))
        first = self._whole(first, item, code)
        return self._expand(first, last.lstrip("+") if is_short else self._whole(last, item, code), item)

    def _whole(self, written: str, item: str, code: str) -> str:
        digits = _bare(written) if code in ("", "1") else re.sub(r"^(\+|00)", "", written)
        # No North American area code starts with 1, so a prefix that does has its country code.
        if code and digits == written and not (code == "1" == digits[0]):
            is_bare_code = code in _CALLING_CODES and code not in KEEP_ZERO
            digits = code + (digits.removeprefix("0") if is_bare_code else digits)
        if not digits.isdigit() or digits[0] == "0":
            raise CellError(
                f"the {self._what} {quoted(item)} has no country code. Add it, or give --country-code."
            )
        if len(digits) > MAX_DIGITS:
            raise CellError(
                f"the {self._what} {quoted(item)} has over {MAX_DIGITS} digits. Is a comma missing?"
            )
        return digits

    def read(self, text: str, code: str = "") -> list[str]:
        """`code` goes before those that are not written as international."""
        text = parse_phone(text, self._what)
        if not code and self._what == "prefix" and _THOUSANDS.fullmatch(text):
            first, *others = text.split(",")
            if not all(other.startswith(first) for other in others):
                raise CellError(
                    f"the prefix {quoted(text)} can be a list, or one prefix with a thousands mark. "
                    "Put a space after each comma, or remove it."
                )
        if not code and (short := _SHORTENED_LIST.fullmatch(text)) and is_calling_code(short[1]):
            others = re.findall("[0-9]+", short[2])
            if not all(other.startswith(short[1]) for other in others):
                raise CellError(
                    f"the {self._what} {quoted(text)} can be one country's areas, or several countries. "
                    f"Write the areas in brackets, like {short[1]} (5, 6, 7), or each prefix whole."
                )
        if re.fullmatch(r"\([^()]*\)", text):
            text = text[1:-1]
        if found := _BRACKETED_START.fullmatch(text):
            text = f"{found[1]}({found[2]})"
        listed = [prefix for found in _BRACKETED_LIST.finditer(text) for prefix in self._listed(found, code)]
        items = re.split(r"[,;|/\n]", _BRACKETED_LIST.sub(",", text) if listed else text)
        if any(item.count("(") != item.count(")") for item in items):
            raise CellError(f"the {self._what} {quoted(text)} has brackets that cannot be read. {self._mend}")
        return list(dict.fromkeys(listed + self._items(items, code))) if listed else self._items(items, code)

    def _listed(self, found: re.Match[str], code: str) -> list[str]:
        start, inner, end = found[1].replace(" ", ""), found[2] or found[3], found[4]
        is_class = found[3] and re.fullmatch(r"([0-9](-[0-9])?)+", inner)
        parts = re.findall("[0-9](?:-[0-9])?" if is_class else "[0-9]+(?: ?- ?[0-9]+)?", inner)
        prefixes = []
        for first, _, last in (part.replace(" ", "").partition("-") for part in parts):
            endings = self._expand(first, last, found[0]) if last else [first]
            prefixes += [self._whole(start + ending + end, found[0], code) for ending in endings]
        return prefixes

    def _items(self, items: list[str], code: str) -> list[str]:
        prefixes: list[str] = []
        for item in items:
            item = item.strip()
            if not code and item.isdigit() and item.isascii() and item[0] != "0" and len(item) <= MAX_DIGITS:
                prefixes.append(item)
            elif item:
                prefixes += self._item(item, code)
            if len(prefixes) > 10 * MAX_RANGE:
                raise CellError(f"the cell is over the limit of {10 * MAX_RANGE:,} prefixes. Split it.")
        return list(dict.fromkeys(prefixes))

    def read_range(self, first: str, last: str, code: str = "") -> list[str]:
        """A range whose ends are in two columns."""
        ends = [self.read(first, code), self.read(last, code)]
        if len(ends[0]) != 1 or len(ends[1]) != 1 or len(ends[0][0]) != len(ends[1][0]):
            raise CellError(f"the range {quoted(first)} to {quoted(last)} must have two ends of one length.")
        return self._expand(ends[0][0], ends[1][0], f"{first}-{last}")
