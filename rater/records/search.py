"""Which CDRs a query wants, as SQL."""

import re
from dataclasses import dataclass, replace

from rater.errors import FieldError
from rater.records.driver import sql_key
from rater.records.number_keys import ENDING_DIGITS, Span, spans_of_pattern, spans_of_prefix

Position = tuple[int, int]  # a row's answer_us and seq

# Fewer digits would be found after some calling code in too many numbers.
_SHORTEST_LOCAL_NUMBER = ENDING_DIGITS


@dataclass(frozen=True, kw_only=True)
class CdrFilter:
    account: str | None = None  # "" is the CDRs that have no account
    from_us: int | None = None  # of the answer
    to_us: int | None = None  # exclusive
    status: str | None = None
    number_prefix: str = ""
    number_as_typed: str = ""  # or its beginning, in a national or an international form
    plan: str | None = None

    def __post_init__(self) -> None:
        if self.status not in (None, "rated", "unrated"):
            raise FieldError("status", f"{self.status!r:.40} is not a status. Use rated or unrated.")

    def within(self, from_us: int, to_us: int) -> "CdrFilter | None":
        """Narrowed to a period. None if nothing is left."""
        from_us = from_us if self.from_us is None else max(from_us, self.from_us)
        to_us = to_us if self.to_us is None else min(to_us, self.to_us)
        return replace(self, from_us=from_us, to_us=to_us) if from_us < to_us else None

    def as_sql(self) -> tuple[list[str], list[object]]:
        """Conditions and their parameters."""
        tests: dict[str, object] = {
            "account = ?": self.account and sql_key(self.account),
            "answer_us >= ?": self.from_us,
            "answer_us < ?": self.to_us,
        }
        if self.number_prefix:
            tests[f"substr(number, 1, {len(self.number_prefix)}) = ?"] = sql_key(self.number_prefix)
        wanted = {test: value for test, value in tests.items() if value is not None}
        # A literal, or the index of unrated CDRs would not be used.
        status = [f"rated = {int(self.status == 'rated')}"] if self.status else []
        conditions, parameters = [*wanted, *status], list(wanted.values())
        if self.plan is not None:
            conditions.append("(terms = 0 AND plan = ? OR terms IN (SELECT n FROM cdr_texts WHERE head = ?))")
            parameters += [sql_key(self.plan)] * 2
        if typed := self.number_as_typed.replace(" ", ""):
            patterns = _number_patterns(typed)
            either = [f"substr(number, 1, {len(typed)}) = ?", *["number LIKE ?"] * len(patterns)]
            conditions.append(f"({' OR '.join(either)})")
            parameters += [sql_key(typed), *patterns]
        return conditions, parameters

    def number_spans(self) -> list[Span] | None:
        """Keys in `cdr_numbers` under which all that it wants is listed, if there are such."""
        if self.number_prefix:
            return spans_of_prefix(sql_key(self.number_prefix))
        typed = self.number_as_typed.replace(" ", "")
        if not typed or (spans := spans_of_prefix(sql_key(typed))) is None:
            return None
        return spans + [span for pattern in _number_patterns(typed) for span in spans_of_pattern(pattern)]


def _number_patterns(typed: str) -> list[str]:
    """Numbers are stored like +12125550123. Who types one does not say in which country."""
    digits = re.sub(r"\(0\)|[\s()./\u2010-\u2015-]", "", typed)
    if not re.fullmatch(r"\+?[0-9]{1,20}", digits):
        return []
    if digits[0] == "+":
        return [f"{digits}%"]
    patterns = [f"{digits}%", f"+{digits}%"]
    patterns += [
        f"+{digits.removeprefix(way_out)}%" for way_out in ("00", "011") if digits.startswith(way_out)
    ]
    national = digits.removeprefix("0")
    if len(national) >= _SHORTEST_LOCAL_NUMBER:
        patterns += [f"+1{national}%", f"+7{national}%", f"+__{national}%", f"+___{national}%", f"%{digits}"]
    return patterns


def write_cursor(position: Position) -> str:
    return f"{position[0]}_{position[1]}"


def read_cursor(cursor: str) -> Position:
    found = re.fullmatch(r"(-?[0-9]{1,18})_([0-9]{1,18})", cursor)
    if not found:
        raise FieldError("cursor", "this is not a cursor. Pass the one that came with the previous page.")
    return int(found[1]), int(found[2])
