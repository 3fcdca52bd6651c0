"""Which CDRs a query wants, as SQL."""

import re
from dataclasses import dataclass

from rater.errors import FieldError
from rater.records.driver import sql_key

Position = tuple[int, int]  # a row's answer_us and seq


@dataclass(frozen=True, kw_only=True)
class CdrFilter:
    account: str | None = None  # "" is the CDRs that have no account
    from_us: int | None = None  # of the answer
    to_us: int | None = None  # exclusive
    status: str | None = None
    number_prefix: str = ""
    plan: str | None = None

    def __post_init__(self) -> None:
        if self.status not in (None, "rated", "unrated"):
            raise FieldError("status", f"{self.status!r:.40} is not a status. Use rated or unrated.")

    def as_sql(self) -> tuple[list[str], list[object]]:
        """Conditions and their parameters."""
        tests: dict[str, object] = {
            "account = ?": self.account and sql_key(self.account),
            "plan = ?": self.plan and sql_key(self.plan),
            "answer_us >= ?": self.from_us,
            "answer_us < ?": self.to_us,
        }
        if self.number_prefix:
            tests[f"substr(number, 1, {len(self.number_prefix)}) = ?"] = sql_key(self.number_prefix)
        wanted = {test: value for test, value in tests.items() if value is not None}
        # A literal, or the index of unrated CDRs would not be used.
        status = [f"rated = {int(self.status == 'rated')}"] if self.status else []
        return [*wanted, *status], list(wanted.values())


def write_cursor(position: Position) -> str:
    return f"{position[0]}_{position[1]}"


def read_cursor(cursor: str) -> Position:
    found = re.fullmatch(r"(-?[0-9]{1,18})_([0-9]{1,18})", cursor)
    if not found:
        raise FieldError("cursor", "this is not a cursor. Pass the one that came with the previous page.")
    return int(found[1]), int(found[2])
