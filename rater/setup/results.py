"""What a check of `rater doctor` gives."""

from collections.abc import AsyncIterator
from typing import Literal

import msgspec

from rater.errors import RaterError

Level = Literal["ok", "skipped", "warning", "fail"]


class Result(msgspec.Struct, frozen=True):
    check: str
    level: Level
    detail: str
    mend: str = ""


def passed(check: str, detail: str) -> Result:
    return Result(check, "ok", detail)


def skipped(check: str, detail: str, mend: str = "") -> Result:
    return Result(check, "skipped", detail, mend)


def warned(check: str, detail: str, mend: str) -> Result:
    return Result(check, "warning", detail, mend)


def failed(check: str, error: Exception, mend: str = "") -> Result:
    """With no `mend`, the error's own last sentence is taken for it."""
    detail = str(error) if isinstance(error, RaterError | OSError) else repr(error)
    if not mend and ". " in detail:
        detail, _, mend = detail.rpartition(". ")
    return Result(check, "fail", detail, mend)


async def guarded(name: str, check: AsyncIterator[Result]) -> AsyncIterator[Result]:
    try:
        async for result in check:
            yield result
    except Exception as error:
        yield failed(name, error)
