"""What routing among five big decks adds to an authorisation."""

import random
from fractions import Fraction

from benchmarks.quotes import QUOTES, START_US, best_us, make_calls
from rater.carriers.costs import Costs
from rater.carriers.routes import Router
from rater.carriers.settings import RoutingSettings
from rater.pricing.match import match
from rater.pricing.usage import Usage
from rater.switch.settings import SwitchSettings, TrunkSettings
from rater.tariff.catalog import Catalog

CARRIERS = 5


async def row(bench):
    """Routes among five decks"""
    chance, folder = random.Random(1), bench.new_folder()
    prefixes = list(map(str, chance.sample(range(1_200_000, 2_000_000), bench.size(184_000, 2000))))
    decks = {
        f"trunk{n}": {prefix: chance.randrange(1, 10_000) for prefix in prefixes} for n in range(CARRIERS)
    }
    for name, prices in decks.items():
        rows = "".join(f"{prefix},0.{price:04}\n" for prefix, price in prices.items())
        (folder / f"{name}.csv").write_text(f"prefix,per_minute\n{rows}")
        (folder / f"{name}.toml").write_text(f'currency = "USD"\n[[table]]\nfile = "{name}.csv"\n')
    trunks = [
        TrunkSettings(name=name, cost_plan=str(folder / f"{name}.toml"), number_format="e164")
        for name in decks
    ]
    switches, catalog = [SwitchSettings(name="pbx", trunk=trunks)], Catalog(folder / "cache")
    router, seller = (
        Router(Costs(catalog, switches), switches, RoutingSettings()),
        catalog.get(trunks[0].cost_plan),
    )
    usages = [Usage(START_US, number, 0) for number, _, _ in make_calls(prefixes)]
    calls = [(usage, match(seller, usage)) for usage in usages]

    for usage, sold in calls[:1000]:
        costs = [Fraction(route.cost_nanos, 10**5) for route in router.routes("pbx", usage, sold).routes]
        if costs != sorted(prices[usage.number[1:8]] for prices in decks.values()):
            raise SystemExit(f"{usage.number} is routed wrongly")
    (spent_us,) = best_us(lambda: [len(router.routes("pbx", usage, sold)) for usage, sold in calls])
    bench.judge(f"Routing among five decks, {QUOTES:,} numbers", spent_us, " µs", below=100)
