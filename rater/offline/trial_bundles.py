"""A plan's own bundles as a file of usage would use them up, on accounts that exist only for the trial."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rater.billing.settings import BillingSettings
from rater.charging.allowance import allowance_of
from rater.charging.meter import Meter
from rater.ledger.account import Account, Line, PlanPeriod
from rater.ledger.wallet import Wallet
from rater.pricing.match import Match, match
from rater.pricing.usage import Usage
from rater.tariff.catalog import Catalog
from rater.tariff.compiled import Tariff


class LineUsage(NamedTuple):
    account: str
    line: str
    usage: Usage


def may_be_bundled(found: Match, service: str) -> bool:
    """Its price then depends on what came before it."""
    return any(
        bundle.size is not None and bundle.service == service and bundle.covers & found.tags
        for bundle in found.tariff.terms.bundles
    )


def amounts_in_turn(catalog: Catalog, tariff: Tariff, in_order: Sequence[LineUsage]) -> Iterator[int]:
    """What each is charged, by the meter that charges live calls. `in_order` is by time."""
    lines: dict[str, dict[str, Line]] = defaultdict(dict)
    for account, line, _ in in_order:
        lines[account][line] = Line(name=line, start_us=in_order[0].usage.start_us)
    wallets = {name: Wallet(name) for name in lines}
    for name, wallet in wallets.items():
        start_us = in_order[0].usage.start_us
        plans = [PlanPeriod(tariff.name, start_us)]
        wallet.account = Account(
            name=name, plans=plans, currency=tariff.currency, start_us=start_us, lines=lines[name]
        )
    for account, line, usage in in_order:
        wallet = wallets[account]
        allowance = allowance_of(wallet, wallet.existing(), line, usage.start_us, catalog, BillingSettings())
        cost = Meter(wallet, None, allowance, match(tariff, usage), usage.service, {}).cost(usage.quantity)
        for counter, units in cost.takes.items():
            wallet.counters[counter] = wallet.counters.get(counter, 0) + units
        yield 0 if cost.blocked else cost.amount_nanos
