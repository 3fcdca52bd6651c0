"""The plans that a request may name. A token must not make the daemon read any file that it likes."""

import os
from pathlib import Path

from rater.errors import FieldError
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

    def names(self) -> list[str]:
        files = sorted(str(path.relative_to(self._folder)) for path in self._folder.rglob("[!_.]*.toml"))
        elsewhere = {
            plan for plan in list(self._directory.plans) if not Path(plan).is_relative_to(self._folder)
        }
        return [*self._builtin, *files, *sorted(elsewhere.difference(self._builtin))]

    def resolve(self, plan: str) -> str:
        """The name that the catalog knows it by."""
        if plan in self._builtin or plan in self._directory.plans:
            return plan
        path = os.path.normpath(self._folder / plan)
        if path.endswith(".toml") and Path(path).is_relative_to(self._folder) and os.path.isfile(path):
            return self._published.name_of(path)
        raise FieldError(
            "plan",
            f"{plan[:80]!r} is not built in, not a .toml file in {self._folder}, and not an account's plan. "
            f"{suggest(plan[:80], self._builtin)}",
        )
