"""Which plan prices a row, and in which time zone its local times are."""

from collections.abc import Callable
from datetime import tzinfo

from rater.errors import RaterError
from rater.tariff.compiled import Tariff

_MAX_PLANS = 10_000


class PlanChoice:
    """The plan that was asked for wins over a file's `plan` column."""

    def __init__(self, open_plan: Callable[[str], Tariff], plan: str = "") -> None:
        self._open_plan = open_plan
        self._asked = open_plan(plan) if plan else None
        self._refusals: dict[str, str] = {}  # so that a broken plan is not compiled again for each row

    def tariff(self, row_plan: str) -> Tariff:
        if self._asked:
            return self._asked
        if not row_plan:
            raise RaterError("the row names no plan. Fill it in, or give --plan.")
        if row_plan in self._refusals:
            raise RaterError(self._refusals[row_plan])
        try:
            return self._open_plan(row_plan)
        except RaterError as error:
            refusal = f"{str(error).rstrip('.')}. With --plan, the plan column is ignored."
            if len(self._refusals) < _MAX_PLANS:
                self._refusals[row_plan] = refusal
            raise RaterError(refusal) from None

    def local_zone(self, account: str, row_plan: str) -> tzinfo:
        return self.tariff(row_plan).zone
