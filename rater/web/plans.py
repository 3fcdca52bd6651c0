"""The plans that a request may name. A token must not make the daemon read any file that it likes."""

import os
from pathlib import Path

from rater.errors import FieldError
from rater.ledger.account import plans_of
from rater.readers.tomlfile import suggest
from rater.runtime.runtime import Runtime
from rater.tariff.catalog import builtin_plans


class Plans:
    """Built-in plans, files in the tariffs folder, and the plans that accounts have."""

    def __init__(self, runtime: Runtime) -> None:
        self._directory = runtime.directory
        self._published = runtime.published
        self._folder = Path(os.path.abspath(runtime.settings.tariffs_dir))
        self._builtin = builtin_plans()
        self._used: set[str] = set()

    def names(self) -> list[str]:
        files = sorted(str(path.relative_to(self._folder)) for path in self._folder.rglob("[!_.]*.toml"))
        elsewhere = {plan for plan in self._in_use() if not Path(plan).is_relative_to(self._folder)}
        return [*self._builtin, *files, *sorted(elsewhere.difference(self._builtin))]

    def resolve(self, plan: str) -> str:
        """The name that the catalog knows it by."""
        if plan in self._builtin or plan in self._used:
            return plan
        path = os.path.normpath(self._folder / plan)
        if path.endswith(".toml") and Path(path).is_relative_to(self._folder) and os.path.isfile(path):
            return self._published.name_of(path)
        if os.path.isabs(plan) and plan in self._in_use():
            return plan
        raise FieldError(
            "plan",
            f"{plan[:80]!r} is not built in, not a .toml file in {self._folder}, and not an account's plan. "
            f"{suggest(plan[:80], self._builtin)}",
        )

    def _in_use(self) -> set[str]:
        accounts = list(self._directory.accounts.values())
        self._used = plans_of(accounts)
        return self._used
