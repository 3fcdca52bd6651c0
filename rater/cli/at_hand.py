"""What the settings add to a command that can do without them. The store is never opened for it."""

import os
from typing import TYPE_CHECKING

from rater.cli.output import say
from rater.errors import RaterError
from rater.tariff.catalog import Catalog

if TYPE_CHECKING:
    from rater.carriers.costs import Costs
    from rater.switch.settings import SwitchSettings


class AtHand:
    def __init__(self) -> None:
        self.catalog = Catalog()
        self.costs: Costs | None = None  # None unless a trunk has a cost plan
        self.switches: list[SwitchSettings] = []  # likewise empty
        self._settings = None
        if os.environ.get("RATER_CONFIG") or os.path.exists("rater.toml"):
            from rater.runtime.settings import load_settings

            try:
                self._settings = load_settings(secrets=False)
            except RaterError as error:
                say(f"Warning: the settings are left aside, as they cannot be used: {error}")

    def open_cost_plans(self) -> None:
        settings = self._settings
        if not settings or not any(trunk.cost_plan for switch in settings.switch for trunk in switch.trunk):
            return
        from rater.carriers.costs import Costs

        self.costs = Costs(self.catalog, settings.switch, settings.exchange_rate)
        self.switches = settings.switch
        for plan in sorted(self.costs.plans):
            try:
                self.catalog.get(plan)
            except RaterError as error:
                say(f"Warning: a cost plan cannot be used, so its costs are empty: {error}")
