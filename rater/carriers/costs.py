"""What a carrier charges us: a trunk's cost plan, and the cost of a usage on it.

A cost plan is an ordinary tariff, priced by the one pricing function. A cost that cannot be known raises
NoPriceError with the reason, and is never taken for zero.
"""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache

import msgspec

from rater.billing.taxes import plan_tax
from rater.carriers.exchange import ExchangeRates, ExchangeRateSettings
from rater.errors import NoPriceError, RaterError
from rater.pricing.match import Match, match, normalise
from rater.pricing.usage import Usage
from rater.rating.cdr import Cdr, Cost
from rater.rating.rate import price_alone
from rater.switch.settings import SwitchSettings
from rater.switch.trunks import matches
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff
from rater.units.money import MAX_NANOS


def included_vat_nanos(tariff: Tariff, nanos: int, at_us: int) -> int:
    """The part of an amount that is tax, where the plan's prices include it."""
    if not tariff.prices_include_vat:
        return 0
    percent = Fraction(plan_tax(tariff, at_us).percent)
    return round(nanos * percent / (100 + percent))


def as_sent(seller: Tariff | None, usage: Usage) -> Usage:
    """With its numbers read by the customer's plan, as a carrier's deck knows no national forms."""
    number, caller = usage.number, usage.caller
    if seller:
        dialled, mark, parameters = number.partition(";")
        number = (normalise(seller, dialled, caller) or dialled) + mark + parameters
        caller = caller and (normalise(seller, caller) or caller)
    return msgspec.structs.replace(usage, number=number, caller=caller, on_net="")


class Costs:
    def __init__(
        self, catalog: Catalog, switches: Sequence[SwitchSettings], rates: Sequence[ExchangeRateSettings] = ()
    ) -> None:
        self.exchange = ExchangeRates(rates)
        # Empty if no trunk has a cost plan. Callers then skip all of this.
        self.plans = {trunk.cost_plan for switch in switches for trunk in switch.trunk if trunk.cost_plan}
        self._catalog = catalog
        self._switches = {switch.name: switch for switch in switches}
        self._plans_of = lru_cache(maxsize=4096)(self._find_plans)

    def tariff(self, switch: str, trunk: str) -> Tariff:
        """The trunk's cost plan. With no `switch` of the settings, the trunk is looked for in all of them."""
        plans = self._plans_of(switch, trunk)
        if not plans:
            raise NoPriceError(f"the trunk {trunk} has no cost_plan" if trunk else "it names no trunk")
        if len(plans) > 1:
            raise NoPriceError(f"the switches give the trunk {trunk} different cost plans")
        try:
            return self._catalog.get(plans[0])
        except RaterError as error:
            raise NoPriceError(f"the cost plan cannot be used: {error}") from None

    def cost(self, switch: str, trunk: str, usage: Usage, currency: str = "") -> Cost:
        """In `currency`, or else in the carrier's. Give a national number through `as_sent`."""
        return self.priced(match(self.tariff(switch, trunk), usage), usage.quantity, currency)

    def priced(self, found: Match, quantity: int, currency: str = "") -> Cost:
        """The cost of a match on a cost plan: rounded as the carrier does, and then converted."""
        tariff, at_us = found.tariff, found.start_us
        currency = currency or tariff.currency
        own_nanos, billed, _ = price_alone(found, quantity)
        nanos = self.exchange.convert(own_nanos, tariff.currency, currency, at_us)
        if nanos > MAX_NANOS:
            raise NoPriceError("it is over the limit of an amount")
        unconverted = (0, "") if currency == tariff.currency else (own_nanos, tariff.currency)
        return Cost(
            nanos, currency, tariff.places, billed, found.prefix, tariff.name, tariff.version_at(at_us),
            included_vat_nanos(tariff, nanos, at_us), *unconverted,
        )  # fmt: skip

    def charges_for(self, switch: str, trunk: str, usage: Usage, seller: Tariff | None) -> bool:
        """Whether the carrier has a price above zero for it, however short or long it turns out."""
        try:
            return not match(self.tariff(switch, trunk), as_sent(seller, usage)).free
        except NoPriceError:
            return False

    def find(
        self, switch: str, trunk: str, usage: Usage, seller: Tariff | None, currency: str
    ) -> tuple[Cost | None, str]:
        """For a CDR: the cost of what was sold on the plan `seller`, or why a cost plan gives none."""
        if not self._plans_of(switch, trunk):
            return None, ""
        try:
            return self.cost(switch, trunk, as_sent(seller, usage), currency), ""
        except NoPriceError as error:
            return None, str(error)

    def write_to(self, cdr: Cdr) -> None:
        """Cost a finished CDR by the seconds that were really talked, or note why that cannot be done."""
        if not self.plans:
            return
        seller = self._note_vat(cdr)
        usage = Usage(
            cdr.answer_us, cdr.dialled or cdr.number, cdr.quantity, cdr.service, cdr.direction, cdr.caller,
            cdr.roaming, emergency=cdr.rule == "Emergency" and cdr.destination_class == "emergency",
        )  # fmt: skip
        cdr.cost, cdr.cost_reason = self.find(cdr.switch, cdr.trunk, usage, seller, cdr.currency)

    def redo(self, old: Cdr, new: Cdr) -> bool:
        """Cost the revision `new`, and say if its cost differs. One that cannot be found now is not lost."""
        new.cost = None
        self.write_to(new)
        was, now = old.cost, new.cost
        if now:
            return was is None or (was.nanos, was.currency, was.net_nanos) != (
                now.nanos,
                now.currency,
                now.net_nanos,
            )
        if was and old.quantity == new.quantity and new.currency in ("", was.currency):
            new.cost, new.cost_reason = was, ""
            self._note_vat(new)
        return False

    def seller(self, plan: str) -> Tariff | None:
        """The customer's plan, if it can be used."""
        with suppress(RaterError):
            return self._catalog.get(plan) if plan else None
        return None

    def _note_vat(self, cdr: Cdr) -> Tariff | None:
        if (seller := self.seller(cdr.plan)) and cdr.amount_nanos is not None:
            cdr.included_vat_nanos = included_vat_nanos(seller, cdr.amount_nanos, cdr.answer_us)
        return seller

    def _find_plans(self, switch: str, trunk: str) -> list[str]:
        switches = [self._switches[switch]] if switch in self._switches else self._switches.values()
        return sorted({_cost_plan(each, trunk) for each in switches} - {""})


def _cost_plan(switch: SwitchSettings, trunk: str) -> str:
    """Of the first table that matches and has one."""
    for table in switch.trunk:
        if table.cost_plan and matches(table.name, trunk):
            return table.cost_plan
    # A CDR keeps no technology, so `DAHDI/*` stands for the trunks that no pattern names by name.
    if any(matches(pattern, trunk) for pattern in [*switch.trunks, *(table.name for table in switch.trunk)]):
        by_name = [table for table in switch.trunk if not table.name.endswith("/*")]
    else:
        by_name = switch.trunk
    plans = {table.cost_plan for table in by_name if matches(table.name.rpartition("/")[2], trunk)}
    return plans.pop() if len(plans) == 1 else ""
