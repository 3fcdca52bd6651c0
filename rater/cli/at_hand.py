"""What the settings add to a command that can do without them. The store is never opened for it."""

import os
import sys
from typing import TYPE_CHECKING

from rater.errors import RaterError
from rater.publishing.local import InForce, LocalFiles
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff
from rater.tariff.revision import SHORT_DIGEST

if TYPE_CHECKING:
    from rater.carriers.costs import Costs
    from rater.switch.settings import SwitchSettings


class AtHand:
    def __init__(self) -> None:
        self.catalog = Catalog()
        self.costs: Costs | None = None  # None unless a trunk has a cost plan
        self.switches: list[SwitchSettings] = []  # likewise empty
        self.settings = None
        self._in_force: dict[str, InForce] = {}
        if os.environ.get("RATER_CONFIG") or os.path.exists("rater.toml"):
            from rater.runtime.settings import load_settings

            try:
                self.settings = load_settings(secrets=False)
                self._in_force = LocalFiles(self.settings.data_dir).in_force_by_file()
            except RaterError as error:
                _warn(f"the settings are left aside, as they cannot be used: {error}")

    def tariff(self, plan: str) -> Tariff:
        """By its files, so that an edit can be tried out. It says so if accounts are charged otherwise."""
        tariff = self.catalog.get(plan)
        known = self._in_force.pop(tariff.name, None)
        if known and not known.digest.startswith(tariff.header.digest):
            _warn(
                f"this prices by the files of {plan}, revision {tariff.header.digest}. "
                f"Calls are charged by the published revision {known.digest[:SHORT_DIGEST]}; "
                "see `rater tariff publish`."
            )
        return tariff

    def open_cost_plans(self) -> None:
        settings = self.settings
        if not settings or not any(trunk.cost_plan for switch in settings.switch for trunk in switch.trunk):
            return
        from rater.carriers.costs import Costs

        self.costs = Costs(self.catalog, settings.switch, settings.exchange_rate)
        self.switches = settings.switch
        for plan in sorted(self.costs.plans):
            try:
                self.tariff(plan)
            except RaterError as error:
                _warn(f"a cost plan cannot be used, so its costs are empty: {error}")


def _warn(text: str) -> None:
    # Not by `output.say`, which would make a quote import typer.
    print(f"Warning: {text}", file=sys.stderr)
